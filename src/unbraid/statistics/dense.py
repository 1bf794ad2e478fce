"""The dense layer of our networks. Weights and activations are float32 matrices whose rows are vectors of units."""

from unbraid.runtime.kernels import Array, leaf, unsigned
from unbraid.runtime.vectors import add, load, multiply, spread, store, where_positive


@leaf
def add_rows(factors: Array, at: int, stride: int, rows: Array, step: int, count: int, sums: Array, row: int) -> None:
    """sums[row] += factors[at] * rows[0] + factors[at + stride] * rows[step] + ..., for an even `count` of terms.

    Even and odd terms are summed apart, so that an addition need not wait for the last.
    """
    even = load(sums, row)
    odd = spread(0.0)
    for term in range(0, count, 2):
        even = add(even, multiply(spread(factors[unsigned(at + term * stride)]), load(rows, term * step)))
        odd = add(odd, multiply(spread(factors[unsigned(at + (term + 1) * stride)]), load(rows, (term + 1) * step)))
    store(sums, row, add(even, odd))


@leaf
def rectify(units: Array, row: int) -> None:
    store(units, row, where_positive(load(units, row), load(units, row)))
