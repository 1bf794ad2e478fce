"""From the precursors and peaks that a library file lists to library entries."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.fragments import MASS_OF_CODE, fragment_ions
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.errors import InputError
from unbraid.formats.libraries import peptidoforms
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.candidates import UNIPROT
from unbraid.tables.columns import flat_column, list_column, numbers, whole
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.library import BASE_PEAK, LIBRARY, PROTEIN_FIELDS

SERIES = (("y", 1), ("b", 1), ("y", 2), ("b", 2))  # the likelier first
ANNOTATION_PPM, FEWEST_FRAGMENTS, SHORTEST_ION = 25.0, 3, 3
log = logging.getLogger(__name__)


class Fragments(NamedTuple):
    entry: Array
    mz: Array
    intensity: Array
    y: Array
    number: Array  # 0 for a peak without annotation
    charge: Array
    loss: Array

    def take(self, rows: Array) -> "Fragments":
        return Fragments(*(column[rows] for column in self))

    def columns(self, entries: int) -> dict[str, pa.Array]:
        """The list columns, with each entry's strongest fragment first and at BASE_PEAK."""
        own = self.take(np.lexsort((-self.intensity, self.entry)))
        starts = starts_of(np.bincount(own.entry, minlength=entries))
        lists = own._asdict() | {
            "intensity": (BASE_PEAK * own.intensity / own.intensity[starts[own.entry]]).astype(np.float32),
            "loss": pa.array(own.loss, pa.string()),
        }
        return {f"fragment_{name}": list_column(starts, lists[name]) for name in self._fields[1:]}


def bare_peaks(mz: list[Array], intensity: list[Array]) -> Fragments:
    entry = np.repeat(np.arange(len(mz)), [len(part) for part in mz]).astype(np.int64)
    peaks = (np.concatenate([np.empty(0), *parts]).astype(np.float64) for parts in (mz, intensity))
    zeros = np.zeros(len(entry), np.int64)
    return Fragments(entry, next(peaks), next(peaks), zeros > 0, zeros, zeros, np.full(len(entry), "", object))


def _annotated(peaks: Fragments, start: Array, masses: Array, charge: Array) -> Fragments:
    """The b and y ions among bare peaks, at their theoretical m/z."""
    ions = fragment_ions(start, masses, SERIES)
    stride = 2 * max(peaks.mz.max(initial=0), ions.mz.max(initial=0))
    peaks = peaks.take(np.lexsort((peaks.mz, peaks.entry)))
    have, wanted = peaks.entry * stride + peaks.mz, ions.peptide * stride + ions.mz
    above = np.minimum(np.searchsorted(have, wanted), len(have) - 1)
    peak = np.where(np.abs(have[above - 1] - wanted) < np.abs(have[above] - wanted), above - 1, above)
    seen = (np.abs(have[peak] - wanted) <= 1e-6 * ANNOTATION_PPM * ions.mz) & (ions.number >= SHORTEST_ION)
    rows = np.flatnonzero(seen & (1 + ions.series // 2 <= charge[ions.peptide]))
    rows = rows[best_rows(peak[rows], -ions.series[rows])]
    series = ions.series[rows]
    return peaks.take(peak[rows])._replace(
        mz=ions.mz[rows], y=series % 2 == 0, number=ions.number[rows], charge=1 + series // 2
    )


def _protein_columns(precursors: dict[str, Any], count: int) -> dict[str, pa.Array]:
    texts = {name: pa.array(precursors.get(name, [""] * count), pa.string()).fill_null("") for name in PROTEIN_FIELDS}
    listed = pc.if_else(pc.equal(texts["protein_group"], ""), texts["protein_ids"], texts["protein_group"])
    group = pc.replace_substring_regex(listed, UNIPROT, r"\1")
    names = pc.if_else(
        pc.equal(group, listed), texts["group_names"], pc.replace_substring_regex(listed, UNIPROT, r"\2")
    )
    ids = pc.if_else(pc.equal(texts["protein_ids"], ""), listed, texts["protein_ids"])
    ids = pc.replace_substring_regex(ids, UNIPROT, r"\1")
    single = pc.match_substring_regex(ids, "^[^;]+$")
    return texts | {"protein_group": group, "protein_ids": ids, "group_names": names, "proteotypic": single}


def entries_of(path: Path, precursors: dict[str, Any], peaks: Fragments) -> pa.Table:
    """`precursors` holds modified_sequence, charge, mz and retention, and any other columns of LIBRARY.

    Of the spectra of one precursor, that with the lowest q-value and then the most fragments is kept.
    """
    mz, charge = np.asarray(precursors["mz"], np.float64), np.asarray(precursors["charge"], np.float64)
    retention, count = np.asarray(precursors["retention"], np.float64), len(mz)
    sequence, mods = peptidoforms.parse(pa.array(precursors["modified_sequence"], pa.string()).fill_null(""))
    usable = numbers(pc.match_substring_regex(sequence, "^[AC-IK-WY]{2,250}$"))
    usable &= (charge >= 1) & (charge <= 20) & (mz > 0) & np.isfinite(mz + retention)
    mods = peptidoforms.Modifications(*(column[usable[mods.peptide]] for column in mods))
    sequence, charge = pc.if_else(usable, sequence, "GG"), np.where(usable, charge, 1).astype(np.int8)
    start, letters = peptidoforms.letters_of(sequence)
    bare = np.add.reduceat(MASS_OF_CODE[letters], start[:-1]) + WATER if count else mz
    mods = peptidoforms.share_out(mods, mods.peptide, (mz - PROTON) * charge - bare)
    # Formats that know no terminus put its acetyl on the first residue.
    moved = (mods.unimod == 1) & (mods.site == 1) & (letters[start[mods.peptide]] != ord("K"))
    mods = mods._replace(site=np.where(moved, 0, mods.site))

    peaks = peaks.take(usable[peaks.entry] & (peaks.intensity > 0) & (peaks.mz > 0))
    peaks = peaks.take(np.isfinite(peaks.mz + peaks.intensity))
    if len(peaks.mz) and not peaks.number.any():
        peaks = _annotated(peaks, *peptidoforms.residue_masses(sequence, mods), charge)
    peaks = peaks.take((peaks.number > 0) & (peaks.number < np.diff(start)[peaks.entry]) & (peaks.charge > 0))
    fragments = np.bincount(peaks.entry, minlength=count)
    usable &= fragments >= FEWEST_FRAGMENTS
    if not usable.any():
        cause = f"none of its {count:,} precursors has a peptide, a charge, a retention time and three b or y ions"
        raise InputError(path, cause, "Give a spectral library of peptides")
    if not usable.all():
        log.warning(
            "%s: %d of %d precursors are left out, as they lack a peptide, a charge, a time or three b or y ions",
            *(path, count - usable.sum(), count),
        )
    columns = {
        name: np.nan_to_num(np.asarray(precursors.get(name, np.zeros(count)), np.float64)).clip(0)
        for name in ("mobility", "q", "pep", "protein_q")
    }
    columns |= _protein_columns(precursors, count) | mods.columns(count) | peaks.columns(count)
    if "proteotypic" in precursors:
        columns["proteotypic"] = precursors["proteotypic"]
    columns |= {"modified_sequence": peptidoforms.spelled(sequence, mods), "sequence": sequence, "listed": usable}
    columns |= {"charge": charge, "mz": mz, "retention": retention, "runs": np.ones(count, np.int32)}
    order = np.lexsort((-fragments, columns["q"]))
    entries = LIBRARY.table(columns).take(order[usable[order]])
    first = np.unique(group_numbers(entries, ["modified_sequence", "charge"]), return_index=True)[1]
    return entries.take(first).sort_by([("modified_sequence", "ascending"), ("charge", "ascending")])


def peak_lists(entries: pa.Table, byte_order: str) -> tuple[list[Array], list[Array]]:
    """Each entry's m/z as float64 and intensities as float32, in rising m/z."""
    (start, mz), (_, intensity) = flat_column(entries["fragment_mz"]), flat_column(entries["fragment_intensity"])
    order = np.lexsort((mz, np.repeat(np.arange(len(entries)), np.diff(start))))
    mz, intensity = mz[order].astype(f"{byte_order}f8"), intensity[order].astype(f"{byte_order}f4")
    return np.split(mz, start[1:])[:-1], np.split(intensity, start[1:])[:-1]


def protein_links(entries: pa.Table, column: str = "protein_group") -> tuple[Array, pa.Array]:
    """The row and the accession of each protein that a column lists."""
    lists = pc.split_pattern(whole(entries[column]), ";")
    named = numbers(pc.not_equal(lists.flatten(), ""))
    return numbers(pc.list_parent_indices(lists))[named], lists.flatten().filter(named)
