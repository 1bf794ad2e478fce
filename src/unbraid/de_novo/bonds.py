"""Scoring a whole sequence against a spectrum, bond by bond, with its predicted heights.

Each bond is described by the ions that it should give and those that are there. A small network turns that into log
odds, and a sequence's fit is their sum. So a missing ion costs little where none is predicted, as after a proline.
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import b_mz, y_mz
from unbraid.chemistry.masses import AMMONIA, CARBON_MONOXIDE, WATER
from unbraid.de_novo.peaks import PeakLists, Spectrum, find, open_spectrum
from unbraid.models.intensities import NOT_SOUGHT, Intensities, log_heights
from unbraid.models.residues import encode
from unbraid.models.sequences import Sequences
from unbraid.models.site_network import Activations, new_activations
from unbraid.models.slots import B2, SERIES, Y2, B, Y, slot_mz, slot_of
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, kernel, leaf, signed
from unbraid.runtime.vectors import LANES, add, load, multiply, spread, store, total
from unbraid.statistics.dense import add_rows, rectify

# A bond's features. The first five have a column for each series; levels are those of peaks.py.
PREDICTED, EXPECTED_LEVEL, SURPRISE, LEVEL, MISFIT = range(0, 5 * SERIES, SERIES)
A_ION, B_WATER, B_AMMONIA, Y_WATER, Y_AMMONIA, INTERNAL_PAIR, INTERNAL_TRIPLE = range(20, 27)  # surprises
# The highest surprise of each neighbouring bond.
BEFORE = 27
AFTER = 28
IS_FIRST, IS_SECOND, IS_LAST, PREFIX_MASS, SUFFIX_MASS, CHARGE, TOP_LEVEL, BIAS = range(29, 37)
PEAK_COUNT = 37  # a log; in a spectrum of few peaks, even a common short ion is the peptide's own
FEATURES = 38
# These bring the features to about 1.
SURPRISE_UNIT = 5.0
MASS_UNIT = 1000.0
LEVEL_UNIT = 2.0
USUAL_PEAKS = 150
LOWEST_HEIGHT = 0.03  # predicted heights are unsure below this
LOWEST_LEVEL = -2.0  # no ion is seen at this
RESTATED_SHARE = 0.5  # of a doubly charged ion, the share that deisotoping restates at charge 1

# The network's rows: two vectors of first units for each feature, then a vector of second units for each first one.
FIRST_VECTORS = 2
DENSE = FIRST_VECTORS * FEATURES
DENSE_BIAS = DENSE + FIRST_VECTORS * LANES
OUTPUT = DENSE_BIAS + 1
SECOND = FIRST_VECTORS  # the second layer's row among the units


class Bonds(NamedTuple):
    """Room for the bonds of one peptide."""

    features: Array  # [bond, feature]
    peak: Array  # by slot; -1 for none
    logs: Array  # predicted, by slot
    prefix: Array  # the mass of the residues up to each bond
    is_taken: Array  # by peak
    units: Array  # [vector, LANES]
    state: Activations


@kernel
def new_bonds(peaks: int) -> Bonds:
    slots = SERIES * MAX_SLOTS
    features = np.empty((MAX_SLOTS, FEATURES), np.float32)
    units = np.empty((SECOND + 1, LANES), np.float32)
    peak = np.empty(slots, np.int64)
    is_taken = np.empty(peaks, np.bool_)
    return Bonds(features, peak, np.empty(slots), np.empty(MAX_SLOTS), is_taken, units, new_activations())


@leaf
def _claim(spectrum: Spectrum, is_taken: Array, mz: float) -> tuple[int, float]:
    """As `find`, but a peak is evidence for one ion only."""
    peak, surprise = find(spectrum, mz, 0.0)
    if peak < 0 or is_taken[peak]:
        return -1, 0.0
    is_taken[peak] = True
    return peak, surprise / SURPRISE_UNIT


@leaf
def _match_series(spectrum: Spectrum, bonds: Bonds, size: int, top: float) -> float:
    """Find the b and y ions. Returns the level at which the highest is expected, from those that are seen."""
    mass = bonds.prefix[size - 1] + WATER
    weights = 0.1
    levels = 0.0
    lowest = spectrum.peaks[0].mz - 1
    highest = spectrum.peaks[-1].mz + MASS_UNIT / 4
    for series in (Y, B, Y2, B2):
        for bond in range(size - 1):
            slot = slot_of(bond, series)
            out = bonds.features[bond]
            bonds.peak[slot] = -1
            if bonds.logs[slot] <= NOT_SOUGHT:
                continue
            mz = slot_mz(slot, bonds.prefix[bond], mass)
            height = math.exp(np.float32(bonds.logs[slot] - top))
            if series < B2 and bonds.logs[slot + B2] > NOT_SOUGHT:
                height = math.sqrt(height**2 + RESTATED_SHARE * math.exp(np.float32(2 * (bonds.logs[slot + B2] - top))))
            if mz < lowest or mz > highest:
                continue
            out[PREDICTED + series] = height
            out[EXPECTED_LEVEL + series] = math.log(np.float32(height + LOWEST_HEIGHT))
            bonds.peak[slot], out[SURPRISE + series] = _claim(spectrum, bonds.is_taken, mz)
            if bonds.peak[slot] >= 0 and series < B2:
                weight = height * out[SURPRISE + series]
                levels += weight * (spectrum.peaks[bonds.peak[slot]].level - out[EXPECTED_LEVEL + series])
                weights += weight
    return levels / weights


@leaf
def _match_minor_ions(spectrum: Spectrum, bonds: Bonds, size: int) -> None:
    prefix = bonds.prefix
    is_taken = bonds.is_taken
    for bond in range(size - 1):
        out = bonds.features[bond]
        b = b_mz(prefix[bond], signed(1))
        y = y_mz(prefix[bond], prefix[size - 1] + WATER, signed(1))
        losses = b - CARBON_MONOXIDE, b - WATER, b - AMMONIA, y - WATER, y - AMMONIA
        for kind in range(len(losses)):
            out[A_ION + kind] = _claim(spectrum, is_taken, losses[kind])[1]
    for bond in range(size - 1):
        for kind in range(min(2, size - 3 - bond)):
            internal = b_mz(prefix[bond + 2 + kind] - prefix[bond], signed(1))
            bonds.features[bond, INTERNAL_PAIR + kind] = _claim(spectrum, is_taken, internal)[1]


@leaf
def describe(
    spectrum: Spectrum, model: Intensities, fold: int, letters: Array, masses: Array, charge: int, bonds: Bonds
) -> None:
    """Fill `bonds` for one peptide. The spectrum must have a peak."""
    size = len(masses)
    features = bonds.features
    mass = 0.0
    encode(letters, masses, signed(0), size, bonds.state.tokens)
    top = log_heights(model, fold, bonds.state, size, charge, bonds.logs)
    for site in range(size):
        mass += masses[site]
        bonds.prefix[site] = mass
        features[site, :] = 0
    bonds.is_taken[:] = False
    top_level = _match_series(spectrum, bonds, size, top)
    peak_count = math.log(len(spectrum.peaks) / USUAL_PEAKS)
    _match_minor_ions(spectrum, bonds, size)
    for bond in range(size - 1):
        out = features[bond]
        best = 0.0
        for series in range(SERIES):
            expected = max(out[EXPECTED_LEVEL + series] + top_level, LOWEST_LEVEL)
            peak = bonds.peak[slot_of(bond, series)]
            out[EXPECTED_LEVEL + series] = (expected - LOWEST_LEVEL) / LEVEL_UNIT if out[PREDICTED + series] else 0.0
            if peak >= 0:
                out[LEVEL + series] = (spectrum.peaks[peak].level - LOWEST_LEVEL) / LEVEL_UNIT
                out[MISFIT + series] = abs(spectrum.peaks[peak].level - expected)
                best = max(best, out[SURPRISE + series])
        features[bond + 1, BEFORE] = best
        if bond:
            features[bond - 1, AFTER] = best
        out[IS_FIRST] = bond == 0
        out[IS_SECOND] = bond == 1
        out[IS_LAST] = bond == size - 2
        out[PREFIX_MASS] = bonds.prefix[bond] / MASS_UNIT
        out[SUFFIX_MASS] = (mass - bonds.prefix[bond]) / MASS_UNIT
        out[CHARGE] = min(charge, 4) - 2
        out[TOP_LEVEL] = top_level / LEVEL_UNIT
        out[BIAS] = 1.0
        out[PEAK_COUNT] = max(peak_count, LOWEST_LEVEL)


@leaf
def summed_odds(network: Array, bonds: Bonds, size: int) -> float:
    """The network's output, summed over the bonds that `describe` has filled."""
    units = bonds.units
    sums = spread(0.0)
    for bond in range(size - 1):
        store(units, SECOND, load(network, DENSE_BIAS))
        for vector in range(FIRST_VECTORS):
            store(units, vector, spread(0.0))
            add_rows(bonds.features[bond], 0, 1, network[vector:], FIRST_VECTORS, FEATURES, units, vector)
            rectify(units, vector)
        for vector in range(FIRST_VECTORS):
            add_rows(units[vector], 0, 1, network[DENSE + vector * LANES :], 1, LANES, units, SECOND)
        rectify(units, SECOND)
        sums = add(sums, load(units, SECOND))
    return total(multiply(sums, load(network, OUTPUT)))


@kernel
def describe_all(lists: PeakLists, rows: Array, sequences: Sequences, model: Intensities) -> tuple[Array, Array]:
    """The features of all bonds, end to end, and each slot's place among `lists.peaks` or -1.

    Sequence i is held against the spectrum rows[i], which must have a peak.
    """
    start = sequences.start
    features = np.empty((start[-1] - len(rows), FEATURES), np.float32)
    peaks = np.empty(SERIES * len(features), np.int64)
    for row in range(len(rows)):
        spectrum = open_spectrum(lists, rows[row])
        first = start[row]
        end = start[row + 1]
        bonds = new_bonds(len(spectrum.peaks))
        letters = sequences.letters[first:end]
        masses = sequences.masses[first:end]
        describe(spectrum, model, sequences.fold[row], letters, masses, signed(sequences.charge[row]), bonds)
        for bond in range(end - first - 1):
            for feature in range(FEATURES):
                features[first - row + bond, feature] = bonds.features[bond, feature]
            for series in range(SERIES):
                peak = bonds.peak[slot_of(bond, series)]
                peaks[slot_of(first - row + bond, series)] = lists.start[rows[row]] + peak if peak >= 0 else -1
    return features, peaks
