"""Evidence from a scanning quadrupole: over the bins, a peptide's own fragments peak at its precursor's m/z.

That tells it from a relative a few Th away, such as its oxidised form, which has half the same fragments.
"""

import numpy as np

from unbraid.evidence.features import Evidence
from unbraid.evidence.ions import MeasuredIons, Peptides
from unbraid.models.mass_error import Calibration
from unbraid.raw.points import Points
from unbraid.raw.scanning import trace_centres
from unbraid.runtime.kernels import Array

STORED_SHARE = 0.35  # an offset is stored on the scale of those in mobility, which are in widths of a peak
OFFSET_TAIL = 10  # an ion's fit falls to a quarter where its squared offset, in deviations, is this


def place_in_bins(
    ions: MeasuredIons, points: Points, peptides: Peptides, calibration: Calibration, ppm: float, window: float
) -> None:
    """Lower each ion's fit by how far it peaks from its precursor. That offset takes the place of one in mobility."""
    row = np.repeat(np.arange(len(peptides.mz)), np.diff(ions.start))
    mz = ions.values["mz"].astype(np.float64)
    time = peptides.time[row]
    precursor = peptides.mz[row]
    mz *= 1 + 1e-6 * calibration.ppm(mz, time, peptides.fold[row])
    centre, deviation = trace_centres(points, mz, time, peptides.seconds[row], precursor, ppm, window)
    offset = np.where(centre > 0, (centre - precursor) / deviation, 0.0)
    ions.values["mobility_offset"] = STORED_SHARE * offset
    ions.values["fit"] /= (1 + offset**2 / OFFSET_TAIL) ** 2


def bin_evidence(ions: MeasuredIons, weights: Array, shared: Array) -> Evidence:
    """From the ions that `place_in_bins` has placed, and that no stronger candidate owns."""
    count = len(ions.start) - 1
    row = np.repeat(np.arange(count), np.diff(ions.start))
    offset = ions.values["mobility_offset"] / STORED_SHARE
    weights = weights * ~shared
    total = np.bincount(row, weights, count) + 1e-6
    power = np.bincount(row, weights**2, count) + 1e-6
    return {
        "bin_offset": np.abs(np.bincount(row, weights * offset, count)) / np.sqrt(power),
        "bin_scatter": np.bincount(row, weights * np.log1p(offset**2), count) / total,
        "centred_evidence": np.bincount(row, weights * np.exp(-0.5 * offset**2), count),
    }
