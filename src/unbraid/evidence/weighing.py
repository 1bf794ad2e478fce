"""The one path on which candidates are weighed, whether a search proposed them or a library did.

    weigh    each stretch alone, by the run's frozen model; the result is set aside on disk
    settle   each stretch with the rivals just outside it: who owns which peak, and what is left to each

Between the two, a caller may learn from all stretches. Neither step learns anything, so the cut changes nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from unbraid.evidence.bin_profiles import bin_evidence
from unbraid.evidence.features import Evidence
from unbraid.evidence.ion_sums import ion_evidence
from unbraid.evidence.ions import TIME_REACH
from unbraid.evidence.mass_support import span_evidence
from unbraid.evidence.measuring import Measured, Measurer
from unbraid.evidence.ownership import Ownership, share_out
from unbraid.evidence.relatives import IonOdds, leads_of
from unbraid.evidence.rivals import FLANKS, Rivals
from unbraid.models.sequences import Sequences
from unbraid.raw.views import most_blocks
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Parcel, Shared, pack
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order
from unbraid.tables.columns import numbers

Result = TypeVar("Result")
CANDIDATES_PER_STRETCH = 12_000  # a budget, which yields to the margins
MOST_CANDIDATES = 200_000  # a budget, which does not
BYTES_PER_CANDIDATE = 6000  # measured, while it is weighed or settled


class Stretch(NamedTuple):
    number: int
    begin: float
    end: float
    candidates: int  # about

    def holds(self, time: Array, margin: float = 0.0) -> Array:
        return (time >= self.begin - margin) & (time < self.end + margin)


def stretches_of(time: Array, margin: float, per_stretch: int | None = None) -> list[Stretch]:
    """Cut all time so that the stretches hold about equally many of these. `margin` is read around each."""
    time = np.sort(time)
    wanted = -(-len(time) // (per_stretch or CANDIDATES_PER_STRETCH))
    seconds = time[-1] - time[0] if len(time) else 0.0
    count = max(min(wanted, most_blocks(seconds, margin)), -(-len(time) // MOST_CANDIDATES), 1)
    edges = [-np.inf, *np.unique(time[len(time) * np.arange(1, count) // count]).tolist(), np.inf]
    return [Stretch(number, *span, len(time) // count) for number, span in enumerate(pairwise(edges))]


class Weighed(NamedTuple):
    """Candidates with what the raw points say of them, before any peak has an owner."""

    table: pa.Table
    measured: Measured
    evidence: Evidence

    @property
    def time(self) -> Array:
        return numbers(self.table["time"])

    def take(self, rows: Array) -> "Weighed":
        evidence = {name: values[rows] for name, values in self.evidence.items()}
        return Weighed(self.table.take(rows), self.measured.take(rows), evidence)

    @staticmethod
    def joined(parts: Sequence["Weighed"]) -> "Weighed":
        if len(parts) == 1:
            return parts[0]
        evidence = {name: np.concatenate([part.evidence[name] for part in parts]) for name in parts[0].evidence}
        table = pa.concat_tables(part.table for part in parts).combine_chunks()
        return Weighed(table, Measured.joined([part.measured for part in parts]), evidence)


def summed_evidence(measurer: Measurer, measured: Measured, sequences: Sequences, shared: Array) -> Evidence:
    """What a candidate's ions add up to, without those that are `shared` with a stronger one."""
    ions, weights, _ = measured
    evidence = ion_evidence(ions, weights, shared, sequences.lengths) | span_evidence(ions, weights, shared, sequences)
    return evidence | (bin_evidence(ions, weights, shared) if measurer.store.scanning else {})


class Standing(NamedTuple):
    """How candidates stand to each other. All but the first two are as in `Rivals`."""

    order: Array  # those that take part, the strongest first
    odds: IonOdds
    may_own: Array
    competition: Array
    peptidoform: Array
    peptide: Array
    shifted: Array
    misplacement: Array
    is_certain: Array
    precursor: Array
    modifications: Array


def _rivals(measurer: Measurer, table: pa.Table, measured: Measured, standing: Standing) -> Rivals:
    time = numbers(table["time"])
    return Rivals(
        time=time,
        mobility=numbers(table["mobility"]),
        mz=numbers(table["theoretical_mz"]),
        charge=numbers(table["charge"]),
        window_low=measured.windows[0],
        window_high=measured.windows[1],
        is_isolation_sharp=measurer.is_isolation_sharp,
        seconds=measurer.widths.at(time),
        **{name: values for name, values in standing._asdict().items() if name in Rivals._fields},
    )


def share_peaks(
    measurer: Measurer,
    table: pa.Table,
    measured: Measured,
    sequences: Sequences,
    standing: Standing,
    most_shared: float,
) -> Ownership:
    """Give each peak to the strongest candidate that claims it. The candidates are in order of time."""
    rivals = _rivals(measurer, table, measured, standing)
    limits = measurer.shape, 1e-6 * measurer.fragment_ppm, most_shared
    return share_out(rivals, sequences, measured.ions, measured.weights, standing.odds, standing.order, *limits)


def leads_in_pairs(
    measurer: Measurer, table: pa.Table, measured: Measured, standing: Standing, rows: Array, others: Array
) -> Array:
    """By how much each of some candidates leads another, as relatives are compared."""
    rivals = _rivals(measurer, table, measured, standing)
    return leads_of(rivals, measured.ions, standing.odds, rows, others, 1e-6 * measurer.fragment_ppm)


def _set_aside(weigh: Callable[[Stretch], Weighed], scratch: Path, stretch: Stretch) -> Parcel[Weighed]:
    return pack(weigh(stretch), scratch)


def _more_set_aside(
    weigh: Callable[[Stretch], tuple[Weighed, Result]],
    replaced: Callable[[pa.Table], Array] | None,
    scratch: Path,
    part: tuple[Stretch, Parcel[Weighed]],
) -> tuple[Parcel[Weighed], Result]:
    stretch, known = part
    more, result = weigh(stretch)
    earlier = known.taken()
    both = Weighed.joined([earlier, more])
    rows = np.delete(np.arange(len(both.table)), np.flatnonzero(replaced(earlier.table)) if replaced else [])
    return pack(both.take(rows[np.argsort(both.time[rows], kind="stable")]), scratch), result


def _memory(stretch: Stretch) -> int:
    return SMALL_TASK_BYTES + BYTES_PER_CANDIDATE * stretch.candidates


@dataclass(frozen=True)
class WeighedRun(Shared):
    stretches: list[Stretch]
    parts: list[Parcel[Weighed]]
    margin: float  # seconds within which a rival of a rival lies
    description: str

    @staticmethod
    def of(
        measurer: Measurer, time: Array, weigh: Callable[[Stretch], Weighed], scratch: Path, stage: str
    ) -> "WeighedRun":
        """`time` has that of every candidate, and `weigh` gives those that a stretch holds."""
        widest = max(measurer.widths.seconds.max(), measurer.shape.seconds)
        stretches = stretches_of(time, TIME_REACH * measurer.shape.seconds)
        parts = in_order(partial(_set_aside, weigh, scratch), stretches, _memory)
        description = f"{measurer.store.run}: {stage}"
        return WeighedRun(stretches, list(track(parts, description, len(stretches))), 2 * FLANKS * widest, description)

    def extended(
        self,
        weigh: Callable[[Stretch], tuple[Weighed, Result]],
        scratch: Path,
        replaced: Callable[[pa.Table], Array] | None = None,
    ) -> tuple["WeighedRun", list[Result]]:
        """With further candidates for each stretch, and what else `weigh` returns. This run is used up.

        `replaced` gives a mask of the earlier candidates that go.
        """
        parts = list(zip(self.stretches, self.parts, strict=True))
        done = in_order(partial(_more_set_aside, weigh, replaced, scratch), parts, lambda part: _memory(part[0]))
        parcels, results = zip(*done, strict=True)
        return replace(self, parts=list(parcels)), list(results)

    def sample(self, chosen: Callable[[Array], Array]) -> Weighed:
        """The candidates whose times are `chosen`, from all along the run."""
        parts = (part.mapped() for part in self.parts)
        return Weighed.joined([part.take(np.flatnonzero(chosen(part.time))) for part in parts])

    def _settled(self, settle: Callable[[Weighed, Stretch], Result], stretch: Stretch) -> Result:
        parts = []
        for other, parcel in zip(self.stretches, self.parts, strict=True):
            if other.number == stretch.number:
                parts.append(parcel.mapped())
            elif other.end > stretch.begin - self.margin and other.begin < stretch.end + self.margin:
                part = parcel.mapped()
                parts.append(part.take(np.flatnonzero(stretch.holds(part.time, self.margin))))
        return settle(Weighed.joined(parts), stretch)

    def settled(self, settle: Callable[[Weighed, Stretch], Result]) -> Iterator[Result]:
        """`settle` gets a stretch's candidates among the rivals around it, and must return only its own."""
        return in_order(partial(WeighedRun._settled, self, settle), self.stretches, _memory)

    def discard(self) -> None:
        for part in self.parts:
            part.discard()
