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
    is_ion_trap: bool
    activations: list[str]  # such as etd, or hcd


def read_filter_line(text: str | None) -> FilterLine | None:
    if not (found := FILTER.search((text or "")[:1000])):
        return None
    polarity, mode, flags, reactions = found.groups()
    voltage = re.search(rf"\bcv=(-?{NUMBER})", flags)
    targets = [float(target) for target in dict.fromkeys(re.findall(rf"(?<!\S)({NUMBER})@", reactions))]
    return FilterLine(
        is_negative=polarity == "-",
        is_profile=mode == "p",
        is_dependent="d" in flags.split(),
        voltage=float(voltage[1]) if voltage else None,
        targets=targets,
        is_ion_trap="ITMS" in found.string[: found.end(1)],
        activations=re.findall("@([a-z]+)", reactions),
    )
