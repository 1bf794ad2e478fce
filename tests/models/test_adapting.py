import numpy as np
import pyarrow as pa
import pytest
from made_peaks import random_peptides

from unbraid.models.intensities import adapt_intensities, cosines, predict_heights
from unbraid.models.mass_error import fit_calibration
from unbraid.models.mobility import adapt_mobility, fit_mobility_scale, mobility_errors
from unbraid.models.predictors import adapt, shipped_models
from unbraid.models.retention import adapt_retention, fit_gradient, retention_errors
from unbraid.models.stored import read_models, write_models
from unbraid.models.summed import corrected_predictions
from unbraid.statistics.folds import FOLDS
from unbraid.tables.columns import list_column
from unbraid.tables.examples import EXAMPLES

SHIPPED = shipped_models()


def summed(sequences, by_letter):
    return np.add.reduceat(by_letter[sequences.letters], sequences.start[:-1])


def arrays(models):
    return [*models.intensities, *models.retention, *models.mobility, models.charge_share]


def test_calibration_follows_mass_and_time_despite_outliers():
    random = np.random.default_rng(0)
    mz, time, fold = random.uniform(300, 1200, 3000), random.uniform(0, 900, 3000), random.integers(FOLDS, size=3000)
    drift = 4 * np.sin(time / 200) + (mz - 700) / 150
    errors = np.where(random.random(3000) < 0.1, random.uniform(-40, 40, 3000), drift + random.normal(0, 1, 3000))
    calibration = fit_calibration(mz, time, errors, fold)
    assert np.abs(calibration.ppm(mz, time, fold) - drift).mean() < 0.2
    assert calibration.spread == pytest.approx(1.1, abs=0.15)


def test_no_model_has_seen_the_fold_that_it_serves(tmp_path):
    random = np.random.default_rng(1)
    known = random_peptides(random, 1800)
    mz, mobility, errors = random.uniform(400, 900, 1800), random.uniform(0.8, 1.2, 1800), random.normal(0, 1, 1800)
    time, own = 300 + 100 * corrected_predictions(SHIPPED.retention, known.uncharged()), known.fold == 0
    heights, own_ions = random.random(known.slot_start[-1]), np.repeat(own, np.diff(known.slot_start))

    def fitted(change):
        columns = {
            "run": np.zeros(1800, np.int32),
            "pair": known.fold,
            "sequence": pa.array([bytes(text).decode() for text in np.split(known.letters, known.start[1:-1])]),
            "residue_masses": list_column(known.start, known.masses),
            "charge": known.charge + own * change,
            "theoretical_mz": mz,
            "time": time + 30 * change * own * errors,
            "mobility": mobility + 0.1 * change * own * errors,
            "fragment_intensity": list_column(known.slot_start, heights ** (1 + 3 * change * own_ions)),
        }
        examples = EXAMPLES.table(columns)
        write_models(tmp_path / "models.parquet", models := adapt(SHIPPED, examples), {})
        assert all(map(np.array_equal, arrays(read_models(tmp_path / "models.parquet")), arrays(models)))
        return (
            models.intensities.networks,
            *models.retention,
            models.mobility.weights,
            models.charge_share,
            fit_gradient(models.retention, known, columns["time"]).indices,
            fit_mobility_scale(models.mobility, known, mz, time, columns["mobility"]).lines,
            fit_calibration(mz, time, errors + 3 * change * own, known.fold).by_mz,
        )

    for before, after in zip(fitted(0), fitted(1), strict=True):
        assert np.array_equal(before[0], after[0])
        assert not np.allclose(before[1], after[1])


def test_another_column_is_learned_from_runs_with_time_scales_of_their_own():
    random = np.random.default_rng(2)
    stickiness, known, run = random.normal(0, 2, 128), random_peptides(random, 2400), np.arange(2400) % 2
    stickiness[list(b"FLWVYM")] += 8
    time = np.where(run, 600, 4000) * np.tanh((summed(known, stickiness) + random.normal(0, 1.5, 2400)) / 90)
    first = known.take(np.flatnonzero(run == 0)), time[run == 0]
    adapted = adapt_retention(SHIPPED.retention, known, time, run)
    gradient = fit_gradient(adapted, *first)
    assert gradient.has_ends
    assert gradient.spread < 0.5 * fit_gradient(SHIPPED.retention, *first).spread
    assert np.std(retention_errors(adapted, gradient, first[0], random.permutation(first[1]))) > 6 * gradient.spread


def test_a_label_that_no_example_had_is_learned():
    random = np.random.default_rng(3)
    known = random_peptides(random, 900)
    labelled, index = random.random(900) < 0.3, corrected_predictions(SHIPPED.retention, known.uncharged())
    known.masses[known.start[1:][labelled] - 1] += 140.095
    time = 100 * (index + 0.5 * labelled + random.normal(0, 0.05, 900))
    adapted = adapt_retention(SHIPPED.retention, known, time, np.zeros(900, np.int64))
    error = retention_errors(adapted, fit_gradient(adapted, known, time), known, time)
    assert abs(np.median(error[labelled]) - np.median(error[~labelled])) < 0.2


def test_false_matches_before_the_void_do_not_flatten_the_gradient():
    random = np.random.default_rng(4)
    known = random_peptides(random, 3000)
    index = corrected_predictions(SHIPPED.retention, known.uncharged())
    time = 600 + 100 * (index + random.normal(0, 0.08, 3000))
    time[:40] = random.uniform(0, time.min(), 40)
    assert fit_gradient(SHIPPED.retention, known, time).spread == pytest.approx(0.08, rel=0.2)


def test_too_few_peptides_say_nothing_of_time_or_mobility():
    known, values = random_peptides(np.random.default_rng(0), 9), np.linspace(0.8, 1.2, 9)
    assert fit_gradient(SHIPPED.retention, known, values).spread == np.inf
    assert (fit_mobility_scale(SHIPPED.mobility, known, 700 * values, values, values).spread == np.inf).all()


def test_mobility_is_learned_with_its_drift():
    random = np.random.default_rng(2)
    bulk, known, time = random.normal(0, 0.1, 128), random_peptides(random, 3000), random.uniform(0, 600, 3000)
    mz = np.add.reduceat(known.masses, known.start[:-1]) / 2
    logs = summed(known, bulk) / known.lengths + 0.04 * time / 600 + random.normal(0, 0.005, 3000)
    mobility = (mz / 700) ** 0.5 * np.exp(logs)
    model = adapt_mobility(SHIPPED.mobility, known, mz, mobility, np.zeros(3000, np.int64))
    scale = fit_mobility_scale(model, known, mz, time, mobility)
    assert scale.spread[2] < 0.008 < np.std(mobility_errors(model, scale, known, mz, time, mobility[::-1])) / 5


def test_another_way_of_fragmenting_is_learned():
    random = np.random.default_rng(3)
    known = random_peptides(random, 1500)
    heights = predict_heights(SHIPPED.intensities, known).reshape(-1, 4)
    heights[:, 0] *= 4
    heights[np.delete(known.letters, known.start[:-1]) == ord("W")] *= 3
    heights = heights.ravel()
    adapted = adapt_intensities(
        SHIPPED.intensities, known, heights * random.lognormal(0, 0.3, len(heights)).astype("f4")
    )
    assert cosines(SHIPPED.intensities, known, heights).mean() < 0.88
    assert cosines(adapted, known, heights).mean() > 0.96
