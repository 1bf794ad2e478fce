"""The elution profile that a precursor's ions share, and each ion's area under it.

A profile is an exponential-Gaussian hybrid (Lan and Jorgenson 2001), exp(-t² / (2w² + τt)), which tails for a positive
τ and fronts for a negative one. It is fitted to the consensus of the ions, each weighted by its noise. Interference
only adds signal, so points above the profile lose weight, and points below it keep theirs.

Time is counted in deviations of the run's typical peak, from the expected apex, on the steps of GRID.
"""

from typing import NamedTuple

import numpy as np

from unbraid.runtime.kernels import Array, leaf

STEP = 0.5
GRID = np.arange(-10, 16 + STEP, STEP, dtype=np.float32)  # holds a tailing peak three times as broad as usual
ROUNDS = 6
# What a faint peak is taken to be like: deviations of its apex, of the log of its width, and of τ/w.
PRIOR_DEVIATIONS = np.array([0.7, 0.35, 0.25], np.float32)
LOWEST, HIGHEST = np.array([[-3, np.log(0.3), -1.0], [3, np.log(4.0), 2.5]], np.float32)
SCAN_CV = 0.1  # by which the spray and the detector move a strong ion from scan to scan
MODEL_ERROR = 0.03  # of the apex: how far a real peak strays from the best profile
FOOT = 0.04  # of the apex: below this a profile's flanks begin
FLANK_WIDTHS = 8.0  # a flank ends this many of the peak's deviations from its apex
OVER_LOWER_FLANK = 1.25  # the lower of two noisy flanks lies under their level
EXCESS = 1.5  # deviations above the profile at which a point loses half its weight


class IonTraces(NamedTuple):
    """Chromatograms by precursor and ion."""

    heights: Array  # and by step of GRID
    unit: Array  # the height of a faint peak, which sets the noise; 0 where the ion was not measured
    scans: Array  # in one step


class Fitted(NamedTuple):
    shape: Array  # by precursor: apex, log of w, and τ/w
    area: Array  # by precursor and ion, in heights times deviations
    noise: Array  # the deviation of the area
    agreement: Array  # the correlation of the ion's chromatogram with the profile


def profiles(shape: Array) -> tuple[Array, Array]:
    """Heights on GRID, 1 at the apex, and their derivatives by the three parameters."""
    apex, log_width, tail = shape.T[:, :, None]
    x = (GRID - apex) / np.exp(log_width)
    spread = np.maximum(2 + tail * x, 0.05)
    height = np.exp(-np.minimum(x**2 / spread, 40))
    slope = height * x * (2 + spread) / spread**2
    return height, np.stack([slope / np.exp(log_width), slope * x, height * x**3 / spread**2], axis=1)


def _backgrounds(heights: Array, amplitude: Array, profile: Array, shape: Array) -> Array:
    """The mean of each ion's two flanks, but little more than the lower, as the other may lie on a neighbour."""
    apex, log_width, _ = shape.T[:, :, None]
    offset = (GRID - apex) / np.exp(log_width)
    levels = []
    for side in (offset < 0, offset > 0):
        flank = (side & (profile < FOOT) & (np.abs(offset) < FLANK_WIDTHS)).astype(np.float32)
        excess = (heights @ flank[:, :, None])[..., 0] - amplitude * (profile * flank).sum(axis=1, keepdims=True)
        count = flank.sum(axis=1, keepdims=True)
        levels.append(np.where(count > 0, excess / np.maximum(count, 1), np.nan))
    low, high = (np.nan_to_num(end(*levels)).clip(0) for end in (np.fmin, np.fmax))
    return np.minimum((low + high) / 2, OVER_LOWER_FLANK * low)


@leaf
def _weigh(traces: IonTraces, amplitude: Array, background: Array, profile: Array, net: Array, weight: Array) -> None:
    """Fill `net` with the heights over the background, and `weight` with the inverse variance of each of them.

    That is lowered where a point stands over the profile.
    """
    for row in range(len(amplitude)):
        for ion in range(amplitude.shape[1]):
            top = amplitude[row, ion]
            level = background[row, ion]
            unit = traces.unit[row, ion]
            constant = np.float32(unit * (level + unit) + (MODEL_ERROR * top) ** 2 + 1e-12)
            per_model = np.float32(unit + SCAN_CV**2 * top)
            heights = traces.heights[row, ion]
            own_net = net[row, ion]
            own_weight = weight[row, ion]
            shape = profile[row]
            for step in range(len(shape)):
                above = heights[step] - level
                model = top * shape[step]
                excess = max(above - model, np.float32(0)) * np.float32(1 / EXCESS)
                own_net[step] = above
                own_weight[step] = unit / (constant + per_model * model + excess * excess)


def _shape_step(shape: Array, usual: Array, consensus: Array, weight: Array) -> Array:
    """One step of Gauss-Newton. The consensus has a height of its own, which is solved for and dropped."""
    profile, slopes = profiles(shape)
    jacobian = np.concatenate([profile[:, None], slopes], axis=1)
    weighted = jacobian * weight[:, None]
    prior = np.append(1.0, PRIOR_DEVIATIONS**-2)
    normal = (weighted @ jacobian.transpose(0, 2, 1)).astype(np.float64) + np.diag(prior)
    pull = weighted @ (consensus - profile)[:, :, None] + (prior * np.pad(usual - shape, ((0, 0), (1, 0))))[..., None]
    step = np.linalg.solve(normal, pull)[:, 1:, 0].clip(-0.6, 0.6)
    return np.clip(shape + step, LOWEST, HIGHEST).astype(np.float32)


def _correlations(heights: Array, profile: Array) -> Array:
    inside = (profile > FOOT / 4)[:, None]
    count = np.maximum(inside.sum(axis=2, keepdims=True, dtype=np.float32), 1)
    x, y = (inside * (own - (own * inside).sum(axis=2, keepdims=True) / count) for own in (heights, profile[:, None]))
    return (x * y).sum(axis=2) / np.sqrt((x**2).sum(axis=2) * (y**2).sum(axis=2) + np.float32(1e-12))


def fit_elution(traces: IonTraces, trust: Array, usual: Array) -> Fitted:
    """`trust`, from 0 to 1, is each ion's say in the shape, and `usual` the shape that each precursor starts from."""
    # Counted in faint peaks, the squares of any instrument's heights fit into single precision.
    scale = np.where(traces.unit > 0, traces.unit, 1)
    heights = traces.heights / scale[..., None]
    traces = traces._replace(heights=heights, unit=(traces.unit > 0).astype(np.float32))
    shape = usual.astype(np.float32)
    background = np.zeros(scale.shape, np.float32)
    profile = profiles(shape)[0]
    amplitude = (heights @ profile[:, :, None])[..., 0] / (profile**2).sum(axis=1, keepdims=True)
    net = np.empty_like(heights)
    weight = np.empty_like(heights)
    say = trust * traces.scans
    for turn in range(ROUNDS):
        _weigh(traces, amplitude, background, profile, net, weight)
        power = ((say * amplitude**2)[:, None] @ weight)[:, 0]
        consensus = ((say * amplitude)[:, None] @ (weight * net))[:, 0] / (power + np.float32(1e-12))
        shape = _shape_step(shape, usual, consensus, power)
        profile = profiles(shape)[0]
        if turn:
            background = _backgrounds(heights, amplitude, profile, shape)
        _weigh(traces, amplitude, background, profile, net, weight)
        power = (weight @ (profile**2)[:, :, None])[..., 0] + np.float32(1e-12)
        amplitude = np.maximum(((weight * net) @ profile[:, :, None])[..., 0] / power, 0)
    per_height = scale * STEP * profile.sum(axis=1, keepdims=True)
    # Beside counting, each scan may have lost a peak under the detector's floor.
    counted = (amplitude + 2 * background) / (traces.scans * profile.sum(axis=1, keepdims=True) + 1e-6)
    noise = np.sqrt(counted + 1 + (0.5 * background) ** 2) * per_height
    area = np.where(amplitude > 1e-3, amplitude * per_height, 0)
    return Fitted(shape, area, noise, _correlations(heights, profile))


def half_height_widths(shape: Array) -> Array:
    """The full width at half height, from the two roots of t² = ln 2 (2w² + τt)."""
    _, log_width, tail = shape.T
    return np.exp(log_width) * np.sqrt((np.log(2) * tail) ** 2 + 8 * np.log(2))
