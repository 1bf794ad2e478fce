"""How alike the runs are, by their proteins: principal components and correlations."""

from collections.abc import Iterator, Sequence

import numpy as np

from unbraid.report.digest import StudyDigest
from unbraid.report.page import card
from unbraid.report.svg import Plot, colour, span
from unbraid.runtime.kernels import Array

NAMED_RUNS = 12
FEWEST_PROTEINS = 10
SEEN_IN = 0.7  # of the runs, for a protein to count
FILLED = 0.25  # of the fullest run's proteins, for a run to count


def _components(logs: Array, names: Sequence[str], groups: Sequence[str], colours: dict[str, str]) -> str:
    centred = np.nan_to_num(logs - np.nanmean(logs, axis=0))
    variance, vectors = (part[..., ::-1] for part in np.linalg.eigh(centred @ centred.T))
    x, y = (vectors[:, :2] * np.where(vectors[0, :2] > 0, -1, 1) * np.sqrt(variance[:2].clip(0))).T
    titles = [f"PC{at + 1} ({variance[at] / (variance.sum() or 1):.0%} of variance)" for at in range(2)]
    plot = Plot(span(x, pad=0.15), span(y, pad=0.2), titles[0], titles[1])
    for name, group, across, up in zip(names, groups, x, y, strict=True):
        plot.dot(across, up, colours[group], name)
    for name, across, up in zip(names[:NAMED_RUNS], x, y, strict=False):
        plot.label_if_free(across, up, name[-14:])
    for group, fill in colours.items():
        if group and group in groups:
            plot.key(group, fill)
    return plot.html()


def correlations(logs: Array) -> Array:
    """Pearson's, for each two runs over the proteins that both have."""
    seen = np.isfinite(logs).astype(np.float64)
    values = np.nan_to_num(logs - np.nanmean(logs))
    count = np.maximum(seen @ seen.T, 1)
    mean = values @ seen.T / count
    variance = values**2 @ seen.T / count - mean**2
    return np.asarray((values @ values.T / count - mean * mean.T) / np.sqrt(np.maximum(variance * variance.T, 1e-30)))


def _map(logs: Array, names: Sequence[str]) -> str:
    alike = correlations(logs)
    lowest = min(alike.min(), 0.999)
    plot = Plot((-0.5, len(names) - 0.5), (0, len(names)), "", "The same runs, from the bottom", names=names)
    plot.shades((alike - lowest) / (1 - lowest))
    note = f"Of log quantities: from {lowest:.3f}, which is white, to 1. A pale cross is a run that stands apart."
    return card("Correlation between runs", plot.html(), note)


def likeness(digest: StudyDigest) -> Iterator[str]:
    seen = np.isfinite(digest.protein_quantities)
    filled = np.flatnonzero(seen.sum(axis=1) >= max(FILLED * seen.sum(axis=1).max(), 1))
    common = seen[filled].mean(axis=0) >= SEEN_IN if len(filled) >= 3 else np.zeros(0, bool)
    if common.sum() < FEWEST_PROTEINS:
        return
    logs = np.log2(digest.protein_quantities[filled][:, common]).astype(np.float64)
    names, conditions, batches = (
        [digest.runs[at].get(key, "") for at in filled] for key in ("run", "condition", "batch")
    )
    note = f"Of {common.sum():,} proteins seen in most runs, on a log scale."
    yield card("Principal components", _components(logs, names, conditions, digest.colours), note)
    if len(set(batches)) > 1:
        # From the palette's other end, so that a batch is not taken for a condition.
        colours = {name: colour(-1 - number) for number, name in enumerate(dict.fromkeys(batches))}
        yield card("The same, by batch", _components(logs, names, batches, colours), "Batches should mix.")
    yield _map(logs, names)
