"""The widths of a run's peaks, and the kernel weights built on them."""

from typing import NamedTuple

from unbraid.runtime.kernels import kernel

BIWEIGHT_REACH = 7**0.5  # where a biweight of unit variance ends
# Fitted on simulated runs, and checked on real frames.
MOBILITY_KERNEL = 1.2  # the width of the kernel in mobility, in deviations of a peak
OFFSET_VARIANCE = 0.05  # of a true fragment's offset, at any height
COUNTING_VARIANCE = 0.6  # the same for a single ion
TRAP_PPM = 50.0  # points that scatter more come from an ion trap; real time-of-flight runs stay under 20


class PeakShape(NamedTuple):
    """Standard deviations, as trace4d measures them."""

    seconds: float
    mobility: float  # relative to 1/K0; 0 in data without mobility
    ms1_ppm: float  # the scatter of single points
    ms2_ppm: float


@kernel
def biweight(deviations: float) -> float:
    """Tukey's kernel with unit variance: close to a Gaussian, cheaper, and 0 beyond BIWEIGHT_REACH."""
    inside = max(0.0, 1.0 - deviations * deviations * (1 / 7))
    return inside * inside


@kernel
def mobility_scale(mobility: float, relative_width: float) -> float:
    """The factor that turns a mobility offset into deviations. It is 0 without mobility, so every offset is 0."""
    return 1 / (mobility * relative_width) if mobility * relative_width > 0 else 0.0


@kernel
def belonging(correlation: float, time_offset: float, mobility_offset: float, ion_count: float) -> float:
    """How well a peak fits its anchor, from 0 to 1. Offsets are in deviations, and count less the fewer its ions."""
    variance = OFFSET_VARIANCE + COUNTING_VARIANCE / ion_count
    squared_offset = time_offset * time_offset + mobility_offset * mobility_offset
    return max(correlation, 0.0) ** 2 / (1 + squared_offset / (4 * variance)) ** 2
