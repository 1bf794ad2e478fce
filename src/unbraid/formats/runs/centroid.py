"""Peak picking for profile spectra."""

import numpy as np

from unbraid.runtime.kernels import Array, kernel

GAP = 3.0  # a step this many times a neighbouring one spans points that the instrument left out
MAX_STEP = 2e-3  # as does any step above this share of the m/z
SAME_STEP = 0.05  # share of a step
WIDEST_STEP = 0.21  # Th, below the spacing of isotopes up to charge 4


def evenly_sampled(mz: Array) -> float:
    """The share of points that lie midway between close neighbours, as those of a profile do."""
    steps = np.diff(mz)
    even = (np.abs(np.diff(steps)) <= SAME_STEP * steps[1:]) & (steps[1:] < WIDEST_STEP)
    return float(even.mean()) if len(even) else 0.0


@kernel
def centroid(mz: Array, intensity: Array) -> tuple[Array, Array]:
    """Each local maximum, with its height, at the centre of the part of the peak above half that height."""
    n = len(mz)
    joined = np.zeros(n + 1, np.bool_)  # whether points i - 1 and i are neighbours
    for i in range(1, n):
        before = mz[i - 1] - mz[i - 2] if i > 1 else np.inf
        after = mz[i + 1] - mz[i] if i + 1 < n else np.inf
        joined[i] = mz[i] - mz[i - 1] <= min(GAP * min(before, after), MAX_STEP * mz[i])
    centres = np.empty(n)
    heights = np.empty(n)
    count = 0
    for apex in range(n):
        height = intensity[apex]
        if not height > 0 or (joined[apex] and intensity[apex - 1] >= height):
            continue
        if joined[apex + 1] and intensity[apex + 1] > height:
            continue
        half = height / 2
        first = apex
        last = apex
        while joined[first] and half < intensity[first - 1] <= intensity[first]:
            first -= 1
        while joined[last + 1] and half < intensity[last + 1] <= intensity[last]:
            last += 1
        centre = mz[apex]
        if last - first < 4 and joined[apex] and joined[apex + 1] and min(intensity[apex - 1], intensity[apex + 1]) > 0:
            # Too few points for a mean: take the top of the Gaussian through three.
            left = mz[apex] - mz[apex - 1]
            right = mz[apex + 1] - mz[apex]
            rise = np.log(height / intensity[apex - 1])
            fall = np.log(height / intensity[apex + 1])
            if left * fall + right * rise > 0:
                centre += (right * right * rise - left * left * fall) / (2 * (left * fall + right * rise))
        else:
            moment = weight = 0.0
            for i in range(first, last + 1):
                moment += (mz[i] - centre) * (intensity[i] - half)
                weight += intensity[i] - half
            centre += moment / weight
        centres[count] = centre
        heights[count] = height
        count += 1
    return centres[:count], heights[:count]
