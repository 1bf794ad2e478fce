"""Predicting when a peptide elutes, its mobility and its charge, from its residues."""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.models.mass_error import FOLDS, hat_basis
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array, kernel, leaf, signed
from unbraid.statistics.robust import robust_spread

# Blocks of the description: residue counts, those times and over the length, both end residues, and modifications.
COUNT, LONG, SHARE, FIRST, LAST, MODIFIED, TERMS = 0, 26, 52, 78, 104, 130, 167
MOST_TERMS = 4 * 64 + 2
A, HISTIDINE, LYSINE, ARGININE = b"AHKR"
PLAIN_MASS = np.nan_to_num(MASS_OF_CODE[A : A + 26])
# Where learning starts: the retention coefficients at pH 2 of Guo, Mant, Taneja, Parker and Hodges (1986).
RETENTION = {
    "W": 8.8, "F": 8.1, "L": 8.1, "I": 7.4, "M": 5.5, "V": 5.0, "Y": 4.5, "C": 2.6, "P": 2.0, "A": 2.0,
    "E": 1.1, "T": 0.6, "D": 0.2, "Q": 0.0, "S": -0.2, "G": -0.2, "R": -0.6, "N": -0.6, "H": -2.1, "K": -2.1,
}  # fmt: skip
CHARGES, BASIC_COUNTS, LENGTH_CLASSES = 6, 6, 8


class Coordinates(NamedTuple):
    """The first axis of each array is the fold."""

    retention: Array  # weights that turn a description into a retention index
    times: Array  # the run's gradient: rising times, and the index that elutes at each
    indices: Array
    retention_spread: float  # deviation of held-out indices from the gradient
    is_gradient: bool  # false for a stretch so short that all in it have about one index
    mobility: Array  # weights of a description in log 1/K0
    mobility_lines: Array  # [fold, charge]: intercept and slope on log m/z
    mobility_spread: Array  # [charge], in log 1/K0
    charge_share: Array  # [fold, basic residues, length class, charge]


@leaf
def describe(letters: Array, first: int, masses: Array, first_mass: int, size: int, terms: Array, values: Array) -> int:
    """List a peptide's terms with their values, and return how many there are. Modifications are told by their mass."""
    terms[0], terms[1], values[0], values[1], count = (
        FIRST + letters[first] - A,
        LAST + letters[first + size - 1] - A,
        1.0,
        1.0,
        2,
    )
    longer, share = (size - 14) / 14, 14 / size
    for site in range(size):
        letter = signed(letters[first + site]) - A
        terms[count], terms[count + 1], terms[count + 2] = COUNT + letter, LONG + letter, SHARE + letter
        values[count], values[count + 1], values[count + 2] = 1.0, longer, share
        delta, count = abs(masses[first_mass + site] - PLAIN_MASS[letter]), count + 3
        if delta > 0.01:
            terms[count], values[count], count = MODIFIED + int(delta + 0.5) % (TERMS - MODIFIED), 1.0, count + 1
    return count


@leaf
def charge_class(letters: Array, first: int, size: int) -> tuple[int, int]:
    basic = 0
    for site in range(first, first + size):
        basic += (letters[site] == HISTIDINE) | (letters[site] == LYSINE) | (letters[site] == ARGININE)
    return min(basic, BASIC_COUNTS - 1), min(max(size - 6, 0) // 3, LENGTH_CLASSES - 1)


@kernel
def descriptions(sequences: Sequences) -> tuple[Array, Array]:
    """A matrix of terms, and the two charge classes, with a row for each peptide."""
    start = sequences.start
    matrix, classes = np.zeros((len(start) - 1, TERMS), np.float32), np.empty((len(start) - 1, 2), np.int64)
    terms, values = np.empty(MOST_TERMS, np.int64), np.empty(MOST_TERMS)
    for row in range(len(start) - 1):
        first, size = start[row], start[row + 1] - start[row]
        for term in range(describe(sequences.letters, first, sequences.masses, first, size, terms, values)):
            matrix[row, terms[term]] += values[term]
        classes[row, 0], classes[row, 1] = charge_class(sequences.letters, first, size)
    return matrix, classes


def _fit_retention(terms: Array, time: Array, anything: Array, knots: Array) -> tuple[Array, Array]:
    """The index that varies least among peptides of one time, for its variance among peptides at large.

    Unlike a regression on time this also works in a short stretch of a gradient, where all that elutes has one index.
    """
    basis, at_large = hat_basis(time, knots).toarray(), np.cov(anything.T)
    weights, usual = np.zeros(TERMS), np.ones(len(time), bool)
    weights[[COUNT + ord(letter) - A for letter in RETENTION]] = list(RETENTION.values())
    smoothing = np.diff(np.eye(len(knots)), axis=0)
    for _ in range(3):
        kept = basis[usual]
        curves = np.linalg.solve(kept.T @ kept + 0.3 * smoothing.T @ smoothing, kept.T @ terms[usual])
        left = terms[usual] - kept @ curves
        weights = np.linalg.solve(
            left.T @ left + (10 + 2e3 / len(time)) * at_large + 3 * np.eye(TERMS), at_large @ weights
        )
        weights /= np.sqrt(weights @ at_large @ weights) + 1e-12
        error = (terms - basis @ curves) @ weights
        usual = np.abs(error) <= 3.5 * robust_spread(error)[1] + 1e-9
    return weights, np.maximum.accumulate(curves @ weights) + 1e-4 * np.arange(len(knots))


def _fit_mobility(terms: Array, charge: Array, mz: Array, mobility: Array) -> tuple[Array, Array]:
    """Ridge regression; each charge has its own line, drawn towards a common one."""
    of_charge, log_mz = np.eye(CHARGES)[charge], np.log(mz / 700)[:, None]
    columns = np.r_[SHARE:FIRST, LAST:TERMS]
    design = np.hstack([terms[:, columns], of_charge, of_charge * log_mz, np.ones_like(log_mz), log_mz])
    penalty = np.diag(np.r_[np.full(len(columns), 20.0), np.full(2 * CHARGES, 0.02), 1e-6, 1e-6])
    usual = np.ones(len(mz), bool)
    for _ in range(2):
        fit = np.linalg.solve(design[usual].T @ design[usual] + penalty, design[usual].T @ np.log(mobility[usual]))
        error = np.log(mobility) - design @ fit
        usual = np.abs(error) <= 4 * robust_spread(error)[1] + 1e-9
    weights = np.zeros(TERMS)
    weights[columns] = fit[: len(columns)]
    return weights, fit[len(columns) : -2].reshape(2, CHARGES).T + fit[-2:]


def _fit_charges(classes: Array, charge: Array) -> Array:
    counts = np.zeros((BASIC_COUNTS, LENGTH_CLASSES, CHARGES))
    np.add.at(counts, (classes[:, 0], classes[:, 1], charge), 1)
    share = (counts.sum(axis=(0, 1)) + 0.2) / (len(charge) + 0.2 * CHARGES)
    for seen in (counts.sum(axis=1, keepdims=True), counts):
        share = (seen + 8 * share) / (seen.sum(axis=2, keepdims=True) + 8)
    return share


def deviations(
    model: Coordinates, sequences: Sequences, mz: Array, time: Array, mobility: Array
) -> tuple[Array, Array, Array]:
    """Each peptide's errors in retention index and in log mobility, and the share of its like that take its charge."""
    terms, classes = descriptions(sequences)
    fold, charge, rows = sequences.fold, sequences.charge.clip(0, CHARGES - 1), np.arange(len(mz))
    # Unlike BLAS, einsum gives a row the same sum wherever it stands.
    index, bulk = (
        np.einsum("ij,ij->i", terms, weights.astype(np.float32)[fold]) for weights in (model.retention, model.mobility)
    )
    eluting = np.array([np.interp(time, *curve) for curve in zip(model.times, model.indices, strict=True)])[fold, rows]
    if model.is_gradient:  # what is not held elutes at the start, and what is held too well in the wash
        index = index.clip(model.indices[fold, 0], model.indices[fold, -1])
    line = model.mobility_lines[fold, charge]
    drift = np.log(np.maximum(mobility, 1e-9)) - bulk - line[:, 0] - line[:, 1] * np.log(mz / 700)
    return index - eluting, drift * (mobility > 0), model.charge_share[fold, classes[:, 0], classes[:, 1], charge]


def fit_coordinates(confident: Sequences, mz: Array, time: Array, mobility: Array, anything: Sequences) -> Coordinates:
    """`anything` is a sample of all candidates, whatever their scores."""
    (terms, classes), (at_large, _) = descriptions(confident), descriptions(anything)
    terms, charge = terms.astype(np.float64), confident.charge.clip(0, CHARGES - 1)
    count = int(np.clip(len(time) // 120, 2, 32))
    knots = np.quantile(time, np.linspace(0, 1, count)) + 1e-3 * np.arange(count)
    fits = []
    for fold in range(FOLDS):
        rows = confident.fold != fold
        gradient = _fit_retention(terms[rows], time[rows], at_large[anything.fold != fold], knots)
        drift = _fit_mobility(terms[rows], charge[rows], mz[rows], np.where(mobility > 0, mobility, 1.0)[rows])
        fits.append((*gradient, *drift, _fit_charges(classes[rows], charge[rows])))
    # Rounding keeps the last bits, which differ between linear-algebra builds, out of the results.
    retention, indices, bulk, lines, shares = (np.array(part).round(6) for part in zip(*fits, strict=True))
    model = Coordinates(
        retention, np.tile(knots, (FOLDS, 1)), indices, 1.0, False, bulk, lines, np.ones(CHARGES), shares
    )
    late, drift_error, _ = deviations(model, confident, mz, time, mobility)
    overall = robust_spread(drift_error)[1]
    by_charge = [
        robust_spread(drift_error[charge == z])[1] if (charge == z).sum() > 30 else 2 * overall for z in range(CHARGES)
    ]
    spreads = max(round(robust_spread(late)[1], 4), 0.01), np.maximum(by_charge, 0.003).round(5)
    return model._replace(
        retention_spread=spreads[0], mobility_spread=spreads[1], is_gradient=bool(np.ptp(indices[0]) > 8 * spreads[0])
    )
