"""Marker ions that the data show: light peaks that most spectra of one shift have, and few unmodified ones."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.chemistry.fragments import fragment_ions
from unbraid.evidence.site_spectra import spectra_for
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array, gather_ranges, pairs_within
from unbraid.statistics.fdr import confident_targets
from unbraid.tables.candidates import CANDIDATES
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.features import FeatureFile
from unbraid.tables.groups import best_rows, ranks_in_groups
from unbraid.tables.parquet import Metadata, gather_rows, read_table

HIGHEST_MARKER = 500.0  # m/z
SAME_PEAK = 15e-6
SAME_SHIFT = 0.005  # Da
CONFIDENT_FDR = 0.05
FEWEST_SPECTRA = 6  # each of another peptide
LEAST_SHARE = 0.6  # of a shift's spectra
LEAST_ENRICHMENT = 3.0  # over unmodified peptides
MOST_SPECTRA = 30  # of a shift; this and the next two are budgets
MOST_SHIFTS = 50
PLAIN_SPECTRA = 200


def _chosen(path: Path, fixed_score: str) -> tuple[Array, Array]:
    """A mask of the best rows of the commonest shifts and of unshifted peptides; and the mean shift of each."""
    table = read_table(path, CANDIDATES, [fixed_score, "decoy", "calibrated_shift", "has_no_precursor", "pair"])[0]
    score, decoy, shift, has_no_precursor, pair = map(numbers, table.columns)
    shifted, plain = (np.flatnonzero(((shift != 0) == kind) & (has_no_precursor == 0)) for kind in (True, False))
    shifted, plain = (rows[confident_targets(score[rows], decoy[rows], CONFIDENT_FDR)] for rows in (shifted, plain))
    shifted = shifted[np.argsort(shift[shifted], kind="stable")]
    kind = np.cumsum(np.diff(shift[shifted], prepend=-np.inf) > SAME_SHIFT) - 1
    best = best_rows(np.unique([kind, pair[shifted]], axis=1, return_inverse=True)[1], score[shifted])
    shifted = shifted[best]
    kind = kind[best]
    sizes = np.bincount(kind)
    is_common = (sizes >= FEWEST_SPECTRA) & (ranks_in_groups(0 * sizes, sizes) < MOST_SHIFTS)
    kept = is_common[kind] & (ranks_in_groups(kind, score[shifted]) < MOST_SPECTRA)
    mean = np.zeros(len(shift))
    mean[shifted] = (np.bincount(kind, shift[shifted]) / sizes)[kind]
    wanted = np.isin(np.arange(len(shift)), np.append(shifted[kept], plain[:: 1 + len(plain) // PLAIN_SPECTRA]))
    return wanted, mean[wanted]


def _are_own_ions(table: pa.Table, row: Array, mz: Array) -> Array:
    """Whether each peak is a b or y ion of the peptide in its `row`."""
    ions = fragment_ions(*flat_column(table["residue_masses"]), [("b", 1), ("y", 1)])
    low, high = (row + np.log(mz * (1 + side * SAME_PEAK)) / 10 for side in (-1, 1))  # a tenth of any log is under 1
    return np.isin(np.arange(len(mz)), pairs_within(low, high, ions.peptide + np.log(ions.mz) / 10)[0])


def _shares(wanted: Array, mz: Array, spectra: int) -> Array:
    """A spectrum has one peak at most within the tolerance."""
    mz = np.sort(mz)
    return (np.searchsorted(mz, wanted * (1 + SAME_PEAK)) - np.searchsorted(mz, wanted * (1 - SAME_PEAK))) / spectra


def recurring_peaks(own: Array, own_spectra: int, plain: Array, plain_spectra: int) -> list[float]:
    """From the m/z of all peaks in the spectra of one shift, and in those of unmodified peptides."""
    own = np.sort(own)
    share = _shares(own, own, own_spectra)
    own = own[(share >= LEAST_SHARE) & (share >= LEAST_ENRICHMENT * _shares(own, plain, plain_spectra))]
    peaks = np.split(own, np.flatnonzero(np.diff(own) > SAME_PEAK * own[1:]) + 1) if len(own) else []
    return [round(float(np.median(peak)), 4) for peak in peaks]


def marker_ions(candidates: Path, traced: FeatureFile, refined: Metadata) -> list[Metadata]:
    """The `mass` and the `ions` of each shift that has enough spectra."""
    wanted, shift = _chosen(candidates, refined["fixed_score"])
    if not shift.any() or np.count_nonzero(shift == 0) < FEWEST_SPECTRA:
        return []
    table = gather_rows(candidates, CANDIDATES, wanted).combine_chunks()
    peaks, spectrum = spectra_for(table, traced.store, traced.precursors(), PeakShape(**traced.metadata["shape"]))
    start, mz = flat_column(peaks["mz"])
    counts = np.diff(start)[spectrum]
    mz = mz[gather_ranges(start[spectrum], counts)] / (1 + 1e-6 * refined["tolerances"]["fragment_offset"])
    is_free = (mz < HIGHEST_MARKER) & ~_are_own_ions(table, np.arange(len(table)).repeat(counts), mz)
    of_peak = np.where(is_free, shift.repeat(counts), np.nan)
    plain = mz[of_peak == 0], int(np.count_nonzero(shift == 0))
    return [
        {"mass": round(mass, 4), "ions": recurring_peaks(mz[of_peak == mass], int(np.sum(shift == mass)), *plain)}
        for mass in np.unique(shift[shift != 0]).tolist()
    ]
