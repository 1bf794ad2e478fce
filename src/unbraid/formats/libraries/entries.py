"""From the precursors and peaks that a library file lists to library entries."""

import logging
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.masses import PROTON
from unbraid.errors import InputError
from unbraid.formats.libraries import peptidoforms
from unbraid.formats.libraries.agreement import check_masses
from unbraid.formats.libraries.fragments import FEWEST_FRAGMENTS, Fragments, annotated, concatenated
from unbraid.formats.libraries.modification_masses import Learned, settle_masses
from unbraid.formats.libraries.proteins import protein_columns
from unbraid.formats.libraries.stated_masses import StatedMasses
from unbraid.formats.libraries.times import Predictor, with_times
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import flat_column, numbers, whole, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.library import LIBRARY, PREDICTED

# Budgets: readers hand over this many precursors at a time, or fewer where each has a whole spectrum.
BATCH_PRECURSORS = 50_000
SOURCES = ("consensus", "completed with predicted fragments")  # by `is_completed`
BATCH_SPECTRA = 10_000
HIGHEST_CHARGE = 20
HIGHEST_MZ = 1e5
HIGHEST_MOBILITY = 3.0  # no peptide has a 1/K0 near this
log = logging.getLogger(__name__)


class Batch(NamedTuple):
    """`precursors` holds modified_sequence, charge, mz and retention, and any other columns of LIBRARY.

    An m/z or a time that the file does not give is NaN.
    """

    precursors: dict[str, Any]
    peaks: Fragments


class Imported(NamedTuple):
    entries: pa.Table
    counts: dict[str, int]  # of precursors that were left out, or corrected


def _peptides(precursors: dict[str, Any]) -> tuple[pa.Array, Array]:
    """The modified sequences, with a stand-in for those that are no usable peptide, and which are usable."""
    written = pa.array(precursors["modified_sequence"], pa.string()).fill_null("")
    written = pc.replace_substring_regex(written, r"^[A-Z-]\.(.+)\.[A-Z-]$", r"\1")  # with its neighbours: K.PEPTIDER.A
    mz, charge = (np.asarray(precursors[name], np.float64) for name in ("mz", "charge"))
    bare = pc.replace_substring_regex(written, f"{peptidoforms.LABEL}|[-._nc]", "")
    usable = numbers(pc.match_substring_regex(bare, "^[AC-IK-WY]{2,250}$")) & ~numbers(
        pc.match_substring(written, "\0")
    )
    usable &= np.isin(charge, np.arange(1, HIGHEST_CHARGE + 1)) & ~(mz <= 0) & ~(mz > HIGHEST_MZ)
    return pc.if_else(usable, written, "GG"), usable


def _sorted_peaks(peaks: Fragments, usable: Array, length: Array) -> tuple[Fragments, Fragments]:
    """The annotated b and y ions, each once, and the peaks of entries that have no annotation at all."""
    real = (peaks.intensity > 0) & np.isfinite(peaks.intensity) & (peaks.mz > 0) & (peaks.mz < HIGHEST_MZ)
    peaks = peaks.take(usable[peaks.entry] & real)
    is_ion = (peaks.number > 0) & (peaks.charge > 0)
    bare = peaks.take(np.bincount(peaks.entry[is_ion], minlength=len(usable))[peaks.entry] == 0)
    return peaks.take(is_ion & (peaks.number < length[peaks.entry])), bare._replace(
        loss=np.full(len(bare.mz), "", object)
    )


def _distinct(ions: Fragments) -> Fragments:
    """Of the peaks that are one ion, the strongest."""
    ion = (ions.entry * 256 + ions.number) * 256 + 2 * ions.charge + ions.y
    if np.diff(np.sort(ion)).all():
        return ions
    keys = pa.table({"ion": ion, "mz": ions.mz.round(2)})  # the m/z tells neutral losses apart
    return ions.take(best_rows(group_numbers(keys, keys.column_names), ions.intensity))


def _checked(batch: Batch, learned: Learned, counts: Counter[str], examples: list[str]) -> pa.Table:
    """The entries of a batch that can be used; the others are counted."""
    precursors = batch.precursors
    written, usable = _peptides(batch.precursors)
    count = len(usable)
    charge = np.where(usable, np.asarray(precursors["charge"], np.float64), 1).astype(np.int8)
    mz = np.where(usable, np.asarray(precursors["mz"], np.float64), np.nan)
    sequence, peptide, site, labels = peptidoforms.split_labels(written)
    start, letters = peptidoforms.letters_of(sequence)
    ions, bare = _sorted_peaks(batch.peaks, usable, np.diff(start))

    stated = StatedMasses.of(start, letters, mz, charge, ions)
    mods = settle_masses(stated, peptide, site, labels, learned)
    total = np.bincount(mods.peptide, mods.mass, count)
    mz = np.where(np.isnan(mz), (stated.plain + total) / charge + PROTON, mz)
    known = mods._replace(mass=np.nan_to_num(mods.mass))
    if len(bare.mz):
        ions = concatenated([ions, annotated(bare, *peptidoforms.residue_masses(sequence, known), charge)])
    verdict = check_masses(StatedMasses.of(start, letters, mz, charge, ions), mods, mz, charge, ions)
    ions = _distinct(verdict.ions)
    disagrees = usable & ~verdict.agrees
    kept = usable & verdict.agrees & (np.bincount(ions.entry, minlength=count) >= FEWEST_FRAGMENTS)

    counts.update(listed=count, mass_disagrees=int(disagrees.sum()), unusable=int((~kept & ~disagrees).sum()))
    counts.update(mz_corrected=int((kept & verdict.corrected).sum()))
    examples += [f"{written[at]} at m/z {mz[at]:.4f}" for at in np.flatnonzero(disagrees)[: 1 - len(examples)]]
    columns = {
        name: np.nan_to_num(np.asarray(precursors.get(name, np.zeros(count)), np.float64)).clip(0)
        for name in ("mobility", "q", "pep", "protein_q")
    }
    columns |= protein_columns(precursors, count) | known.columns(count) | ions.columns(count)
    columns |= {"modified_sequence": peptidoforms.spelled(sequence, known), "sequence": sequence, "listed": kept}
    columns |= {"charge": charge, "mz": verdict.mz, "runs": np.ones(count, np.int32)}
    return LIBRARY.table(columns | {"retention": np.asarray(precursors["retention"], np.float64)}).filter(kept)


def _report(path: Path, counts: Counter[str], examples: list[str], kept: int) -> None:
    lacking = "a peptide, a charge, a retention time or three b or y ions"
    disagreeing = f"m/z values that do not fit their sequence and modifications, as {''.join(examples)}"
    if not kept and counts["mass_disagrees"]:
        cause = (
            f"{counts['mass_disagrees']:,} of its {counts['listed']:,} precursors have {disagreeing}; none is usable"
        )
        raise InputError(path, cause, "Write every modification into the sequences, and check the charges")
    if not kept:
        cause = f"none of its {counts['listed']:,} precursors has a peptide, a charge and three b or y ions"
        raise InputError(path, cause, "Give a spectral library of peptides")
    for name, why in (("unusable", f"lack {lacking}"), ("mass_disagrees", f"have {disagreeing}")):
        if counts[name]:
            log.warning("%s: %d of %d precursors are left out, as they %s", path, counts[name], counts["listed"], why)
    if counts["mz_corrected"]:
        log.info("%s: %d precursors were not at their monoisotopic m/z, and now are", path, counts["mz_corrected"])


def entries_of(path: Path, batches: Iterable[Batch], predict_times: Predictor | None) -> Imported:
    """Of the spectra of one precursor, that with the lowest q-value and then the most fragments is kept.

    Without `predict_times`, entries that have no time are left out, and a library that has none is refused.
    """
    learned: Learned = {}
    counts = Counter(unusable=0, mass_disagrees=0, mz_corrected=0)
    examples = list[str]()
    parts = [_checked(batch, learned, counts, examples) for batch in batches if len(batch.precursors["mz"])]
    entries = pa.concat_tables([LIBRARY.schema.empty_table(), *parts])
    del parts
    entries = with_times(path, entries, predict_times) if len(entries) else entries
    timed = np.isfinite(numbers(entries["retention"]))
    if len(entries) and numbers(entries["mobility"]).max() > HIGHEST_MOBILITY:
        log.warning(
            "%s: its ion mobilities are drift times or cross sections, and not 1/K0, so they are not used", path
        )
        entries = with_columns(entries, {"mobility": np.zeros(len(entries))})
    counts["unusable"] += int((~timed).sum())
    _report(path, counts, examples, int(timed.sum()))

    order = np.lexsort((-numbers(pc.list_value_length(entries["fragment_mz"])), numbers(entries["q"])))
    names = entries.select(["modified_sequence", "charge"]).take(order := order[timed[order]])
    first = np.unique(group_numbers(names, names.column_names), return_index=True)[1]
    rows = order[first][numbers(pc.sort_indices(names.take(first), [(key, "ascending") for key in names.column_names]))]
    columns = {}
    for name in entries.column_names:  # one at a time, so that the table is never held twice
        columns[name] = whole(entries[name]).take(rows)
        entries = entries.drop_columns(name)
    del counts["listed"]
    return Imported(pa.table(columns), dict(counts))


def peak_lists(entries: pa.Table, byte_order: str) -> tuple[list[Array], list[Array]]:
    """Each entry's m/z as float64 and intensities as float32, in rising m/z."""
    start, mz = flat_column(entries["fragment_mz"])
    _, intensity = flat_column(entries["fragment_intensity"])
    order = np.lexsort((mz, np.repeat(np.arange(len(entries)), np.diff(start))))
    mz = mz[order].astype(f"{byte_order}f8")
    intensity = intensity[order].astype(f"{byte_order}f4")
    return np.split(mz, start[1:])[:-1], np.split(intensity, start[1:])[:-1]


def predicted_fragments(entries: pa.Table) -> Array:
    """For each fragment of each entry, whether it is predicted and not measured."""
    if PREDICTED in entries.column_names:
        return flat_column(entries[PREDICTED])[1]
    return np.zeros(flat_column(entries["fragment_mz"])[0][-1], bool)


def is_completed(entries: pa.Table) -> Array:
    """Whether each entry has a predicted fragment."""
    start = flat_column(entries["fragment_mz"])[0]
    return np.diff(starts_of(predicted_fragments(entries).astype(np.int64))[start]) > 0


def protein_links(entries: pa.Table, column: str = "protein_group") -> tuple[Array, pa.Array]:
    """The row and the accession of each protein that a column lists."""
    lists = pc.split_pattern(whole(entries[column]), ";")
    named = numbers(pc.not_equal(lists.flatten(), ""))
    return numbers(pc.list_parent_indices(lists))[named], lists.flatten().filter(named)
