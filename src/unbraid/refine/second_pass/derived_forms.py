"""Forms that derive from identified peptides, which the second pass tries in open, offset and semi-specific searches.

Each form stands for the target and for its decoy, so both get the same favour.
"""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import PROTON
from unbraid.chemistry.modifications import common_offsets, parse_offsets
from unbraid.chemistry.unimod import specificities
from unbraid.peptides.columns import spell_out
from unbraid.peptides.digest import HAS_DECOY, sequence_keys
from unbraid.peptides.forms import RESIDUE, Picks
from unbraid.peptides.index import Forms, PeptideIndex
from unbraid.peptides.proteome import CUT
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.parquet import Metadata

MOST_PARENTS = 20_000
UNIMOD_ROUNDING = 2e-4


def _likely_shifts(search: Metadata) -> list[tuple[float, str, bool]]:
    """Mass, residue (empty for any) and whether it is on the N-terminus, for each site that Unimod gives a shift."""
    if search["search"] == "offset":
        masses = list(parse_offsets(search["offsets"]))
    else:
        masses = common_offsets(search["min_shift"], search["max_shift"])
    known = {
        (mass, site.residue, bool(site.terminus))
        for site in specificities()
        for mass in masses
        if abs(site.mass - mass) < UNIMOD_ROUNDING
        and site.terminus in ("", "n-term")
        and site.classification != "AA substitution"
    }
    return sorted(known)


def _parents(confident: pa.Table) -> tuple[pa.Table, Array, Array]:
    """The distinct unmodified peptides, with their positions and lengths."""
    plain = confident.filter((numbers(confident["variable_mods"]) == 0) & (numbers(confident["flags"]) & HAS_DECOY > 0))
    plain = plain.take(np.unique(numbers(plain["pair"]), return_index=True)[1][:MOST_PARENTS])
    return plain, numbers(plain["position"]), np.diff(flat_column(plain["residue_masses"])[0])


def _sought(index: PeptideIndex, mass: Array, picks: Picks) -> SoughtForms:
    kinds = (column.dtype for column in next(index.slices()))
    forms = Forms._make(values.astype(kind) for values, kind in zip((mass, *picks[:4]), kinds, strict=True))
    return SoughtForms.of(index, forms, picks.shift, picks.site.astype(np.int8))


def shifted_forms(confident: pa.Table, index: PeptideIndex, search: Metadata) -> SoughtForms:
    """Each identified peptide with each likely shift on each site that it can have."""
    plain, position, length = _parents(confident)
    mass = (numbers(plain["theoretical_mz"]) - PROTON) * numbers(plain["charge"])
    peptide = np.repeat(np.arange(len(length)), length)
    site = gather_ranges(0 * length, length)
    letter = index.proteome.letters[position[peptide] + site]
    searched = index.chemistry.delta[:, RESIDUE]
    # A modified last residue would not have been cut after, and one that holds a fixed modification is taken.
    free = (site < length[peptide] - 1) & (index.chemistry.fixed_label[RESIDUE, letter] == 0)
    rows = [np.empty(0, np.int64)]
    shifts = [np.empty(0)]
    for shift, residue, on_terminus in _likely_shifts(search):
        if on_terminus or not (np.abs(searched[:, ord(residue)] - shift) < UNIMOD_ROUNDING).any():
            rows.append(
                np.flatnonzero((site == 0 if on_terminus else free) & (letter == ord(residue) if residue else True))
            )
            shifts.append(np.full(len(rows[-1]), shift))
    row = np.concatenate(rows)
    shift_of = np.concatenate(shifts)
    own = peptide[row]
    nothing = 0 * row
    picks = Picks(
        position[own], length[own], numbers(plain["flags"])[own], nothing, nothing, nothing, shift_of, site[row]
    )
    return _sought(index, mass[own] + shift_of, picks)


def ragged_forms(confident: pa.Table, index: PeptideIndex) -> SoughtForms:
    """Each identified peptide, cut short at one end by any number of residues."""
    _, position, length = _parents(confident)
    cuts = np.maximum(length - index.settings.min_length, 0)
    peptide = np.tile(np.repeat(np.arange(len(length)), cuts), 2)
    cut = np.tile(gather_ranges(0 * cuts, cuts) + 1, 2)
    position = position[peptide] + cut * (np.arange(len(cut)) < len(cut) // 2)
    length = length[peptide] - cut
    bounds = index.proteome.bounds
    one_end = (bounds[position] > 0) != (bounds[position + length] & CUT > 0)
    keys = sequence_keys(index.proteome.letters, position[one_end], length[one_end], False)
    rows = np.flatnonzero(one_end)[np.unique(keys, return_index=True)[1]]
    nothing = np.zeros(len(rows), np.int64)
    picks = Picks(
        position[rows].astype(np.int64),
        length[rows],
        nothing + HAS_DECOY,
        nothing,
        nothing,
        nothing + 1,
        0.0 * nothing,
        nothing,
    )
    return _sought(index, spell_out(index, picks).mz - PROTON, picks)
