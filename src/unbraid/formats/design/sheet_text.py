"""The text of a samplesheet of any kind, within its limits."""

import re
import unicodedata
from pathlib import Path

from unbraid.errors import beyond_limit
from unbraid.runtime.files import read_text

# Budgets, which docs/limits.md states.
MOST_BYTES = 2**25
MOST_LINES = 1_100_000  # a spreadsheet may save all of its 2^20 rows
LONGEST_LINE = 2**17
RIGHT_FILE = "Check that it is the right file"
NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "null", "-", "?")


def sheet_text(path: Path) -> str:
    text = re.sub("[\ufeff\u200b\x1a]", "", read_text(path, MOST_BYTES))
    if text.count("\n") > MOST_LINES:
        raise beyond_limit(path, "the number of its lines", f"{MOST_LINES:,}", RIGHT_FILE)
    if max(map(len, text.split("\n"))) > LONGEST_LINE:
        raise beyond_limit(path, "the length of a line", f"{LONGEST_LINE:,} characters", RIGHT_FILE)
    return text


def unicode_key(label: str) -> str:
    """Equal for labels that differ only in Unicode form, as an é in one character or two, or a µ and a Greek mu."""
    return unicodedata.normalize("NFKC", label)
