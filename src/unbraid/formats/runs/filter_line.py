"""Thermo's one-line description of a scan, which converters pass on: FTMS + c NSI d Full ms2 574.33@hcd32.00 [..]."""

import re
from typing import NamedTuple

FILTER = re.compile(r"(?:^|\s)([+-]) ([cp]) (.*?)\bms[0-9]*\b([^\[]*)")
NUMBER = r"[0-9]{1,6}(?:\.[0-9]+)?"


class FilterLine(NamedTuple):
    is_negative: bool
    is_profile: bool  # as acquired; a converter may have picked the peaks since
    is_dependent: bool
    voltage: float | None  # of FAIMS
    targets: list[float]


def read_filter_line(text: str | None) -> FilterLine | None:
    if not (found := FILTER.search((text or "")[:1000])):
        return None
    polarity, mode, flags, reactions = found.groups()
    voltage = re.search(rf"\bcv=(-?{NUMBER})", flags)
    targets = [float(target) for target in dict.fromkeys(re.findall(rf"(?<!\S)({NUMBER})@", reactions))]
    return FilterLine(
        polarity == "-", mode == "p", "d" in flags.split(), float(voltage[1]) if voltage else None, targets
    )
