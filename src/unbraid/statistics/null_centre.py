"""Where the log ratios of the unchanged features lie, and how well that is known.

Scaling runs by their commonest ratio is drawn aside when many features change one way by about as much as samples
differ. A contrast's own estimates are far sharper, above all within pairs. They are taken as a mixture:

    estimate ~ Normal(centre, error²) if unchanged, or Normal(centre ± size, error² + (size / 4)²)

The shares of the sizes are fitted for each centre in turn, and the centres are weighed by those likelihoods.
"""

import numpy as np

from unbraid.runtime.kernels import Array
from unbraid.statistics.normalise import commonest

SIZES = np.array([2.0, 3.0, 4.5, 7.0, 11.0, 18.0, 30.0])  # in median errors; a smaller change cannot be told from none
SIZE_SPREAD = 0.25
FEWEST_FEATURES = 50
LEAST_UNCHANGED = 0.5
PRIOR_UNCHANGED = 20  # features; without them, the chance shape of a short list passes for small changes to one side
# Budgets. The centres are in median errors from the commonest estimate.
CENTRES = np.linspace(-1.2, 1.2, 41)
MOST_FEATURES = 1500
ROUNDS = 25


def _log_likelihoods(offset: Array, error: Array) -> Array:
    """Of each of the CENTRES. Both arrays are in median errors."""
    means = np.r_[0, SIZES, -SIZES]
    deviations = np.hypot(error[:, None], SIZE_SPREAD * means)
    z = (offset[:, None] - CENTRES[:, None, None] - means) / deviations
    density = (np.exp(-0.5 * z**2) / deviations + 1e-12).astype(np.float32)
    shares = np.full((len(CENTRES), len(means), 1), (1 - LEAST_UNCHANGED) / (len(means) - 1), np.float32)
    shares[:, 0] = LEAST_UNCHANGED
    for _ in range(ROUNDS):
        shares *= density.transpose(0, 2, 1) @ (1 / (density @ shares)) / (len(offset) + PRIOR_UNCHANGED)
        shares[:, 1:] *= np.minimum((1 - LEAST_UNCHANGED) / shares[:, 1:].sum(axis=1, keepdims=True), 1)
        shares[:, 0] = 1 - shares[:, 1:].sum(axis=1)
    likelihood = np.log(density @ shares).sum(axis=(1, 2), dtype=np.float64)
    return np.asarray(likelihood + PRIOR_UNCHANGED * np.log(shares[:, 0, 0]))


def null_centre(estimate: Array, error: Array) -> tuple[float, float]:
    """The centre and its standard error; both are 0 where too few features are tested."""
    rows = np.flatnonzero(np.isfinite(estimate) & (error > 0))
    if len(rows) < FEWEST_FEATURES:
        return 0.0, 0.0
    rows = rows[:: 1 + len(rows) // MOST_FEATURES]
    start = commonest(estimate[rows])
    unit = float(np.median(error[rows]))
    likelihood = _log_likelihoods((estimate[rows] - start) / unit, error[rows] / unit)
    weights = np.exp(likelihood - likelihood.max())
    centre = np.average(CENTRES, weights=weights)
    doubt = np.sqrt(np.average((CENTRES - centre) ** 2, weights=weights))
    # Rounding keeps the last bits, which differ between linear-algebra builds, out of the results.
    return round(start + unit * centre, 4), round(unit * doubt, 4)
