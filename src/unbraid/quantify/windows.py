"""Telling a study whose runs were acquired with different isolation windows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from unbraid.formats.design.contrasts import Injection
from unbraid.runtime.kernels import Array
from unbraid.tables.notices import RUN, Notice
from unbraid.tables.parquet import Metadata

SAME_MZ = 0.11  # converters round a window's centre and its width, at worst to one decimal each
SAME_MOBILITY = 0.05  # in 1/K0; a method fixes scans, whose mobility moves by a few percent with each calibration
REMEDY = (
    "Quantities are corrected for the part of each isotope envelope that the windows pass, but interference differs "
    "between the schemes. Check that the conditions are balanced between them, or give the schemes as batches."
)


def _distances(one: Array, other: Array) -> Array:
    """For each window of `one`, how far its likest of `other` is, in units of what is allowed."""
    allowed = np.array([SAME_MZ, SAME_MZ, SAME_MOBILITY, SAME_MOBILITY])
    return np.array([(np.abs(other - window) / allowed).max(axis=1).min() for window in one])


def _is_same(one: Array, other: Array) -> bool:
    return np.array_equal(one, other) or max(_distances(one, other).max(), _distances(other, one).max()) <= 1


def _described(windows: Array, other: Array) -> str:
    """With a window that the `other` scheme lacks, as the two may be alike in all else that is said."""
    narrowest, widest = (f"{end(windows[:, 1] - windows[:, 0]):.3g}" for end in (np.min, np.max))
    width = narrowest if narrowest == widest else f"{narrowest} to {widest}"
    text = f"{len(windows)} window{'s' * (len(windows) > 1)} of {width} m/z"
    text += f" from {windows[:, 0].min():.1f} to {windows[:, 1].max():.1f}"
    if not (unlike := _distances(windows, other) > 1).any():
        return text
    low, high, mobility_low, mobility_high = windows[unlike.argmax()]
    mobility = f" at 1/K0 {mobility_low:.2f} to {mobility_high:.2f}" if mobility_high else ""
    return f"{text}, such as {low:.1f} to {high:.1f}{mobility}"


def _listed(runs: Sequence[str]) -> str:
    return Notice(runs[0], RUN).named(runs)


def window_notices(measured: Sequence[Metadata], injections: Sequence[Injection]) -> Iterator[Notice]:
    """Each scheme is held against the commonest of its fraction and batch. A DDA run has no windows."""
    fraction = {own.run: (own.fraction, own.batch) for own in injections}
    schemes: dict[tuple[str, str], list[tuple[Array, list[str]]]] = defaultdict(list)
    for own in measured:
        if len(windows := np.array(own["summary"].get("windows", []), np.float64).reshape(-1, 4)):
            known = schemes[fraction[own["run"]]]
            if runs := next((runs for scheme, runs in known if _is_same(scheme, windows)), None):
                runs.append(own["run"])
            else:
                known.append((windows, [own["run"]]))
    for known in schemes.values():
        (usual, usual_runs), *others = sorted(known, key=lambda scheme: -len(scheme[1]))
        for windows, runs in others:
            problem = (
                f"The isolation windows of {_listed(runs)} ({_described(windows, usual)}) differ from those of "
                f"{_listed(usual_runs)} ({_described(usual, windows)})."
            )
            yield Notice("", problem, REMEDY)
