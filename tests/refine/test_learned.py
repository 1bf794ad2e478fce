import numpy as np
import pytest
from made_peaks import plain_masses

from unbraid.models.coordinates import deviations, fit_coordinates
from unbraid.models.intensities import FACTORS, bond_levels, fit_intensities, predict
from unbraid.models.mass_error import FOLDS, fit_calibration
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import starts_of

LETTERS = list("ADEFGHLMNPQSTVWY")


def peptides(random, count):
    texts = ["".join(random.choice(LETTERS, random.integers(7, 20))) + "K" for _ in range(count)]
    letters = np.frombuffer("".join(texts).encode(), np.uint8).copy()
    start, masses = starts_of(np.array([len(text) for text in texts])), plain_masses("".join(texts))
    return Sequences(start, letters, masses, np.full(count, 2, np.int8), random.integers(FOLDS, size=count))


def summed(sequences, by_letter):
    return np.add.reduceat(by_letter[sequences.letters], sequences.start[:-1])


def test_calibration_follows_mass_and_time_despite_outliers():
    random = np.random.default_rng(0)
    mz, time, fold = random.uniform(300, 1200, 3000), random.uniform(0, 900, 3000), random.integers(FOLDS, size=3000)
    drift = 4 * np.sin(time / 200) + (mz - 700) / 150
    errors = np.where(random.random(3000) < 0.1, random.uniform(-40, 40, 3000), drift + random.normal(0, 1, 3000))
    calibration = fit_calibration(mz, time, errors, fold)
    assert np.abs(calibration.ppm(mz, time, fold) - drift).mean() < 0.2
    assert calibration.spread == pytest.approx(1.1, abs=0.15)


def test_no_model_has_seen_the_fold_that_it_serves():
    random = np.random.default_rng(1)
    known, anything = peptides(random, 600), peptides(random, 600)
    mz, time, mobility = random.uniform(400, 900, 600), random.uniform(0, 600, 600), random.uniform(0.8, 1.2, 600)
    errors, own = random.normal(0, 1, 600), known.fold == 0
    heights, own_ions = random.random(4 * (known.start[-1] - 600)), np.repeat(own, 4 * (np.diff(known.start) - 1))

    def models(change):
        coordinates = fit_coordinates(known, mz, time, mobility + change * own, anything)
        calibration = fit_calibration(mz, time, errors + 9 * change * own, known.fold)
        return (
            coordinates.mobility_lines,
            calibration.by_mz,
            fit_intensities(known, heights ** (1 + 9 * change * own_ions)),
        )

    for before, after in zip(models(0.0), models(0.3), strict=True):
        assert np.array_equal(before[0], after[0])
        assert not np.allclose(before[1], after[1])


def test_retention_and_mobility_are_learned():
    random = np.random.default_rng(2)
    stickiness, bulk = random.normal(0, 2, 128), random.normal(0, 0.1, 128)
    stickiness[list(b"FLWVYM")] += 8
    known, anything = peptides(random, 1500), peptides(random, 1500)
    time = 600 * np.tanh((summed(known, stickiness) + random.normal(0, 1.5, 1500)) / 90)
    mz = np.add.reduceat(known.masses, known.start[:-1]) / 2
    mobility = (mz / 700) ** 0.5 * np.exp(summed(known, bulk) / np.diff(known.start) + random.normal(0, 0.005, 1500))
    model = fit_coordinates(known, mz, time, mobility, anything)
    shuffled = random.permutation(1500)
    late, drift, _ = deviations(model, known, mz, time[shuffled], mobility[shuffled])
    assert model.is_gradient
    assert np.std(late) > 6 * model.retention_spread
    assert model.mobility_spread[2] < 0.008 < np.std(drift) / 5


def test_a_preference_for_one_bond_is_learned():
    random = np.random.default_rng(3)
    known = peptides(random, 900)
    after = np.delete(known.letters, known.start[:-1])
    heights = np.zeros((len(after), 4))
    heights[:, 0], heights[:, 1] = 1, np.where(after == ord("P"), 36, 4)
    factors = fit_intensities(known, (heights * random.lognormal(0, 0.3, heights.shape)).ravel())
    levels, predicted = np.empty((9, FACTORS), np.int32), np.empty(36, np.float32)
    bond_levels(np.frombuffer(b"ADEFPGSTVK", np.uint8).copy(), plain_masses("ADEFPGSTVK"), 0, 10, 2, levels)
    predict(factors, 0, levels, 10, 2, predicted)
    b, y = predicted.reshape(9, 4).T[:2]
    assert (y[3] / y[5], y[5] / b[5]) == pytest.approx((3, 2), rel=0.2)
