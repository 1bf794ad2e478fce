"""How each run's times, mobilities and masses are carried to those of one reference run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.models.mass_error import Calibration, calibrate
from unbraid.runtime.kernels import Array
from unbraid.statistics.curves import Curve, fit_curve
from unbraid.statistics.fdr import confident_targets
from unbraid.statistics.robust import robust_spread
from unbraid.tables.candidates import CANDIDATES
from unbraid.tables.columns import joined, numbers
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import Metadata, open_table, read_rows, reading
from unbraid.tables.store import Lane, RunStore

FEWEST_SHARED = 25  # confident precursors that fix a run's curves (empirical)
# Neighbouring fractions share about a tenth of their precursors, and joining them would add only background.
LEAST_SHARED_SHARE = 0.3
SAME_WINDOW = 0.1  # share of its width by which a window's bounds may differ, as calibration moves those in mobility
MOBILITY_KNOTS = 6  # mobility drifts slowly


class Landmarks(NamedTuple):
    """A run's confident precursors, and the mass errors that they show."""

    precursor: pa.Array
    time: Array
    mobility: Array
    precursor_calibration: Calibration
    fragment_calibration: Calibration


class MassError(NamedTuple):
    """In ppm."""

    by_mz: Curve
    by_time: Curve


class Alignment(NamedTuple):
    time: Curve  # from the reference's seconds to the run's
    mobility: Curve  # from the run's seconds to the factor that gives the reference's 1/K0
    precursor_error: MassError
    fragment_error: MassError

    def as_metadata(self) -> list[Any]:
        curves = self.time, self.mobility, *self.precursor_error, *self.fragment_error
        return [[curve.knots.tolist(), curve.values.tolist(), curve.slope] for curve in curves]

    @classmethod
    def from_metadata(cls, stored: Sequence[Any]) -> "Alignment":
        time, mobility, *errors = (Curve(np.array(knots), np.array(values), slope) for knots, values, slope in stored)
        return cls(time, mobility, MassError(*errors[:2]), MassError(*errors[2:]))


def read_anchors(candidates: Path, run: str) -> Landmarks:
    """By the search alone, among the unshifted matches."""
    file, searched = open_table(candidates, CANDIDATES)
    with file, reading(candidates, CANDIDATES):
        if "calibration" in searched:
            raise InputError(candidates, "these candidates are already refined", "Give the output of open-search")
        if searched["run"] != run:
            cause = f"these are the candidates of '{searched['run']}', and the store beside them is that of '{run}'"
            raise InputError(candidates, cause, "Give the candidates in the order of the run stores")
        names = ["minus_log_expect", "decoy", "log_rank", "is_shifted", "is_window_wide"]
        score, decoy, log_rank, shifted, wide = map(numbers, file.read(names, use_threads=False).columns)
        wanted = np.zeros(len(score), bool)
        for kind in (0, 1):  # window-wide scores have their own scale
            best = np.flatnonzero((log_rank == 0) & (shifted == 0) & (wide == kind))
            wanted[best[confident_targets(score[best], decoy[best])]] = True
        table = read_rows(file, wanted)
    table = table.take(best_rows(group_numbers(table, ["modified_sequence", "charge"]), score[wanted]))
    time, mobility = (numbers(table[name]).astype(np.float64) for name in ("time", "mobility"))
    return Landmarks(joined(table["modified_sequence"], table["charge"]), time, mobility, *calibrate(table))


def _same_lane(one: Lane, other: Lane) -> bool:
    def close(low: float, high: float, other_low: float, other_high: float) -> bool:
        return max(abs(low - other_low), abs(high - other_high)) <= SAME_WINDOW * (high - low)

    return (
        (one.kind, one.faims) == (other.kind, other.faims)
        and close(one.low, one.high, other.low, other.high)
        and close(one.mobility_low, one.mobility_high, other.mobility_low, other.mobility_high)
    )


def partner_lanes(reference: RunStore, store: RunStore) -> list[int]:
    """The run's lane for each of the reference's; none if their windows differ. Lanes are numbered as they are met."""
    if len(store.lanes) != len(reference.lanes):
        return []

    def in_order(lanes: Sequence[Lane]) -> list[int]:
        keys = [(lane.kind, lane.faims, round(lane.low + lane.high), lane.mobility_low) for lane in lanes]
        return sorted(range(len(lanes)), key=keys.__getitem__)

    partner = dict(zip(in_order(reference.lanes), in_order(store.lanes), strict=True))
    same = all(_same_lane(reference.lanes[own], store.lanes[other]) for own, other in partner.items())
    return [partner[lane] for lane in range(len(partner))] if same else []


def _shared(reference: Landmarks, own: Landmarks) -> tuple[Array, Array]:
    """The rows of the precursors that both hold, in each."""
    place = pc.index_in(own.precursor, reference.precursor)
    return numbers(place.drop_null()), np.flatnonzero(numbers(place.is_valid()))


def hindrance(reference: tuple[RunStore, Landmarks], run: tuple[RunStore, Landmarks]) -> str:
    """Why a run cannot be joined to the reference; empty if it can."""
    reference_store, reference_anchors = reference
    store, anchors = run
    if not store.lanes_of("dia"):
        return "it is no DIA run"
    if not partner_lanes(reference_store, store):
        return f"its windows are not those of {reference_store.run}"
    shared = len(_shared(reference_anchors, anchors)[0])
    if shared < max(FEWEST_SHARED, LEAST_SHARED_SHARE * min(len(anchors.time), len(reference_anchors.time))):
        return f"it shares only {shared} of its {len(anchors.time)} clear precursors with {reference_store.run}"
    return ""


def _mass_error(calibration: Calibration) -> MassError:
    by_mz = calibration.by_mz.mean(axis=0)
    by_time = calibration.by_time.mean(axis=0)
    return MassError(Curve(calibration.mz_knots, by_mz, 0.0), Curve(calibration.time_knots, by_time, 0.0))


def align(reference: Landmarks, own: Landmarks) -> tuple[Alignment, Metadata]:
    """Also returns how many precursors the fit rests on, and how far their times scatter around it."""
    there, here = _shared(reference, own)
    time = fit_curve(reference.time[there], own.time[here])
    time = time._replace(values=np.maximum.accumulate(time.values))
    ratio = np.divide(reference.mobility[there], own.mobility[here], np.ones(len(here)), where=own.mobility[here] > 0)
    mobility = fit_curve(own.time[here], ratio, extend=False, most_knots=MOBILITY_KNOTS)
    left = own.time[here] - time(reference.time[there])
    summary = {"shared": len(here), "scatter_seconds": round(robust_spread(np.append(left, -left))[1], 3)}
    summary["shift_seconds"] = round(float(np.median(own.time[here] - reference.time[there])), 3)
    errors = _mass_error(own.precursor_calibration), _mass_error(own.fragment_calibration)
    return Alignment(time, mobility, *errors), summary
