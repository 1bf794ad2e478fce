"""The report's volcano plot with its table, and the profile of a protein over the samples. page.js draws them."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.report.browser import rounded
from unbraid.report.conditions import condition_colours, sample_conditions
from unbraid.report.page import card
from unbraid.report.svg import GREY
from unbraid.runtime.files import require_file

MOST_COMPARED = 100_000  # rows in the page; a budget of its size
MOST_CELLS = 1_000_000  # quantities; likewise
COMPARED = ("Protein.Group", "Genes", "Log2.Ratio", "P.Value", "Q.Value", "Only.In")
PROFILE = '<div class="profile"></div>'


def _lines(path: Path, first: str) -> Iterator[list[str]]:
    """The header, and then the rows, without the apostrophe that keeps a cell from being a formula."""
    require_file(path)
    with path.open(encoding="utf-8", errors="replace", newline="\n") as file:
        width = 0
        for line in file:
            cells = [
                cell[cell.lstrip("' ")[:1] in tuple('=+-@"') and cell[0] == "'" :] for cell in line[:-1].split("\t")
            ]
            if len(cells) != (width or len(cells)) or not (width or cells[0] == first):
                raise _not_ours(path)
            width = len(cells)
            yield cells
    if not width:
        raise _not_ours(path)


def _not_ours(path: Path) -> InputError:
    return InputError(path, "its rows do not have the expected columns", "Give the table that merge-quantities writes")


def read_comparisons(path: Path | None) -> list[dict[str, Any]]:
    """Each comparison's name and its rows of COMPARED, the surest changes first. One with no test comes last."""
    if not path:
        return []
    lines = _lines(path, "Comparison")
    found = dict[str, list[list[Any]]]()
    header = next(lines)
    try:
        places = [header.index(name) for name in COMPARED]
        for cells in lines:
            group, genes, *values, only = (cells[place] for place in places)
            found.setdefault(cells[0], []).append(
                [group, genes, *(float(text) if text else None for text in values), only]
            )
    except ValueError:
        raise _not_ours(path) from None
    tested_first = sorted(found.items(), key=lambda own: own[1][0][COMPARED.index("P.Value")] is None)
    return [{"name": name, "rows": rows[: MOST_COMPARED // len(found)]} for name, rows in tested_first]


def read_profiles(path: Path | None, design: Mapping[str, Any], comparisons: list[dict[str, Any]]) -> dict[str, Any]:
    """Protein quantities by sample, with the samples in order of condition. A large study keeps the surest changes."""
    if not path:
        return {"samples": [], "proteins": []}
    lines = _lines(path, "Protein.Group")
    samples = next(lines)[1:]
    conditions = sample_conditions(design, samples)
    colours = condition_colours(design)
    ranks = list(dict.fromkeys([*colours, *conditions]))
    order = np.argsort([ranks.index(name) for name in conditions], kind="stable")
    most = MOST_CELLS // max(len(samples), 1)
    wanted = {row[0] for own in comparisons for row in own["rows"][: most // (2 * len(comparisons))]}
    groups = []
    values = []
    spare = most - len(wanted)
    try:
        for group, *cells in lines:
            if group in wanted or (spare := spare - 1) >= 0:
                groups.append(group)
                values.append(np.array([cell or "nan" for cell in cells], float)[order])
    except ValueError:
        raise _not_ours(path) from None
    flat = rounded(np.concatenate([np.empty(0), *values]), 3)
    proteins = [[group, flat[at * len(samples) : (at + 1) * len(samples)]] for at, group in enumerate(groups)]
    listed = [[samples[at], conditions[at], colours.get(conditions[at], GREY)] for at in order]
    return {"samples": listed, "proteins": proteins}


def changes(comparisons: list[dict[str, Any]], has_profiles: bool) -> Iterator[str]:
    if comparisons:
        controls = '<div class="controls"><select aria-label="Comparison"></select><output></output></div>'
        note = "Coloured points have a q-value within 5%. Click a point or a row to choose its protein."
        yield card("Volcano plot", f'<div id="volcano">{controls}<div class="plot"></div></div>', note)
        note = "A protein that only one condition holds has no ratio, and comes last. comparisons.tsv has every row."
        yield card("Compared proteins", '<div id="compared" class="scroll short"></div>', note, 2 - has_profiles)
        yield profile_card(1) if has_profiles else ""


def profile_card(columns: int) -> str:
    return card("A protein over the samples", PROFILE, "Normalised quantities. A cross marks a missing one.", columns)
