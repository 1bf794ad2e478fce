"""The widths of a run's peaks, and the bell-shaped weight built on them."""

from typing import NamedTuple

from unbraid.runtime.kernels import kernel

BELL_REACH = 7**0.5


class PeakShape(NamedTuple):
    """Standard deviations, as trace4d measures them."""

    seconds: float
    mobility: float  # relative to 1/K0; 0 in data without mobility
    ms1_ppm: float  # the scatter of single points
    ms2_ppm: float


@kernel
def bell(deviations: float) -> float:
    """Tukey's biweight with unit variance: close to a Gaussian, cheaper, and 0 beyond BELL_REACH."""
    inside = max(0.0, 1.0 - deviations * deviations * (1 / 7))
    return inside * inside


@kernel
def mobility_scale(mobility: float, relative_width: float) -> float:
    """The factor that turns a mobility offset into deviations. It is 0 without mobility, so every offset is 0."""
    return 1 / (mobility * relative_width) if mobility * relative_width > 0 else 0.0


@kernel
def belonging(correlation: float, late: float, along: float, ions: float) -> float:
    """How well a peak fits its anchor, from 0 to 1. Offsets are in deviations, and count less the fewer its ions."""
    variance = 0.05 + 0.6 / ions
    return max(correlation, 0.0) ** 2 / (1 + (late * late + along * along) / (4 * variance)) ** 2
