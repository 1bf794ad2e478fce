"""What tells a precursor's own peak from a chance one. Targets and decoys pass through the same code."""

import numpy as np

from unbraid.evidence.assay_peaks import (
    AGREEMENT,
    CORRELATION,
    MOBILITY_OFFSET,
    PPM,
    SIGNAL,
    TIME_OFFSET,
    VARIANCE,
    WEIGHT,
)
from unbraid.quantify.assays import Assays
from unbraid.runtime.kernels import Array
from unbraid.statistics.robust import FWHM_TO_DEVIATION


def _weighted(values: Array, weights: Array) -> Array:
    return (values * weights).sum(axis=1) / (weights.sum(axis=1) + 1e-30)


def _cosine(seen: Array, expected: Array) -> Array:
    return (seen * expected).sum(axis=1) / np.sqrt((seen**2).sum(axis=1) * (expected**2).sum(axis=1) + 1e-30)


def ion_fits(measures: Array, ppm: float) -> Array:
    """From 0 to 1 for each ion: it stands over the noise, and shares the peak's time, mobility and mass error."""
    signal = measures[..., SIGNAL]
    astray = (measures[..., TIME_OFFSET] ** 2 + measures[..., MOBILITY_OFFSET] ** 2) / (0.15 + 2 / (signal + 1))
    astray += (measures[..., PPM] / ppm) ** 2 / (0.6 + 2 / (signal + 1))
    shape = np.maximum(measures[..., CORRELATION] + measures[..., AGREEMENT], 0) / 2
    return shape * signal / (signal + 1.5) / (1 + astray)


def fixed_score(assays: Assays, measures: Array, ppm: float) -> Array:
    """A score that needs no training."""
    roots = np.sqrt(assays.shares)
    return (ion_fits(measures, ppm) * roots).sum(axis=1) * _cosine(np.sqrt(measures[..., SIGNAL]), roots) ** 2


def peak_deviations(assays: Assays, measures: Array, ppm: float) -> Array:
    """The deviation of each peak in time, relative to the run's typical one, with the Gaussian weight taken out."""
    variance = _weighted(measures[..., VARIANCE], ion_fits(measures, ppm) ** 2 * assays.shares).clip(0.02, 0.9)
    return WEIGHT * np.sqrt(variance / (1 - variance))


def peak_widths(assays: Assays, measures: Array, ppm: float, seconds: float) -> Array:
    return peak_deviations(assays, measures, ppm) * seconds / FWHM_TO_DEVIATION


def ion_evidence(assays: Assays, measures: Array, ppm: float) -> list[Array]:
    """Serves fragments and isotopes alike."""
    signal, fit, roots = measures[..., SIGNAL], ion_fits(measures, ppm), np.sqrt(assays.shares)
    present = roots * signal / (signal + 1.5)
    return [
        fixed_score(assays, measures, ppm),
        _weighted(fit, assays.shares),
        fit.sum(axis=1),
        *(_weighted(measures[..., name], roots) for name in (CORRELATION, AGREEMENT)),
        *(
            -np.log(1.01 - _cosine(seen, expected))
            for seen, expected in ((signal, assays.shares), (np.sqrt(signal), roots))
        ),
        -np.log(1.01 - _cosine(np.sqrt(signal * fit), roots)),
        _weighted(np.log1p(signal), roots),
        np.log1p((signal * fit).sum(axis=1)),
        _weighted(signal > 0.5, roots),
        *(_weighted(np.abs(measures[..., name]), present) for name in (TIME_OFFSET, MOBILITY_OFFSET, PPM)),
        np.abs(np.log(peak_deviations(assays, measures, ppm))),
    ]


def fragment_evidence(assays: Assays, measures: Array, ppm: float) -> list[Array]:
    """Adds what only a long list of ions can tell: small fragments match by chance far more often than large ones."""
    fit = ion_fits(measures, ppm)
    return [
        *ion_evidence(assays, measures, ppm),
        *np.sort(fit, axis=1)[:, -5:].T,
        (fit * (assays.ions > assays.mz[:, None])).sum(axis=1),
        (fit * assays.ions).sum(axis=1),
        np.log1p((assays.ions > 0).sum(axis=1)),
    ]
