"""Peaks are evidence for one peptide only.

A pseudo-spectrum also holds the fragments of whatever elutes with it. The ladder of a strong neighbour, with made-up
ends that reach the precursor's mass, would give a convincing sequence, so a known peptide takes its ions away first.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.fragments import fragment_ions
from unbraid.de_novo.peaks import HIGHEST_MZ, PeakLists
from unbraid.de_novo.run_model import owners_of
from unbraid.models.slots import SHORTEST_SPECIFIC
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array, gather_ranges, pairs_within
from unbraid.tables.candidates import ION_SERIES
from unbraid.tables.columns import flat_column, numbers

NEAR = 2.0  # deviations of time and of mobility within which two precursors share fragments
ISOTOPE_REACH = 2.0  # Th beyond a window's width from which isotopes still enter it
SAME_PRECURSOR = 2.5  # deviations of a point in MS1
SAME_FRAGMENT = 3.0  # deviations of a fragment


class Neighbours(NamedTuple):
    """Pairs of a spectrum and a peptide that is isolated with it."""

    spectrum: Array
    peptide: Array
    is_own: Array  # whether the two have one precursor

    def where(self, wanted: Array) -> "Neighbours":
        return Neighbours(*(values[wanted] for values in self))


def neighbours(spectra: pa.Table, peptides: pa.Table, shape: PeakShape) -> Neighbours:
    """`peptides` has the columns of candidates."""
    mz = numbers(spectra["precursor_mz"])
    own_mz = numbers(peptides["theoretical_mz"])
    time = numbers(spectra["time"])
    own_time = numbers(peptides["time"])
    row, peptide = pairs_within(time - NEAR * shape.seconds, time + NEAR * shape.seconds, own_time)
    low = numbers(spectra["window_low"])
    high = numbers(spectra["window_high"])
    isolated = np.abs(((low + high) / 2)[row] - own_mz[peptide]) < (high - low + ISOTOPE_REACH)[row]
    row = row[isolated]
    peptide = peptide[isolated]
    mobility = numbers(spectra["mobility"])[row]
    together = np.abs(mobility - numbers(peptides["mobility"])[peptide]) <= NEAR * shape.mobility * mobility
    together &= numbers(spectra["faims"])[row] == numbers(peptides["faims"])[peptide]
    is_own = np.abs(numbers(peptides["precursor_mz"])[peptide] / mz[row] - 1) < 1e-6 * SAME_PRECURSOR * shape.ms1_ppm
    return Neighbours(row, peptide, is_own).where(together)


def owned_peaks(lists: PeakLists, peptides: pa.Table, pairs: Neighbours) -> Array:
    """A mask of the peaks that are ions of a spectrum's neighbours. Short ions are common to many, and stay."""
    owners, owner = np.unique(pairs.peptide, return_inverse=True)
    ions = fragment_ions(*flat_column(peptides["residue_masses"].take(owners)), ION_SERIES)
    specific = ions.number >= SHORTEST_SPECIFIC * np.array([charge for _, charge in ION_SERIES])[ions.series]
    start = np.searchsorted(ions.peptide[specific], np.arange(len(owners) + 1))
    counts = np.diff(start)[owner]
    mz = ions.mz[specific][gather_ranges(start[owner], counts)].clip(0, HIGHEST_MZ)
    claimed = np.sort(np.append(2 * HIGHEST_MZ * np.repeat(pairs.spectrum, counts) + mz, np.inf))
    places = 2 * HIGHEST_MZ * owners_of(lists.start) + lists.peaks["mz"]
    reach = np.sqrt(lists.peaks["variance"])
    return claimed[np.searchsorted(claimed, places - SAME_FRAGMENT * reach)] < places + SAME_FRAGMENT * reach
