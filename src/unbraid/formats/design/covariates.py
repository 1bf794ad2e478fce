"""The samplesheet's other columns, as effects in the model."""

import difflib
import logging
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from unbraid.errors import InputError
from unbraid.formats.design.sheet_text import NO_VALUE

Cells = tuple[tuple[str, str], ...]
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?")
log = logging.getLogger(__name__)


def covariate_names(text: str) -> list[str]:
    names = (" ".join(name.lower().split()) for name in re.split("[,;]", text))
    return list(dict.fromkeys(name for name in names if name not in ("", "none")))


def _values(name: str, samples: Sequence[tuple[str, Cells]]) -> dict[str, str]:
    known = list(dict.fromkeys(column for _, cells in samples for column, _ in cells))
    if name not in known:
        close = difflib.get_close_matches(name, known, 1) or known
        remedy = f"Choose from {', '.join(close)}" if close else "Add it; batch and pair are in the model already"
        raise InputError("--covariates", f"the samplesheet has no column '{name}' of your own", remedy)
    values: dict[str, str] = {}
    for sample, cells in samples:
        given = [
            unicodedata.normalize("NFKC", cell).casefold().replace("\u2212", "-") for own, cell in cells if own == name
        ]
        if len(given) != 1:
            raise InputError("--covariates", f"the samplesheet has two columns '{name}'", "Keep one of the two")
        if given[0] in NO_VALUE:
            raise InputError("--covariates", f"sample '{sample}' has no {name}", "Fill it in, or exclude the sample")
        if values.setdefault(sample, given[0]) != given[0]:
            raise InputError("--covariates", f"the rows of sample '{sample}' differ in {name}", "Give them the same")
    return values


def _columns(name: str, values: dict[str, str]) -> NDArray[np.float64]:
    words = [sample for sample, value in values.items() if not NUMBER.fullmatch(value)]
    if not words:
        numbers = np.array([float(value.replace(",", ".")) for value in values.values()])
        return ((numbers - numbers.mean()) / (numbers.std() or 1))[:, None]
    if len(words) <= len(values) / 2:
        cause = f"the {name} of sample '{words[0]}' is '{values[words[0]]}', and that of most others a number"
        raise InputError("--covariates", cause, "Write a plain number, with no unit")
    levels, level = np.unique(list(values.values()), return_inverse=True)
    return np.eye(len(levels))[level, 1:]


def covariate_columns(text: str, samples: Sequence[tuple[str, Cells]]) -> NDArray[np.float64]:
    """A row for each distinct sample. A column of numbers is one effect, and one of words has a level for each."""
    count = len({sample for sample, _ in samples})
    names = covariate_names(text) if samples else []
    return np.hstack([np.empty((count, 0)), *(_columns(name, _values(name, samples)) for name in names)])


def log_unused(text: str, samples: Sequence[Cells]) -> None:
    columns = dict.fromkeys(column for cells in samples for column, _ in cells)
    if unused := [name for name in columns if name not in covariate_names(text)]:
        log.info("Samplesheet columns that are not used: %s. --covariates puts one in the model.", ", ".join(unused))
