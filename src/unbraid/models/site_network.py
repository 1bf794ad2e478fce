"""The small network behind all predictions. It is run once for each residue of a peptide, or for each bond.

Its first layer is a sum of learned rows, so it costs additions only. For the bond after the T of PEPTIDEK, charge 2:

    the residues from three before to four after     P E P T I D E K
    those up to here, and all, in any order          E P P T, and D E E I K P P T
    the two ends, the distances to them, the length  P, K, 3, 4, 8
    the charge, and the style of data                2, the instrument or tool whose values are imitated

A dense layer of 32 units and up to four outputs follow. A network is one matrix of LANES columns.
"""

from typing import NamedTuple

import numpy as np

from unbraid.models.residues import PADDING, TOKENS
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, kernel, leaf, signed
from unbraid.runtime.vectors import (
    LANES,
    add,
    load,
    lowest_bit,
    multiply,
    positive_lanes,
    spread,
    store,
    total,
    where_positive,
)

BLOCKS = 3  # the first layer is this many vectors wide; a budget of time
OUTPUTS = 4
WINDOW = 8
FARTHEST = 15
LONGEST = 45
CHARGES = 7
STYLES = 8

# Where each kind of input begins. An input has one row in each block.
NEIGHBOUR = 0
SO_FAR = NEIGHBOUR + WINDOW * TOKENS
ANYWHERE = SO_FAR + TOKENS
FIRST = ANYWHERE + TOKENS
LAST = FIRST + TOKENS
BEFORE_FIRST = LAST + TOKENS
FROM_START = BEFORE_FIRST + TOKENS
FROM_END = FROM_START + FARTHEST + 1
LENGTH = FROM_END + FARTHEST + 1
CHARGE = LENGTH + LONGEST + 1
STYLE = CHARGE + CHARGES
INPUTS = STYLE + STYLES
# Where the later layers' rows begin.
DENSE = BLOCKS * INPUTS
DENSE_BIAS = DENSE + BLOCKS * LANES
OUTPUT = DENSE_BIAS + 1
ROWS = OUTPUT + OUTPUTS
PEPTIDE_INPUTS = 6


class Activations(NamedTuple):
    """Room for one peptide."""

    tokens: Array
    first: Array  # [site * BLOCKS + block, LANES]
    second: Array  # [site, LANES]
    slopes: Array  # as `first`; used in training only


@kernel
def new_activations() -> Activations:
    first = np.empty((MAX_SLOTS * BLOCKS, LANES), np.float32)
    second = np.empty((MAX_SLOTS, LANES), np.float32)
    return Activations(np.empty(MAX_SLOTS + 2 * PADDING, np.int64), first, second, np.empty_like(first))


@leaf
def _peptide_inputs(tokens: Array, size: int, charge: int, style: int) -> tuple[int, int, int, int, int, int]:
    first = tokens[PADDING]
    last = tokens[PADDING + size - 1]
    before = tokens[0]
    return (
        FIRST + first,
        LAST + last,
        BEFORE_FIRST + before,
        LENGTH + min(size, LONGEST),
        CHARGE + min(charge, CHARGES - 1),
        STYLE + style,
    )


@leaf
def _neighbour(tokens: Array, site: int, place: int) -> int:
    return NEIGHBOUR + place * TOKENS + tokens[site + 1 + place]


@leaf
def _distances(site: int, size: int) -> tuple[int, int]:
    return FROM_START + min(site, FARTHEST), FROM_END + min(size - 1 - site, FARTHEST)


@leaf
def forward(network: Array, state: Activations, size: int, sites: int, charge: int, style: int) -> None:
    """Fill both layers for the first `sites` residues of the peptide in `state.tokens`."""
    tokens = state.tokens
    first = state.first
    for block in range(BLOCKS):
        base = block * INPUTS
        context = spread(0.0)
        for row in _peptide_inputs(tokens, size, charge, style):
            context = add(context, load(network, base + row))
        for site in range(size):
            context = add(context, load(network, base + ANYWHERE + tokens[PADDING + site]))
        for site in range(sites):
            context = add(context, load(network, base + SO_FAR + tokens[PADDING + site]))
            from_start, from_end = _distances(site, size)
            sums = add(context, add(load(network, base + from_start), load(network, base + from_end)))
            for place in range(WINDOW):
                sums = add(sums, load(network, base + _neighbour(tokens, site, place)))
            store(first, site * BLOCKS + block, where_positive(sums, sums))
    for site in range(sites):
        sums = load(network, DENSE_BIAS)
        for block in range(BLOCKS):
            # Most units of the first layer are 0, and are passed over.
            active = positive_lanes(load(first, site * BLOCKS + block))
            while active:
                lane = lowest_bit(active)
                active = active & (active - 1)
                weights = load(network, DENSE + block * LANES + lane)
                sums = add(sums, multiply(spread(first[site * BLOCKS + block, lane]), weights))
        store(state.second, site, where_positive(sums, sums))


@leaf
def output(network: Array, state: Activations, site: int, number: int) -> float:
    return total(multiply(load(state.second, site), load(network, OUTPUT + number)))


@leaf
def summed_output(network: Array, state: Activations, sites: int) -> float:
    """The first output, summed over the sites."""
    sums = spread(0.0)
    for site in range(sites):
        sums = add(sums, load(state.second, site))
    return total(multiply(sums, load(network, OUTPUT)))


@leaf
def backward(
    network: Array, state: Activations, size: int, sites: int, charge: int, style: int, slopes: Array, gradient: Array
) -> None:
    """Add to `gradient` after a call of `forward`. `slopes` [site, output] holds those of the loss at the outputs."""
    tokens = state.tokens
    first = state.first
    for site in range(sites):
        second = load(state.second, site)
        slope = spread(0.0)
        for number in range(slopes.shape[1]):
            at_output = spread(slopes[site, number])
            row = OUTPUT + number
            slope = add(slope, multiply(at_output, load(network, row)))
            store(gradient, row, add(load(gradient, row), multiply(at_output, second)))
        slope = where_positive(second, slope)
        store(gradient, DENSE_BIAS, add(load(gradient, DENSE_BIAS), slope))
        for block in range(BLOCKS):
            active = positive_lanes(load(first, site * BLOCKS + block))
            while active:
                lane = lowest_bit(active)
                active = active & (active - 1)
                at = site * BLOCKS + block
                row = DENSE + block * LANES + lane
                state.slopes[at, lane] = total(multiply(load(network, row), slope))
                store(gradient, row, add(load(gradient, row), multiply(spread(first[at, lane]), slope)))
    for block in range(BLOCKS):
        base = block * INPUTS
        later = spread(0.0)
        for site in range(sites - 1, -1, -1):
            slope = where_positive(load(first, site * BLOCKS + block), load(state.slopes, site * BLOCKS + block))
            for row in _distances(site, size):
                store(gradient, base + row, add(load(gradient, base + row), slope))
            for place in range(WINDOW):
                row = base + _neighbour(tokens, site, place)
                store(gradient, row, add(load(gradient, row), slope))
            later = add(later, slope)
            row = base + SO_FAR + signed(tokens[PADDING + site])
            store(gradient, row, add(load(gradient, row), later))
        for row in _peptide_inputs(tokens, size, charge, style):
            store(gradient, base + row, add(load(gradient, base + row), later))
        for site in range(size):
            row = base + ANYWHERE + tokens[PADDING + site]
            store(gradient, row, add(load(gradient, row), later))
