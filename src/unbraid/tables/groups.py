"""Rows that share a key, and the best row of each such group."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers


def group_numbers(table: pa.Table, keys: Iterable[str]) -> Array:
    """For each row, a number from 0 that it shares with the rows of equal `keys`, in order of first appearance."""
    group = np.zeros(len(table), np.int64)
    for place, key in enumerate(keys):
        encoded = table[key].dictionary_encode().combine_chunks()
        combined = group * len(encoded.dictionary) + numbers(encoded.indices)
        group = numbers(pa.array(combined).dictionary_encode().indices).astype(np.int64) if place else combined
    return group


def best_rows(group: Array, score: Array) -> Array:
    """The row of highest score in each group, in rising order of group. Of equal scores, the first row is taken."""
    top = np.full(group.max(initial=-1) + 1, -np.inf)
    np.maximum.at(top, group, score)
    rows = np.flatnonzero(score == top[group])
    first = np.full(len(top), len(group))
    np.minimum.at(first, group[rows], rows)
    return first[first < len(group)]


def ranks_in_groups(group: Array, score: Array) -> Array:
    """Each row's place in its group by falling score, from 0. Of equal scores, the earlier row comes first."""
    order = np.lexsort((-score, group))
    place = np.arange(len(group))
    is_first = np.diff(group[order], prepend=group[order[:1]] - 1) != 0
    ranks = np.empty(len(group), np.int64)
    ranks[order] = place - np.maximum.accumulate(place * is_first)
    return ranks
