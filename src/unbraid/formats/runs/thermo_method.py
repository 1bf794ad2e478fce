"""Isolation as the instrument method states it, for what a scan's own headers leave open.

The method is UTF-16 text before the first scan. The lines that count are those that ProteoWizard reads.
"""

import re
from typing import NamedTuple

from unbraid.formats.runs.thermo_layout import Cursor, RunHeader

SEARCHED_BYTES = 2**24  # a budget
NUMBER = r"(\d{1,4}(?:\.\d{1,9})?)"
WIDTH = re.compile(rf"(?<!MS[3-9] )Isolation Width:\s{{1,40}}{NUMBER}|\bIsoW\s{{1,9}}{NUMBER}")
REPORTED_MASS = re.compile(r"Reported Mass =\s{0,9}(Original|Offset) Mass")
PRINTED = re.compile(rb"(?:[\t\n\r -~]\0){16,}")


class Method(NamedTuple):
    widths: set[float]  # of MS2, in Th
    reported_masses: set[str]  # Original, or Offset where a scan's target has its isolation offset in it


def read_method(cursor: Cursor, run: RunHeader) -> Method:
    data = cursor.at(0).take(min(run.packets_at, SEARCHED_BYTES, cursor.size))
    text = b"\n\0".join(PRINTED.findall(data)).decode("utf-16-le")
    return Method({float("".join(found)) for found in WIDTH.findall(text)}, set(REPORTED_MASS.findall(text)))
