"""The spectrum's graph, and its best paths.

A node is the mass of the residues behind a bond, as a peak would have it if it were a y ion, a doubly charged one, or a
b ion. An edge is a gap that residues can fill. Paths run from the C-terminus, where the y ions begin:

    peak    147.11    276.16             504.27
    node    128.09    257.14             485.25    ...    the precursor, less water
    edge  K         E        D and L, in any order
"""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import b_mz, highest_counted_charge, highest_possible_charge, prefix_of, y_mz
from unbraid.chemistry.masses import CARBON_MONOXIDE, WATER
from unbraid.de_novo.alphabet import IMPOSSIBLE, Alphabet
from unbraid.de_novo.gaps import INNER, TERMINAL, WIDEST_GAP, Gaps
from unbraid.de_novo.peaks import Spectrum, find
from unbraid.models.slots import Y2, B, Y, charge_of, is_y
from unbraid.runtime.kernels import Array, kernel, leaf, signed, threshold_for

MOST_NODES = 120  # a budget
PATHS = 8  # for each node; a budget
# What the surprise of each kind of ion counts for at a node. Near a linear fit to the training spectra.
Y_WEIGHT = 0.7
B_WEIGHT = 0.48
DOUBLY_CHARGED_WEIGHT = 0.42
MINOR_WEIGHT = 0.15
LIGHTEST_NODE = 50.0  # Da; under any residue

NODE = np.dtype([("mass", "f8"), ("variance", "f8"), ("score", "f8"), ("peak", "i8"), ("other_peak", "i8")])
# A path's last step: from the path `rank` of the node `origin`, over the gap at `filling`.
STEP = np.dtype([("score", "f8"), ("mass", "f8"), ("origin", "i4"), ("rank", "i4"), ("filling", "i4"), ("size", "i4")])


class PrecursorGuess(NamedTuple):
    """One way to read a spectrum's precursor."""

    mass: float  # of the residues, so without water
    deviation: float
    charge: int


@leaf
def node_score(spectrum: Spectrum, reading: PrecursorGuess, suffix: float, doubt: float) -> tuple[float, int, int]:
    """The evidence for a bond with `suffix` Da behind it, and its y and its b peak. `doubt` is as in `find`."""
    prefix = reading.mass - suffix
    b = b_mz(prefix, signed(1))
    y = y_mz(prefix, reading.mass + WATER, signed(1))
    y_peak, y_surprise = find(spectrum, y, 0.0)
    b_peak, b_surprise = find(spectrum, b, doubt)
    score = Y_WEIGHT * y_surprise + B_WEIGHT * b_surprise
    if y_peak >= 0:
        score += MINOR_WEIGHT * find(spectrum, y - WATER, 0.0)[1]
    if b_peak >= 0:
        score += MINOR_WEIGHT * find(spectrum, b - CARBON_MONOXIDE, doubt)[1]
    if highest_possible_charge(reading.charge) > 1:
        peak, surprise = find(spectrum, y_mz(prefix, reading.mass + WATER, signed(2)), 0.0)
        score += DOUBLY_CHARGED_WEIGHT * surprise * (1 if highest_counted_charge(reading.charge) > 1 else 0.5)
        y_peak = peak if y_peak < 0 else y_peak
    return score, y_peak, b_peak


@kernel
def make_nodes(spectrum: Spectrum, reading: PrecursorGuess, cap_masses: Array) -> Array:
    """The C-terminus, the best nodes in rising mass, and an N-terminus for each cap."""
    peaks = spectrum.peaks
    found = np.zeros(3 * len(peaks), NODE)
    scores = np.zeros(3 * len(peaks), np.float32)
    count = 0
    for series in (Y, B, Y2):
        for at in range(len(peaks) if charge_of(series) <= highest_possible_charge(reading.charge) else 0):
            variance = np.float64(peaks[at].variance)
            suffix = reading.mass - prefix_of(peaks[at].mz, reading.mass + WATER, is_y(series), charge_of(series))
            if not LIGHTEST_NODE < suffix < reading.mass - LIGHTEST_NODE:
                continue
            score, y_peak, b_peak = node_score(spectrum, reading, suffix, reading.deviation)
            if series == Y or (y_peak < 0 if series == B else y_peak == at):  # else a y ion has made this node
                node = found[count]
                scores[count] = score
                count = count + 1
                node.mass = suffix
                node.score = score
                node.peak = at
                node.other_peak = b_peak if b_peak >= 0 else at
                node.variance = (
                    variance + reading.deviation**2 if series == B else variance * (4 if series == Y2 else 1)
                )
    floor = threshold_for(scores[:count], MOST_NODES)
    nodes = np.zeros(count + 1 + len(cap_masses), NODE)
    size = 1
    for at in range(count):
        if scores[at] > floor:
            place = size
            size = size + 1
            while nodes[place - 1].mass > found[at].mass:
                nodes[place] = nodes[place - 1]
                place = place - 1
            nodes[place] = found[at]
    for cap in range(len(cap_masses)):
        end = nodes[size + cap]
        end.mass = reading.mass - cap_masses[cap]
        end.variance = reading.deviation**2
        end.peak = -1
        end.other_peak = -1
    return nodes[: size + len(cap_masses)]


@leaf
def _reuses_peak(nodes: Array, paths: Array, node: int, origin: int, rank: int) -> bool:
    """Whether a path has read this node's peak already, from the other terminus."""
    while origin:
        if nodes[origin].peak == nodes[node].other_peak or nodes[origin].other_peak == nodes[node].peak:
            return True
        if nodes[origin].peak == nodes[node].peak:
            return True
        origin, rank = paths[origin, rank].origin, paths[origin, rank].rank
    return False


@kernel
def best_paths(nodes: Array, gaps: Gaps, alphabet: Alphabet) -> Array:
    """[node, rank]: the last steps of the best paths to each node. A path knows the exact mass of its residues."""
    paths = np.zeros((len(nodes), PATHS), STEP)
    inner_nodes = len(nodes) - len(alphabet.cap_masses)
    for node in range(len(nodes)):
        for rank in range(PATHS):
            paths[node, rank].score = IMPOSSIBLE if node or rank else 0.0
    for node in range(1, len(nodes)):
        here = nodes[node]
        own = paths[node]
        for origin in range(min(node, inner_nodes) - 1, -1, -1):
            if not 0 < here.mass - nodes[origin].mass < WIDEST_GAP - 1:
                continue
            bound = here.score + (gaps.best_by_dalton[int(here.mass - nodes[origin].mass)] if origin else 0.0)
            kind = INNER if origin else TERMINAL
            for rank in range(PATHS):
                path = paths[origin, rank]
                if path.score + bound <= own[-1].score or path.score <= IMPOSSIBLE:
                    break
                place = int((here.mass - path.mass) / gaps.bin_width + 0.5)
                at = gaps.offered[kind, place] if 0 <= place < gaps.offered.shape[1] else 0
                if at == 0:
                    continue
                filling = gaps.fillings[kind, at]
                mass = path.mass + filling.mass
                size = path.size + filling.size
                score = path.score + here.score + filling.chance
                if (
                    score <= own[-1].score
                    or size > alphabet.longest
                    or (node >= inner_nodes and size < alphabet.shortest)
                ):
                    continue
                score -= 3 * math.log1p((mass - here.mass) ** 2 / (5 * here.variance))
                if score > own[-1].score and not _reuses_peak(nodes, paths, node, origin, rank):
                    place = PATHS - 1
                    while place and own[place - 1].score < score:
                        own[place] = own[place - 1]
                        place = place - 1
                    new = own[place]
                    new.score = score
                    new.mass = mass
                    new.origin = origin
                    new.rank = rank
                    new.filling = at
                    new.size = size
    return paths


@leaf
def spell_path(paths: Array, gaps: Gaps, node: int, rank: int, tokens: Array) -> int:
    """Put a path's tokens in `tokens`, from the N-terminus, and return their number."""
    size = 0
    while node:
        step = paths[node, rank]
        fillings = gaps.fillings[INNER if step.origin else TERMINAL]
        at = step.filling
        while at:
            tokens[size] = fillings[at].token
            at = fillings[at].rest
            size = size + 1
        node = step.origin
        rank = step.rank
    return size
