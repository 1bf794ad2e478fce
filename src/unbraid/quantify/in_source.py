"""Fragments, losses and adducts that form in the ion source. They are no molecules of the sample.

Such an ion comes of a peptide that has already eluted, so in every run it peaks when that one does.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.enzymes import Enzyme
from unbraid.chemistry.masses import AMMONIA, WATER
from unbraid.chemistry.modifications import ADDUCT_NAME
from unbraid.formats.libraries.peptidoforms import letters_of
from unbraid.peptides.digest import sequence_keys
from unbraid.peptides.proteome import WORD, cut_before
from unbraid.quantify.study import Study
from unbraid.runtime.kernels import Array, gather_ranges, pairs_within
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.columns import numbers
from unbraid.tables.groups import group_numbers

SAME_APEX = 0.35  # deviations of a peak; chosen on simulated plasma, where more also takes in true ragged ends
NEARLY_ALL = 0.7  # of the runs that hold both, or of a shift's precursors
FEWEST_OF_SHIFT = 5  # precursors that show a shift of any other name to be the source's
LOSS_ERROR = 0.002  # Da


def _suffix_pairs(sequences: pa.ChunkedArray, enzyme: Enzyme | None) -> tuple[Array, Array]:
    """Peptides, and longer ones of which each is a y ion. One that the enzyme would have made is none."""
    start, letters = letters_of(sequences)
    length = np.diff(start)
    counts = np.maximum(length - WORD, 0)
    parent = np.arange(len(length)).repeat(counts)
    first = gather_ranges(start[:-1] + 1, counts)
    if enzyme:
        is_uncut = ~cut_before(letters, enzyme)[first] | (letters[first] == ord("P"))
        parent = parent[is_uncut]
        first = first[is_uncut]
    keys = sequence_keys(letters, start[:-1], length, False)
    fragment, suffix = pairs_within(keys, keys, sequence_keys(letters, first, start[parent + 1] - first, False))
    return fragment, parent[suffix]


def _shift_pairs(known: pa.Table, shift: Array) -> tuple[Array, Array]:
    """Shifted precursors, and the unshifted ones of their peptides."""
    peptide = group_numbers(known, ["Stripped.Sequence"])
    shifted = np.flatnonzero(shift != 0)
    plain = np.flatnonzero(shift == 0)
    form, parent = pairs_within(peptide[shifted], peptide[shifted], peptide[plain])
    return shifted[form], plain[parent]


def _peak_together(study: Study, form: Array, parent: Array) -> tuple[Array, Array]:
    """For each precursor, whether it does so with any of its parents, and whether it has one."""
    count = len(study.reported.known)
    both, together = np.zeros((2, len(form)))
    for run in range(len(study.runs)) if len(form) else ():
        table = study.weighed(run, ["entry", "accepted", "time", "fwhm"])
        table = table.take(study.reported.rows_of(table))
        time, fwhm = np.full((2, count), np.nan)
        precursor = study.reported.precursor[numbers(table["entry"])]
        time[precursor] = numbers(table["time"])
        fwhm[precursor] = numbers(table["fwhm"])
        apart = np.abs(time[form] - time[parent])
        both += ~np.isnan(apart)
        together += apart <= SAME_APEX * FWHM_TO_DEVIATION * fwhm[parent]
    is_together = (both > 0) & (together >= NEARLY_ALL * both)
    return np.bincount(form, is_together, count) > 0, np.bincount(form, both, count) > 0


def formed_in_source(study: Study, enzyme: Enzyme | None) -> Array:
    """For each reported precursor.

    An adduct of a metal always is. A y ion or a loss is if it peaks with its parent, and any other shift if nearly all
    its precursors do: a true modification that hardly moves a peptide leaves some of them in place by chance.
    """
    known = study.reported.known
    shift = np.nan_to_num(numbers(known["Mass.Shift"]))
    pairs = zip(_suffix_pairs(known["Stripped.Sequence"], enzyme), _shift_pairs(known, shift), strict=True)
    is_together, has_parent = _peak_together(study, *map(np.concatenate, pairs))
    kind = np.unique(shift.round(3), return_inverse=True)[1]
    together, paired = (np.bincount(kind, flags, 1)[kind] for flags in (is_together, has_parent))
    is_usual = (paired >= FEWEST_OF_SHIFT) & (together >= NEARLY_ALL * paired)
    is_loss = np.minimum(np.abs(shift + WATER), np.abs(shift + AMMONIA)) < LOSS_ERROR
    is_metal = numbers(pc.starts_with(known["Mass.Shift.Name"].fill_null(""), ADDUCT_NAME))
    return np.asarray(is_metal | (is_together & ((shift == 0) | is_loss | is_usual)))
