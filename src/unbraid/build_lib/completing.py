"""Completing the entries that have too few measured fragments with predicted ones, for other programs."""

import numpy as np
import pyarrow as pa

from unbraid.build_lib.consensus import SAME_PEAK_PPM, chosen_fragments
from unbraid.chemistry.fragments import FragmentTable, fragment_ions
from unbraid.formats.libraries.fragments import Fragments, concatenated
from unbraid.formats.libraries.peptidoforms import letters_of, modifications_of, residue_masses
from unbraid.models.intensities import predict_heights, shipped_intensities
from unbraid.models.sequences import Sequences
from unbraid.models.slots import slots_of_ions
from unbraid.runtime.kernels import Array
from unbraid.settings import LibrarySettings
from unbraid.tables.candidates import ION_SERIES
from unbraid.tables.columns import flat_column, list_column, numbers, whole, with_columns
from unbraid.tables.groups import ranks_in_groups
from unbraid.tables.library import LABILE_COLUMNS, PREDICTED

COMPLETE_FRAGMENTS = 6  # the usual size of an assay in OpenSWATH and Skyline
MZ_STRIDE = 1e5  # above any fragment's m/z, so that an entry and an m/z make one sortable number


def _measured(entries: pa.Table) -> Fragments:
    sizes = np.diff(flat_column(entries["fragment_mz"])[0])
    lists = (numbers(whole(entries[f"fragment_{name}"]).flatten()) for name in Fragments._fields[1:])
    return Fragments(np.repeat(np.arange(len(entries)), sizes), *lists)


def _is_taken(ions: FragmentTable, measured: Fragments) -> Array:
    """Whether each ion is a measured one, or would share its peak."""
    taken = np.sort(measured.entry * MZ_STRIDE + measured.mz)
    own = ions.peptide * MZ_STRIDE + ions.mz
    reach = 1e-6 * SAME_PEAK_PPM * ions.mz
    return np.searchsorted(taken, own + reach) > np.searchsorted(taken, own - reach)


def _predicted(entries: pa.Table, measured: Fragments, wanted: int) -> Fragments:
    """The strongest other ions. They are scaled as the measured ones are to their own predictions, but top none."""
    count = len(entries)
    charge = numbers(entries["charge"])
    start, masses = residue_masses(entries["sequence"], modifications_of(entries))
    sequences = Sequences(start, letters_of(entries["sequence"])[1], masses, charge, np.zeros(count, np.int64))
    intensity = predict_heights(shipped_intensities(), sequences).astype(np.float64) ** 2
    ions = fragment_ions(start, masses, ION_SERIES)
    added = chosen_fragments(ions, intensity * ~_is_taken(ions, measured), charge, wanted)
    lacking = wanted - np.bincount(measured.entry, minlength=count)
    added = added.take(np.flatnonzero(ranks_in_groups(added.entry, added.intensity) < lacking[added.entry]))

    slot = slots_of_ions(sequences.lengths[measured.entry], measured.y, measured.number, measured.charge)
    expected = np.bincount(measured.entry, intensity[sequences.slot_start[measured.entry] + slot], count)
    fitted = np.bincount(measured.entry, measured.intensity, count) / np.maximum(expected, 1e-30)
    tops = np.zeros((2, count))
    for top, own in zip(tops, (measured, added), strict=True):
        np.maximum.at(top, own.entry, own.intensity)
    scale = np.where(tops[0] > 0, np.minimum(fitted, tops[0] / np.maximum(tops[1], 1e-30)), 1.0)
    return added._replace(intensity=added.intensity * scale[added.entry])


def _completed(entries: pa.Table, wanted: int) -> pa.Table:
    measured = _measured(entries)
    both = concatenated([measured, _predicted(entries, measured, wanted)])
    order = np.lexsort((-both.intensity, both.entry))
    columns = both.take(order).columns(len(entries))
    columns[PREDICTED] = list_column(flat_column(columns["fragment_mz"])[0], order >= len(measured.entry))
    return with_columns(entries, columns)


def exported_entries(entries: pa.Table, settings: LibrarySettings) -> pa.Table:
    """The listed entries and the completed ones, in the library's order, with the column PREDICTED."""
    start = flat_column(entries["fragment_mz"])[0]
    entries = with_columns(entries, {PREDICTED: list_column(start, np.zeros(start[-1], bool))})
    listed = np.flatnonzero(numbers(entries["listed"]))
    is_short = ~numbers(entries["listed"])
    if LABILE_COLUMNS[0] in entries.column_names:
        is_short &= numbers(entries[LABILE_COLUMNS[0]].fill_null(0)) == 0
    if not is_short.any():
        return entries.take(listed).combine_chunks()
    wanted = min(max(COMPLETE_FRAGMENTS, settings.library_min_fragments), settings.library_max_fragments)
    completed = _completed(entries.filter(is_short), wanted).cast(entries.schema)
    has_enough = np.diff(flat_column(completed["fragment_mz"])[0]) >= settings.library_min_fragments
    order = np.argsort(np.append(listed, np.flatnonzero(is_short)[has_enough]))
    return pa.concat_tables([entries.take(listed), completed.filter(has_enough)]).take(order).combine_chunks()
