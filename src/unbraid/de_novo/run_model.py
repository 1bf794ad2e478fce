"""What sequencing knows of a run, and learning that from spectra whose peptides are known.

Whatever is learned has a copy for each fold, and a peptide's fold follows from its mass. So all candidates of a
spectrum are judged by one copy, and that copy has not seen the spectrum's peptide.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.fragments import fragment_ions
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, WATER
from unbraid.de_novo.bonds import PREDICTED, describe_all
from unbraid.de_novo.peaks import RANK_KNOTS, PeakLists, peak_lists
from unbraid.evidence.ions import NOMINAL_SPACING
from unbraid.models.mass_error import Calibration, fit_calibration
from unbraid.models.predictors import Predictors, adapt, calibrated, shipped_models
from unbraid.models.sequences import Sequences
from unbraid.models.slots import B2, SERIES
from unbraid.runtime.kernels import Array
from unbraid.settings import SearchSettings
from unbraid.statistics.folds import FOLDS
from unbraid.statistics.robust import robust_spread
from unbraid.tables.candidates import ION_SERIES
from unbraid.tables.columns import flat_column, list_column, numbers
from unbraid.tables.examples import EXAMPLES

FIRST_PPM = 5.0  # the scatter that is tried first
TOLERANCE_DEVIATIONS = 3.0  # a given tolerance is this many times the scatter
USUAL_SCATTER = np.array([0.7, 1.0, 1.5, 2.0])  # at RANK_KNOTS, relative to that of all matched ions; from real slices
USUAL_ISOTOPE_ERRORS = np.array([0.88, 0.09, 0.025, 0.005])  # the share of each; from real slices
# What is usual counts as this many.
PRIOR_PEPTIDES = 20
PRIOR_IONS = 30
FEWEST_KNOWN = 8
LEAST_PPM = 1.0


class SequencingModel(NamedTuple):
    precursors: Calibration
    fragments: Calibration
    ppm_by_rank: Array
    isotope_errors: Array  # the share of precursors that were picked 0, 1, 2 and 3 isotope peaks too high
    predictors: Predictors


def nominal_masses(mass: Array) -> Array:
    """A number that is the same for all isotope peaks of a peptide, but for the few near a border."""
    return (mass / NOMINAL_SPACING + 0.5).astype(np.int64) // 8


def spectrum_folds(spectra: pa.Table) -> Array:
    """For the calibration of m/z only, which a single peptide hardly bends."""
    return nominal_masses(np.nan_to_num(numbers(spectra["precursor_mz"]))) % FOLDS


def masses_of(sequences: Sequences) -> Array:
    """Neutral."""
    return np.bincount(owners_of(sequences.start), sequences.masses, len(sequences.charge)) + WATER


def owners_of(start: Array) -> Array:
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def _uncorrected(tolerance: float) -> Calibration:
    knots = np.arange(2.0)
    level = np.zeros((FOLDS, 2))
    return Calibration(knots, level, knots, level, tolerance / TOLERANCE_DEVIATIONS or FIRST_PPM)


def _predictors(examples: pa.Table) -> Predictors:
    return calibrated(adapt(shipped_models(), examples), examples, np.empty(0))


def first_model(search: SearchSettings) -> SequencingModel:
    """For a run of which nothing is known yet."""
    fragments = _uncorrected(search.fragment_ppm)
    predictors = _predictors(EXAMPLES.schema.empty_table())
    scatter = fragments.spread * np.sqrt(USUAL_SCATTER)
    return SequencingModel(_uncorrected(search.precursor_ppm), fragments, scatter, USUAL_ISOTOPE_ERRORS, predictors)


def calibrated_peaks(spectra: pa.Table, model: SequencingModel) -> PeakLists:
    start, mz = flat_column(spectra["mz"])
    _, intensity = flat_column(spectra["intensity"])
    owner = owners_of(start)
    mz = mz.astype(np.float64)
    ppm = model.fragments.ppm(mz, numbers(spectra["time"])[owner], spectrum_folds(spectra)[owner])
    return peak_lists(start, mz / (1 + 1e-6 * ppm), intensity, model.ppm_by_rank)


def _refitted(old: Calibration, mz: Array, time: Array, ppm: Array, fold: Array) -> Calibration:
    new = fit_calibration(mz, time, ppm, fold)
    return new._replace(spread=max(new.spread, LEAST_PPM)) if new.is_fitted else old


def _scatter_by_rank(ppm: Array, rank: Array, spread: float) -> Array:
    nearest = np.abs(np.log1p(rank)[:, None] - RANK_KNOTS).argmin(axis=1)
    scatter = spread * USUAL_SCATTER
    for knot in np.unique(nearest):
        own = ppm[nearest == knot]
        scatter[knot] += (robust_spread(own)[1] - scatter[knot]) * len(own) / (len(own) + PRIOR_IONS)
    return np.maximum.accumulate(np.maximum(scatter, LEAST_PPM)).round(3)


def learn(model: SequencingModel, spectra: pa.Table, known: pa.Table) -> SequencingModel:
    """A model of the run from some of its spectra. `known` has the peptide of each, in the columns of candidates."""
    if known.num_rows < FEWEST_KNOWN:
        return model
    sequences = Sequences.of(known)
    lists = calibrated_peaks(spectra, model)
    rows = np.arange(known.num_rows)
    time = numbers(spectra["time"])
    fold = spectrum_folds(spectra)
    isotope_error = numbers(known["isotope_error"])
    mz = masses_of(sequences) / sequences.charge + PROTON
    measured = numbers(spectra["precursor_mz"]) - isotope_error * ISOTOPE_SPACING / sequences.charge
    precursors = _refitted(model.precursors, mz, time, 1e6 * (measured / mz - 1), fold)

    features, peak = describe_all(lists, rows, sequences, model.predictors.models.intensities)
    ions = fragment_ions(sequences.start, sequences.masses, ION_SERIES)
    seen = np.flatnonzero((peak >= 0) & (ions.series < B2))
    place = ions.mz[seen], time[ions.peptide[seen]]
    peaks = lists.peaks[peak[seen]]
    own_fold = fold[ions.peptide[seen]]
    ppm = 1e6 * (peaks["mz"] / ions.mz[seen] - 1) + model.fragments.ppm(*place, own_fold)
    fragments = _refitted(model.fragments, *place, ppm, own_fold)
    scatter = _scatter_by_rank(ppm - fragments.ppm(*place, own_fold), peaks["rank"], fragments.spread)

    intensity = np.where(peak >= 0, lists.peaks["intensity"][peak], 0)
    intensity[features[:, PREDICTED : PREDICTED + SERIES].ravel() == 0] = -1
    columns = {name: known[name] for name in ("pair", "sequence", "residue_masses", "charge")} | {
        "run": 0 * rows,
        "theoretical_mz": mz,
        "time": time,
        "mobility": spectra["mobility"],
        "fragment_intensity": list_column(sequences.slot_start, intensity),
    }
    errors = np.bincount(isotope_error, minlength=len(USUAL_ISOTOPE_ERRORS)) + PRIOR_PEPTIDES * USUAL_ISOTOPE_ERRORS
    return SequencingModel(precursors, fragments, scatter, errors / errors.sum(), _predictors(EXAMPLES.table(columns)))
