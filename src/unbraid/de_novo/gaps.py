"""The likeliest residues that fill a gap of any mass."""

from typing import NamedTuple

import numpy as np

from unbraid.de_novo.alphabet import IMPOSSIBLE, Alphabet
from unbraid.runtime.kernels import Array, kernel

WIDEST_GAP = 1500  # Da; a budget
FINEST_BIN = 0.001  # Da
BLUR_BINS = 6  # a filling is offered for the masses this many bins from its own; a bin is half a deviation
BOND_COST = 1.1  # log odds against a bond that shows no ion; near a linear fit to the training spectra
INNER = 0
TERMINAL = 1

FILLING = np.dtype([("mass", "f8"), ("chance", "f4"), ("rest", "i4"), ("token", "i2"), ("size", "i2")])


class Gaps(NamedTuple):
    """A filling is its N-terminal token and the inner or terminal filling at `rest`; bin 0 holds the empty one."""

    bin_width: float
    fillings: Array  # [INNER or TERMINAL, bin]: the best of that very mass; a terminal one ends the peptide
    offered: Array  # [INNER or TERMINAL, bin]: the bin of the best filling of about that mass, or 0
    best_by_dalton: Array  # a bound on the chance of any filling


@kernel
def _fill(masses: Array, chances: Array, last: Array, bin_width: float, fillings: Array) -> None:
    """Extend each filling by each token, in rising mass. `last` holds the chances of the token that is put in first."""
    for rest in range(len(fillings)):
        own = fillings[rest]
        if rest and own.size == 0:
            continue
        for token in range(len(masses)):
            mass = own.mass + masses[token]
            chance = own.chance + (chances if rest else last)[token] - BOND_COST
            at = int(mass / bin_width + 0.5)
            if at < len(fillings) and (fillings[at].size == 0 or chance > fillings[at].chance):
                new = fillings[at]
                new.mass = mass
                new.chance = chance
                new.rest = rest
                new.token = token
                new.size = own.size + 1


@kernel
def _offer(fillings: Array, offered: Array) -> None:
    best = np.full(len(fillings), IMPOSSIBLE)
    for at in range(BLUR_BINS, len(fillings) - BLUR_BINS):
        if fillings[at].size:
            for step in range(-BLUR_BINS, BLUR_BINS + 1):
                chance = fillings[at].chance - step * step / 8
                if chance > best[at + step]:
                    best[at + step] = chance
                    offered[at + step] = at


def make_gaps(alphabet: Alphabet, deviation: float) -> Gaps:
    """`deviation` is the usual error of a node's mass, in Da."""
    bin_width = max(deviation / 2, FINEST_BIN)
    shape = 2, int(WIDEST_GAP / bin_width) + 2
    fillings = np.zeros(shape, FILLING)
    offered = np.zeros(shape, np.int32)
    for kind, last in ((INNER, alphabet.anywhere), (TERMINAL, alphabet.last)):
        _fill(alphabet.masses, alphabet.anywhere, last, bin_width, fillings[kind])
        _offer(fillings[kind], offered[kind])
    filled = fillings[INNER][fillings[INNER]["size"] > 0]
    best = np.full(WIDEST_GAP + 3, IMPOSSIBLE)
    for side in (-1, 1):
        dalton = (filled["mass"] + side * BLUR_BINS * bin_width).astype(int).clip(0, len(best) - 1)
        np.maximum.at(best, dalton, filled["chance"].astype(np.float64))
    return Gaps(bin_width, fillings, offered, best)
