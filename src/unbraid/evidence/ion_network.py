"""The odds that a candidate is there, by a network that reads its sightings and is trained in the run itself.

Each fold has its own networks, and none has seen a peptide that it judges, as a target or as a decoy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from unbraid.evidence.sightings import MEASURES, NO_SLOT, TOP_LEVEL, counts_of
from unbraid.models.slots import B2, SERIES, Y
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order
from unbraid.statistics.folds import FOLDS, fold_of
from unbraid.statistics.learner import ColumnScale
from unbraid.statistics.set_network import SetNetwork, Sets, logits, train_set_network

FEWEST_EXAMPLES = 150  # of targets, and of decoys; fewer teach nothing that the sums do not tell
MOST_EXAMPLES = 40_000  # a budget
EXAMPLES_PER_CONFIDENT = 2.5  # of the best candidates, so that about a third of the examples are decoys
ROWS_PER_PART = 4096  # a budget
LONGEST_ION = 6  # residues; longer ions are all as specific
HEIGHT_FLOOR = np.float32(0.05)  # added to expected heights, as low ones are the least sure
LARGEST_MISFIT = 3
FAINT_SAY = np.float32(1e-3)  # of an ion that is seen and does not fit, in the candidate's height
# All that tells of a candidate but its fragments. A library's entries lack some, and so does a run without MS1.
CONTEXT = (
    *("log_length", "missed_cleavages", "modifications", "log_charge_share", "other_charge"),
    *("retention_error", "mobility_error", "precursor_error", "has_no_precursor", "precursor_is_taken"),
    *("ms1_correlation", "ms1_second_correlation", "ms1_third_correlation", "ms1_envelope_cosine"),
    *("ms1_peak_below", "ms1_log_signal", "ms1_mass_error"),
)


class Sighted(NamedTuple):
    """Each has a row for each candidate."""

    sightings: Array
    length: Array
    pair: Array
    context: Sequence[Array]  # columns of CONTEXT

    def take(self, rows: Array | slice) -> "Sighted":
        context = [values[rows] for values in self.context]
        return Sighted(self.sightings[rows], self.length[rows], self.pair[rows], context)


def example_rows(score: Array, confident: int) -> Array:
    """The best candidates by an earlier `score`, by which so many are confident. One that scores -inf is none."""
    wanted = min(int(EXAMPLES_PER_CONFIDENT * confident), int(np.count_nonzero(score > -np.inf)))
    rows = np.flatnonzero(score >= (np.partition(score, -wanted)[-wanted] if wanted else np.inf))
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_EXAMPLES)).astype(int)]


def _ion_inputs(sighted: Sighted, rarity: Array) -> Array:
    """[input, candidate, ion]: the measures, the kind of each ion, and how its count fits those of the others."""
    sightings = sighted.sightings
    measures = {name: sightings[name] * np.float32(1 / TOP_LEVEL) for name in MEASURES}
    expected = measures["expected"]
    is_seen = sightings["count"] > 0
    log_expected = np.log(expected + HEIGHT_FLOOR)
    log_ratio = np.log(counts_of(sightings["count"]) + FAINT_SAY) / 2 - log_expected
    say = expected * (measures["fit"] * (1 - measures["is_shared"]) + FAINT_SAY * is_seen)
    log_height = (say * log_ratio).sum(axis=1, keepdims=True) / (say.sum(axis=1, keepdims=True) + np.float32(1e-9))
    bond, series = np.divmod(sightings["slot"], SERIES)
    is_y = series % 2 == Y
    inputs = [
        *measures.values(),
        is_seen,
        is_y,
        series >= B2,
        np.minimum(np.where(is_y, sighted.length[:, None] - 1 - bond, bond + 1), LONGEST_ION),
        rarity[sightings["chance_bin"]],
        log_expected,
        np.broadcast_to(log_height, expected.shape),
        np.log1p(np.exp(2 * log_height) * expected**2),  # the count that it should have
        ((log_ratio - log_height) * is_seen).clip(-LARGEST_MISFIT, LARGEST_MISFIT),
    ]
    return np.array(inputs, np.float32)


def _trained(sets: Sets, is_target: Array, fold: Array, task: tuple[int, int]) -> SetNetwork:
    held_out, seed = task
    rows = np.flatnonzero(fold != held_out)
    with threadpool_limits(1, "blas"):  # sums inside BLAS depend on its thread count
        return train_set_network(sets.take(rows), is_target[rows], seed)


class _Scales(NamedTuple):
    """What standardises the inputs. It reads no label."""

    rarity: Array
    mean: Array
    deviation: Array
    context: list[ColumnScale]

    @staticmethod
    def of(examples: Sighted, rarity: Array) -> "_Scales":
        sample = examples.take(slice(None, None, 1 + len(examples.pair) // ROWS_PER_PART))
        inputs = _ion_inputs(sample, rarity)[:, sample.sightings["slot"] != NO_SLOT]
        deviation = inputs.std(axis=1)
        context = [ColumnScale.of(values) for values in examples.context]
        return _Scales(rarity, inputs.mean(axis=1), np.where(deviation > 1e-3, deviation, np.inf), context)

    def sets(self, sighted: Sighted) -> Sets:
        items = np.ones((*sighted.sightings.shape, len(self.mean) + 1), np.float32)
        for first in range(0, len(items), ROWS_PER_PART):
            part = slice(first, first + ROWS_PER_PART)
            inputs = _ion_inputs(sighted.take(part), self.rarity)
            inputs -= self.mean[:, None, None]
            inputs /= self.deviation[:, None, None]
            items[part, :, :-1] = inputs.transpose(1, 2, 0)
        items[sighted.sightings["slot"] == NO_SLOT] = 0
        context = [scale(values) for scale, values in zip(self.context, sighted.context, strict=True)]
        return Sets(items, np.column_stack(context))


@dataclass(frozen=True)
class IonNetworks(Shared):
    scales: _Scales
    by_fold: list[list[SetNetwork]]  # whose log odds are averaged

    @staticmethod
    def learned(examples: Sighted, is_decoy: Array, rarity: Array, members: int = 1) -> "IonNetworks | None":
        """`examples` are the `example_rows`. None if there are too few."""
        if min(np.count_nonzero(is_decoy), np.count_nonzero(~is_decoy)) < FEWEST_EXAMPLES:
            return None
        scales = _Scales.of(examples, rarity)
        sets = scales.sets(examples)
        work = partial(_trained, sets, ~is_decoy, fold_of(examples.pair))
        tasks = list(product(range(FOLDS), range(members)))
        networks = list(in_order(work, tasks, SMALL_TASK_BYTES + 2 * sets.items.nbytes))
        return IonNetworks(scales, [networks[fold * members : (fold + 1) * members] for fold in range(FOLDS)])

    def log_odds(self, sighted: Sighted) -> Array:
        odds = np.empty(len(sighted.pair), np.float32)
        fold = fold_of(sighted.pair)
        with threadpool_limits(1, "blas"):
            for number, networks in enumerate(self.by_fold):
                own = np.flatnonzero(fold == number)
                for rows in np.array_split(own, 1 + len(own) // ROWS_PER_PART):
                    sets = self.scales.sets(sighted.take(rows))
                    odds[rows] = np.mean([logits(network, sets) for network in networks], axis=0)
        return odds
