"""One spectrum for each precursor from its best spectra in several runs."""

import numpy as np

from unbraid.chemistry.fragments import FragmentTable, are_possible
from unbraid.formats.libraries.fragments import FEWEST_FRAGMENTS, SHORTEST_ION, Fragments
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.tables.candidates import ION_SERIES

REPLICATES = 5  # a budget: the best runs whose spectra are joined
# The rest are empirical, set on simulated studies.
SPARSE_IONS = 10  # a spectrum with fewer agreed ions keeps those that one run saw
SAME_PEAK_PPM = 10.0
# An ion is interfered with if in some run it has this many times its median share, and this share of the spectrum.
INTERFERED_EXCESS = 4.0
NOTABLE_SHARE = 0.05
ION_TYPE, ION_CHARGE = (np.array(values) for values in zip(*ION_SERIES, strict=True))


def consensus_intensities(spectra: Array, peptide: Array, replicates: Array) -> tuple[Array, Array]:
    """The median share of each ion, and whether another peptide's signal swells it in some run.

    `spectra` has a row for each replicate and a column for each ion. `replicates` counts each peptide's filled rows.
    `peptide` gives the peptide of each column.
    """
    shares = np.empty_like(spectra)
    for share, spectrum in zip(shares, spectra, strict=True):
        # Roots keep one swollen ion from setting the scale of its spectrum.
        scale = np.bincount(peptide, np.sqrt(spectrum), len(replicates)) ** 2
        share[:] = spectrum / np.maximum(scale, 1e-30)[peptide]
    shares.sort(axis=0)
    count = np.maximum(replicates, 1)[peptide]
    ion = np.arange(len(peptide))
    first = len(shares) - count
    middle = (shares[first + (count - 1) // 2, ion].astype(np.float64) + shares[first + count // 2, ion]) / 2
    notable = shares[-1] > NOTABLE_SHARE * np.bincount(peptide, middle, len(replicates))[peptide]
    interfered = notable & (middle > 0) & (shares[-1] > INTERFERED_EXCESS * middle)
    agreed = np.bincount(peptide[(middle > 0) & ~interfered], minlength=len(replicates))[peptide]
    # A faint ion is missed in many runs. Two runs show that it is the peptide's own; a sparse spectrum takes one.
    faint = np.where(agreed < SPARSE_IONS, shares.sum(axis=0) / 2, shares[-2]) / count
    return np.where(middle > 0, middle, faint), interfered & (agreed >= FEWEST_FRAGMENTS)


def _distinct_peaks(ions: FragmentTable, rows: Array) -> Array:
    """Two ions of one m/z were credited with the same peak. Keep the likelier: the lower charge, then y before b."""
    rows = rows[np.lexsort((ions.mz[rows], ions.peptide[rows]))]
    mz = ions.mz[rows]
    same = (np.diff(ions.peptide[rows]) == 0) & (np.diff(mz) < mz[1:] * SAME_PEAK_PPM * 1e-6)
    peak = np.cumsum(np.append(True, ~same))[: len(rows)]
    order = np.lexsort((ION_TYPE[ions.series[rows]] == "b", ION_CHARGE[ions.series[rows]], peak))
    return rows[order[np.unique(peak[order], return_index=True)[1]]]


def chosen_fragments(ions: FragmentTable, intensity: Array, charge: Array, most: int) -> Fragments:
    """The strongest ions of each entry."""
    usable = (intensity > 0) & (ions.number >= SHORTEST_ION)
    usable &= are_possible(ION_CHARGE[ions.series], charge[ions.peptide])
    rows = _distinct_peaks(ions, np.flatnonzero(usable))
    rows = rows[np.lexsort((-intensity[rows], ions.peptide[rows]))]
    counts = np.bincount(ions.peptide[rows], minlength=len(charge))
    rows = rows[gather_ranges(np.cumsum(counts) - counts, np.minimum(counts, most))]
    series = ions.series[rows]
    no_loss = np.full(len(rows), "", object)
    kinds = ION_TYPE[series] == "y", ions.number[rows], ION_CHARGE[series], no_loss
    return Fragments(ions.peptide[rows], ions.mz[rows], intensity[rows], *kinds)
