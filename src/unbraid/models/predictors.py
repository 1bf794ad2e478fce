"""All that is predicted of a peptide: shipped, then adapted to a study, and then to each of its runs."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from unbraid.models.charges import charge_classes, charge_shares
from unbraid.models.intensities import Intensities, adapt_intensities, shipped_intensities
from unbraid.models.mobility import MobilityScale, adapt_mobility, fit_mobility_scale
from unbraid.models.retention import Gradient, adapt_retention, fit_gradient
from unbraid.models.sequences import Sequences
from unbraid.models.shipped import shipped
from unbraid.models.summed import Summed
from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import side_by_side
from unbraid.statistics.folds import FOLDS
from unbraid.tables.columns import flat_column, numbers


class PeptideModels(NamedTuple):
    """What holds for every run of a study. The first axis of every array is the fold."""

    intensities: Intensities
    retention: Summed
    mobility: Summed
    charge_share: Array  # [fold, class, charge]


class Predictors(NamedTuple):
    """The models with one run's calibration."""

    models: PeptideModels
    gradient: Gradient
    mobility_scale: MobilityScale
    motif: Array


def shipped_models() -> PeptideModels:
    intensities = shipped_intensities()
    shares = np.array([shipped("charges")] * FOLDS, np.float64)
    return PeptideModels(intensities, Summed.of(shipped("retention")), Summed.of(shipped("mobility")), shares)


def _adapt_intensities(model: Intensities, examples: pa.Table) -> Intensities:
    start, intensity = flat_column(examples["fragment_intensity"])
    measured = examples.filter(np.diff(start) > 0)
    return adapt_intensities(model, Sequences.of(measured), np.sign(intensity) * np.sqrt(np.abs(intensity)))


def _adapt_charges(shares: Array, sequences: Sequences) -> Array:
    classes = charge_classes(sequences)
    others = (sequences.fold != fold for fold in range(FOLDS))
    adapted = [
        charge_shares(classes[rows], sequences.charge[rows], own) for rows, own in zip(others, shares, strict=True)
    ]
    return np.round(adapted, 6)


def adapt(models: PeptideModels, examples: pa.Table) -> PeptideModels:
    """Teach each fold's models the other folds' rows of `examples`, a table of the format EXAMPLES."""
    if examples.num_rows == 0:
        return models
    sequences = Sequences.of(examples)
    mz, time, mobility, run = (numbers(examples[name]) for name in ("theoretical_mz", "time", "mobility", "run"))
    with threadpool_limits(1, "blas"):  # sums inside BLAS depend on its thread count
        adapted = side_by_side(
            partial(_adapt_intensities, models.intensities, examples),
            partial(adapt_retention, models.retention, sequences, time, run),
            partial(adapt_mobility, models.mobility, sequences, mz, mobility, run),
            partial(_adapt_charges, models.charge_share, sequences),
        )
    return PeptideModels(*adapted)


def calibrated(models: PeptideModels, examples: pa.Table, motif: Array) -> Predictors:
    """`examples` are those of one run."""
    sequences = Sequences.of(examples)
    mz, time, mobility = (numbers(examples[name]) for name in ("theoretical_mz", "time", "mobility"))
    with threadpool_limits(1, "blas"):
        scale = fit_mobility_scale(models.mobility, sequences, mz, time, mobility)
        return Predictors(models, fit_gradient(models.retention, sequences, time), scale, motif)
