"""Reading precursors out of a run, a stretch of a lane at a time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from unbraid.evidence.assay_peaks import (
    AREA,
    FLANK,
    MEASURES,
    PPM,
    SCRATCH_ROWS,
    Sought,
    Widths,
    locate_peaks,
    measure_peaks,
)
from unbraid.models.mass_scale import UNCALIBRATED_PPM, MassScale
from unbraid.quantify.assays import Assays
from unbraid.quantify.evidence import ion_fits
from unbraid.raw.points import index_points
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import Task, cycle_seconds, plan_tasks, read_view, split_in_time
from unbraid.runtime.kernels import Array
from unbraid.runtime.progress import track
from unbraid.runtime.resources import map_in_order
from unbraid.tables.store import RunStore


class Places(NamedTuple):
    """Where precursors are expected."""

    time: Array
    reach: Array  # seconds on either side
    mobility: Array
    slack: Array  # deviation of the mobility, relative to it

    def take(self, rows: Array) -> "Places":
        return Places(*(column[rows] for column in self))


class Tolerances(NamedTuple):
    """How ions are read in m/z."""

    scale: MassScale
    ppm: float  # width of the weighting kernel
    anchored: Array  # the precursors that are known to be at their places


class Found(NamedTuple):
    sought: Array  # False where no lane holds the precursor
    time: Array
    mobility: Array
    measures: Array  # by precursor, ion and measure


def matched_filter(deviation: float) -> Array:
    """A Gaussian, `deviation` scans wide, less a wider one of the same area."""
    deviation = max(deviation, 0.5)
    offsets = np.arange(-np.ceil(4 * deviation), np.ceil(4 * deviation) + 1) / deviation
    narrow, wide = np.exp(-0.5 * offsets**2), np.exp(-0.5 * (offsets / 2.5) ** 2)
    return narrow - wide * narrow.sum() / wide.sum()


class Extractor(NamedTuple):
    store: RunStore
    shape: PeakShape
    threads: int | None

    def fragment_tasks(self, assays: Assays, places: Places) -> list[Task]:
        """With FAIMS, a precursor is read at each voltage."""
        where = assays.mz, assays.charge, places.time, places.mobility
        voltages = sorted({self.store.lanes[lane].faims for lane in self.store.lanes_of("dia")})
        if len(voltages) < 2:
            return plan_tasks(self.store, *where)
        return [task for volts in voltages for task in plan_tasks(self.store, *where, np.full(len(assays.mz), volts))]

    def isotope_tasks(self, places: Places, rows: Array) -> list[Task]:
        """With FAIMS, each voltage has an MS1 lane, and a precursor is read in all."""
        lanes = [lane for lane in self.store.lanes_of("ms1") if len(self.store.scans(lane, "time"))]
        return [task for lane in lanes for task in split_in_time(self.store, (lane,), rows, places.time)]

    def extract(
        self, tasks: Iterable[Task], assays: Assays, places: Places, tolerances: Tolerances, centrings: int
    ) -> Found:
        """Measure the rows that the tasks name. Of several measurements of a row, the strongest is kept."""

        def work(task: Task) -> tuple[Array, Sought, Array]:
            own, place = assays.take(task.rows), places.take(task.rows)
            margin = place.reach + (FLANK + 1) * self.shape.seconds
            peaks = read_view(self.store, task.lanes, (place.time - margin).min(), (place.time + margin).max())
            points, cycle = index_points(peaks, 3 * tolerances.ppm), cycle_seconds(peaks.time)
            widths = Widths(
                max(float(self.shape.seconds), 0.4 * cycle), cycle, float(self.shape.mobility), tolerances.ppm
            )
            is_ms1 = self.store.lanes[task.lanes[0]].kind == "ms1"
            scratch = np.zeros((own.ions.shape[1] + SCRATCH_ROWS, len(peaks.time)))

            def measured(
                own: Assays, place: Places, scale: MassScale, widths: Widths, centrings: int
            ) -> tuple[Sought, Array]:
                sought = Sought(own.mz * (not is_ms1), scale.applied(own.ions, place.time), own.shares, *place)
                if centrings:
                    locate_peaks(points, sought, widths, matched_filter(widths.seconds / cycle), scratch)
                measures = np.zeros((*own.ions.shape, MEASURES), np.float32)
                measure_peaks(points, sought, widths, centrings, scratch, measures)
                return sought, measures

            # Reading the points is the cost, so each stretch corrects the masses from its own anchors.
            scale, anchors = tolerances.scale, np.flatnonzero(tolerances.anchored[task.rows])
            known, at = own.take(anchors), place.take(anchors)
            for ppm in (max(UNCALIBRATED_PPM, tolerances.ppm), tolerances.ppm) if len(anchors) else ():
                seen = measured(known, at, scale, widths._replace(ppm=ppm), 0)[1]
                scale = scale.refitted(known.ions, at.time, seen[..., PPM], ion_fits(seen, ppm))
            return task.rows, *measured(own, place, scale, widths, centrings)

        measures = np.zeros((*assays.ions.shape, MEASURES), np.float32)
        found = Found(np.zeros(len(measures), bool), places.time.copy(), places.mobility.copy(), measures)
        tasks = list(tasks)
        for rows, sought, new in track(
            map_in_order(work, tasks, self.threads), f"{self.store.run}: quantify", len(tasks)
        ):
            better = ~found.sought[rows] | (new[:, 0, AREA] > measures[rows, 0, AREA])
            rows = rows[better]
            found.sought[rows], measures[rows] = True, new[better]
            found.time[rows], found.mobility[rows] = sought.time[better], sought.mobility[better]
        return found
