"""What the readers of run files share: the record of a file, and the making of a well-formed scan."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from unbraid.errors import InputError, beyond_limit
from unbraid.formats.runs.centroid import centroid, evenly_sampled
from unbraid.formats.runs.manners import ION_TRAP
from unbraid.runtime.kernels import Array
from unbraid.tables.scan import Scanning

MAX_CHARGE = 100
MAX_ARRAY_BYTES = 2**29  # of a decoded array or frame
# Shares of evenly spaced points. Among centroids, chance gives about 0.03.
SOMEWHAT_EVEN = 0.15
MOSTLY_EVEN = 0.5
FEWEST_PROFILE_POINTS = 50


class TooLarge(ValueError):
    def __init__(self) -> None:
        super().__init__(f"it expands beyond the limit of {MAX_ARRAY_BYTES >> 20} MB")


@dataclass
class Source:
    """A run file, and what its reader has learned about it so far."""

    path: Path
    format: str = ""
    instrument: str | None = None
    started: str = ""  # as a database of the run has it
    acquisition: str = ""  # dia or dda, where the format tells
    sliced: bool = False  # MS2 comes as whole diagonal frames
    scanning: Scanning | None = None  # where MS2 comes as the bins of a scanning quadrupole
    msx: bool = False  # whether any scan isolates several windows
    sums_bins: bool = False  # whether drift-time or SONAR bins are to be added up
    binned: bool = False  # whether it has such bins
    start: float = 0.0  # share of the run to pass over, for a quick look; a reader that cannot sets it back to 0
    unpacked: Path | None = None  # the folder that holds the content of an archive
    scan_count: int | None = None  # as the file declares it
    centroided: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    levels: Counter[int] = field(default_factory=Counter)  # of the spectra that were not skipped
    manners: Counter[tuple[int, str]] = field(default_factory=Counter)  # of those, by level and a name in manners.py
    warnings: list[str] = field(default_factory=list)  # of what could not be read
    _numbers: set[int] = field(default_factory=set)
    _highest_number: int = 0

    @property
    def folder(self) -> Path:
        return self.unpacked or self.path

    def afresh(self, start: float = 0.0) -> "Source":
        """The same file, for another reading."""
        return Source(self.path, self.format, sums_bins=self.sums_bins, start=start, unpacked=self.unpacked)

    def add_counts(self, part: "Source") -> None:
        """Those of a part of the file that was read on its own."""
        self.centroided += part.centroided
        self.skipped.update(part.skipped)
        self.levels.update(part.levels)
        self.manners.update(part.manners)

    def note_manner(self, level: int, in_ion_trap: bool, activation: str) -> None:
        """Of a spectrum that is not skipped."""
        if in_ion_trap:
            self.manners[level, ION_TRAP] += 1
        if activation:
            self.manners[level, activation] += 1

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def first_of(self, count: int) -> int:
        """Where to begin among `count` scans or frames."""
        return max(0, min(int(self.start * count), count - 1))

    def too_large(self, what: str, limit: str) -> InputError:
        return beyond_limit(self.path, what, limit, "Check that this is an undamaged run")

    def damaged(self, cause: str) -> InputError:
        return InputError(self.path, f"the file is cut off or damaged ({cause})", "Copy or convert it again")

    def unsupported(self, what: str) -> InputError:
        remedy = "Give a run in one of the forms that docs/inputs.md lists"
        return InputError(self.path, f"{what} is not supported", remedy)

    def meet_bins(self, *, is_sonar: bool) -> None:
        """Refuse a run with a dimension that cannot be used, unless it is to be summed away."""
        self.binned = True
        if not self.sums_bins:
            what = "SONAR data, with a scanning quadrupole" if is_sonar else "ion mobility as drift time, and not 1/K0"
            effect = "as an all-ion run" if is_sonar else "without mobility"
            raise InputError(self.path, f"it holds {what}", f"Give --sum-bins to analyse it {effect}")

    def unique_number(self, wanted: int | None) -> int:
        """The file's own number for a scan, or the next free one where that is absent or taken."""
        if wanted is None or wanted in self._numbers or not 0 <= wanted < 2**62:
            wanted = self._highest_number + 1
        self._numbers.add(wanted)
        self._highest_number = max(self._highest_number, wanted)
        return wanted

    def skips(self, level: int, negative: bool) -> bool:
        """Whether a spectrum is of no use for peptides; if so it is counted."""
        reason = "non_mass" if level < 1 else "ms3" if level > 2 else "negative" if negative else ""
        if reason:
            self.skipped[reason] += 1
        else:
            self.levels[level] += 1
        return bool(reason)

    def peaks(
        self, mz: Array, intensity: Array, mobility: Array | None = None, *, profile: bool | None = False
    ) -> tuple[Array, Array, Array | None]:
        """Arrays as a Scan holds them: centroided, float32, in rising m/z, and without empty or unreal peaks.

        `profile` is what the file says, or None if it says nothing. Files often say so of peaks that a converter has
        picked, and picking those again would merge neighbours. So the points must look like a profile too.
        """
        if len(mz) != len(intensity) or (mobility is not None and len(mobility) != len(mz)):
            raise ValueError("its arrays differ in length")
        if profile and mobility is not None:
            cause = "its spectra are marked as profiles, and have ion mobility"
            raise InputError(self.path, cause, "Give the .d folder, or convert it with peak picking on")
        if not (mz[1:] >= mz[:-1]).all():
            order = np.argsort(mz, kind="stable")
            mz = mz[order]
            intensity = intensity[order]
            mobility = None if mobility is None else mobility[order]
        with np.errstate(over="ignore", invalid="ignore"):
            if profile is not False and mobility is None and _looks_like_profile(mz, intensity, bool(profile)):
                mz, intensity = centroid(mz.astype(np.float64), intensity.astype(np.float64))
                self.centroided += 1
            mz = mz.astype(np.float32)
            intensity = intensity.astype(np.float32)
            real = (mz > 0) & (intensity > 0) & np.isfinite(mz + intensity)
        if mobility is not None:
            real &= np.isfinite(mobility)
            mobility = mobility[real].astype(np.float32)
        return (mz, intensity, mobility) if real.all() else (mz[real], intensity[real], mobility)


def _looks_like_profile(mz: Array, intensity: Array, declared: bool) -> bool:
    if declared:
        return bool((intensity == 0).any() or evenly_sampled(mz) > SOMEWHAT_EVEN)
    return len(mz) >= FEWEST_PROFILE_POINTS and evenly_sampled(mz) > MOSTLY_EVEN and bool((intensity == 0).any())


def finite(text: str | float) -> float:
    value = float(text)
    if not abs(value) < 1e30:
        raise ValueError(f"'{text}' is not a usable number")
    return value


def charge_of(text: str | None) -> int:
    """A charge written as 2 or 2+. It is 0 where there is none, or a choice of several."""
    try:
        charge = int(float((text or "").strip().strip("+")))
    except (ValueError, OverflowError):
        return 0
    return charge if 0 < charge <= MAX_CHARGE else 0
