"""What a run's reader has found that limits its analysis. `convert` stores it, and `inspect` shows it."""

from unbraid.formats.runs.manners import ELECTRON_ACTIVATIONS, ION_TRAP, WITH_COLLISIONS
from unbraid.formats.runs.source import Source

MOST = 0.5  # of the scans of a level


def trap_levels(source: Source) -> list[int]:
    """The MS levels that an ion trap recorded."""
    return [level for level in (1, 2) if source.manners[level, ION_TRAP] > MOST * source.levels[level]]


def analyser(source: Source) -> str | None:
    levels = trap_levels(source)
    return f"{ION_TRAP} for {' and '.join(f'MS{level}' for level in levels)}" if levels else None


def _activations(source: Source) -> dict[str, float]:
    """Each one's share of the MS2 scans."""
    counts = {name: source.manners[2, name] for name in ELECTRON_ACTIVATIONS}
    return {name: count / source.levels[2] for name, count in counts.items() if count}


def activation(source: Source) -> str | None:
    return ", ".join(f"{name} in {share:.0%} of MS2" for name, share in _activations(source).items()) or None


def lacks_b_and_y(source: Source) -> bool:
    return sum(share for name, share in _activations(source).items() if name not in WITH_COLLISIONS) > MOST


def run_warnings(source: Source) -> list[str]:
    warnings = list(source.warnings)
    if activations := _activations(source):
        if activations.keys() <= set(WITH_COLLISIONS):
            effect = "Fewer peptides are found than the run holds"
        else:
            effect = "Little or nothing is found in those scans"
        warnings.append(
            f"It was fragmented with electrons ({activation(source)}), which give c and z ions, and only b and y ions "
            f"are scored. {effect}. Search it with a tool that scores c and z ions."
        )
    return warnings
