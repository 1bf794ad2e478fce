"""How far a study's site scores can be trusted, as decoy residues tell it.

ptmRS takes ions for independent and other peaks for random. In a pseudo-spectrum they are neither, so a site's odds are
exp(t · score), with a tempering t of at most 1. To learn t, the modifications of confident matches are also tried on
the residues that cannot carry them. With p the probability left on the real sites, t has the likelihood Π p.
"""

import numpy as np

from unbraid.runtime.kernels import Array

TEMPERINGS = np.geomspace(0.05, 1.0, 24)  # equally likely beforehand; their number is a budget
CAUTION = 0.05  # the quantile of the posterior that is taken, so that a study with little to learn from claims little


def tempering_likelihood(on_real_site: Array) -> Array:
    """ln Π p for each of TEMPERINGS. `on_real_site` has p by match and tempering; a row of zeros teaches nothing."""
    return np.log(np.maximum(on_real_site[on_real_site[:, 0] > 0], 1e-300)).sum(axis=0)


def calibrated_tempering(log_likelihood: Array) -> int:
    """Its place in TEMPERINGS. A study's `log_likelihood` is the sum of its runs'."""
    posterior = np.cumsum(np.exp(log_likelihood - log_likelihood.max()))
    return max(int(np.searchsorted(posterior, CAUTION * posterior[-1])) - 1, 0)  # the last one below the quantile
