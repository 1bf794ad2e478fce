"""Compiling the usual kernels side by side, before a first analysis would meet them one after another.

usual_kernels.jsonl lists those of the demo, with their arguments' types. `python assets/usual_kernels.py` writes it.
"""

import json
import logging
from pathlib import Path
from typing import Any

from numba.core.errors import NumbaError

from unbraid.runtime.signatures import named, typed
from unbraid.runtime.tasks import has_helpers, in_order

USUAL_KERNELS = Path(__file__).with_name("usual_kernels.jsonl")
COMPILER_BYTES = 300 * 2**20  # a budget
log = logging.getLogger(__name__)


def usual_kernels() -> list[tuple[str, list[Any]]]:
    """Names and signatures. Those with the most elaborate arguments take longest, and come first."""
    return [tuple(json.loads(line)) for line in sorted(USUAL_KERNELS.read_text().splitlines(), key=len, reverse=True)]


def _compile(listed: tuple[str, list[Any]]) -> None:
    name, signature = listed
    try:
        named(name).compile(tuple(map(typed, signature)))
    except (ImportError, AttributeError, TypeError, NumbaError):
        log.warning("%s has changed, and is compiled when it is needed. Run assets/usual_kernels.py.", name)


def compile_ahead() -> None:
    """Nothing is done on one core, or if the first of them is stored already or could not be."""
    kernels = usual_kernels() if has_helpers() else []
    if kernels and getattr(named(kernels[0][0]), "awaits_storing", False):
        list(in_order(_compile, kernels, COMPILER_BYTES))
