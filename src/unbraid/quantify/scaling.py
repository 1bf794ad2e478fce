"""Normalising a study's runs by its design, and saying which were left as they are, and why."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from unbraid.formats.design.contrasts import Injection
from unbraid.runtime.kernels import Array
from unbraid.statistics.normalise import LARGEST_FACTOR, Scaling, fit_scaling
from unbraid.tables.notices import RUN, Notice

MOST_PRECURSORS = 12_000  # behind the curves; a budget
# Loads of like samples seldom differ by this many times between whole conditions, or between runs.
CONDITION_FACTOR = 1.8
RUN_FACTOR = 2.5
PULL_DOWN = (
    "Normalisation assumes that most proteins are unchanged, and can take such a difference away. If it is real, as "
    "in a pull-down, an enrichment or a dilution series, use --no-normalise."
)


class Normalisation(NamedTuple):
    """A value for each injection, but for the notices."""

    curves: list[tuple[Array, Array]]  # minutes, and the log2 factors there
    failed: Array  # a blank, or a run that lost its signal
    notices: list[Notice]

    def factors(self, injection: int, minutes: Array) -> Array:
        return (2 ** np.interp(minutes, *self.curves[injection])).astype(np.float32)


def sampled_logs(quantities: Array) -> Array:
    return np.log2(np.where(quantities > 0, quantities, np.float32(np.nan)))


def anchoring(matrix: Array, rows: Sequence[int], usable: Array) -> Array:
    """An even sample of the `usable` precursors that some of the rows hold."""
    seen = np.zeros(len(usable), bool)
    for row in rows:
        seen |= matrix[row] > 0
    columns = np.flatnonzero(seen & usable)
    return columns[:: 1 + len(columns) // MOST_PRECURSORS]


def _run_notices(own: Injection, name: str, scaling: Scaling, unit: int) -> Iterator[Notice]:
    first, last = scaling.lost[unit]
    if np.isfinite(first):
        problem = f"{name} lost most of its signal between about {first:.1f} and {last:.1f} minutes, and is not scaled."
        yield Notice(own.run, problem, "Check the spray and the column, and inject it again or leave it out.")
    elif scaling.is_far[unit]:
        kind = "more" if scaling.level[unit] > 1 else "less"
        problem = (
            f"The typical run is over {LARGEST_FACTOR:g} times from {name}, which has {kind} signal and is not scaled."
        )
        remedy = (
            "That is right for a blank. If the difference is real, as in a pull-down, use --no-normalise; "
            "otherwise check the injection."
        )
        yield Notice(own.run, problem, remedy)


def _study_notices(units: Sequence[Injection], level: Array) -> Iterator[Notice]:
    """`level` is NaN for a run that is not scaled."""
    by_condition = defaultdict(list)
    for own, value in zip(units, level, strict=True):
        if own.condition and np.isfinite(value):
            by_condition[own.condition].append(value)
    levels = {name: np.median(values) for name, values in by_condition.items()}
    rising = sorted(levels, key=levels.__getitem__)
    known = level[np.isfinite(level)]
    if rising and (factor := 2 ** (levels[rising[-1]] - levels[rising[0]])) > CONDITION_FACTOR:
        problem = f"Most precursors are higher in {rising[-1]} than in {rising[0]}, by about {factor:.1f} times."
        yield Notice("", problem, PULL_DOWN)
    elif len(known) and (factor := 2 ** np.ptp(np.quantile(known, [0.1, 0.9], method="nearest"))) > RUN_FACTOR:
        yield Notice(
            "", f"Most precursors are higher in some runs than in others, by about {factor:.1f} times.", PULL_DOWN
        )


def level_conditions(
    scaled: Normalisation, injections: Sequence[Injection], matrix: Array, role: str, levels: dict[str, float]
) -> None:
    """Take each condition's log2 level out of the runs of one role: out of their factors and their rows of `matrix`."""
    for row, own in enumerate(injections):
        if own.role == role and not scaled.failed[row] and (level := levels.get(own.condition)):
            minutes, factors = scaled.curves[row]
            scaled.curves[row] = minutes, factors - level
            matrix[row] *= np.float32(2**-level)


def normalisation(
    injections: Sequence[Injection], matrix: Array, minutes: Array, usable: Array, *, by_channel: bool, scale: bool
) -> Normalisation:
    """Each run is held against the others of its fraction. Without `scale`, failed runs are only named.

    Unenriched runs are held against each other, and a run that is said to be a blank against none.

    With `by_channel`, each channel is a sample that was loaded on its own. Otherwise the channels of a run share its
    factors, which keeps their ratios.
    """
    fractions: dict[tuple[str, bool], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, own in enumerate(injections):
        if own.sample and own.role != "blank":
            fractions[own.fraction, own.role == "proteome"][own.name if by_channel else own.run].append(row)
    result = Normalisation([(np.zeros(1), np.zeros(1))] * len(injections), np.zeros(len(injections), bool), [])
    study = list[Notice]()
    for units in (list(own.values()) for own in fractions.values()):
        columns = anchoring(matrix, [row for rows in units for row in rows], usable)
        logs = sampled_logs(np.array([matrix[rows][:, columns].sum(axis=0) for rows in units]))
        scaling = fit_scaling(logs, minutes[columns])
        firsts = [injections[rows[0]] for rows in units]
        failed = scaling.is_far | np.isfinite(scaling.lost[:, 0])
        for unit, (rows, own) in enumerate(zip(units, firsts, strict=True)):
            result.failed[rows] = failed[unit] if scale else np.isfinite(scaling.lost[unit, 0])
            for row in rows if scale else ():
                result.curves[row] = scaling.knots, scaling.log_factors[unit]
            if result.failed[rows[0]] and np.isfinite(logs[unit]).any():
                name = f"{RUN} (channel {own.channel})" if by_channel and own.channel else RUN
                result.notices.extend(_run_notices(own, name, scaling, unit))
        if not by_channel:
            firsts = [own._replace(condition=own.condition.removesuffix(f".{own.channel}")) for own in firsts]
        study += _study_notices(firsts, np.where(failed, np.nan, scaling.level)) if scale else []
    result.notices.extend(study[:1])
    return result
