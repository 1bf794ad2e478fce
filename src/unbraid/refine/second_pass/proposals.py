"""Running the second pass over a run, with a task for each lane and few stretches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.next_window import has_narrow_windows
from unbraid.evidence.rivals import FLANKS
from unbraid.models.predictors import Predictors
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.second_pass.found import PROPOSAL, Found
from unbraid.refine.second_pass.hits import Grid, bin_features
from unbraid.refine.second_pass.precursors import Precursors, precursors_between, with_network_retention
from unbraid.refine.second_pass.rough_models import RoughModels
from unbraid.refine.second_pass.scan import BinnedLane, eluting_by_column, scan_precursors
from unbraid.refine.second_pass.screen import Screen, rough_scores
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import in_batches
from unbraid.tables.columns import numbers
from unbraid.tables.features import FeatureFile, features_between

# Budgets of time. Narrow windows give such clean spectra that the search leaves far less to find for each match.
PROPOSALS_PER_MATCH = 36
NARROW_SHARE = 0.7
FEWEST_PROPOSALS = 200
TIMED = 7.0  # precursors that the first screen passes for each proposal
SCANNED = 2.5  # and the second
# On those two, where the quadrupole moves. Its lanes are crowded, and the screens know neither the mobility nor the
# centre that tells their features apart.
MOVING_FACTOR = 2
STRETCHES_PER_TASK = 3  # which share one list of the lane's precursors
TASK_BYTES = 120 * 2**20  # measured on a human tryptic index


@dataclass(frozen=True)
class Proposer(Shared):
    index: PeptideIndex
    features: FeatureFile
    measurer: Measurer
    predictors: Predictors
    confident: pa.Table  # the m/z and the time of the clear matches, in order of time
    sought: SoughtForms
    charges: list[int]
    rough: RoughModels

    @cached_property
    def _is_narrow(self) -> bool:
        return has_narrow_windows(self.measurer.store)

    def _best_of(self, precursors: Precursors, binned: BinnedLane, wanted: int) -> Array:
        """Each look at the precursors costs more than the one before, and is given fewer of them."""
        index = self.index
        sought = self.sought
        screen = Screen.of(binned)
        predictors = self.predictors
        rough = self.rough
        spread = predictors.gradient.spread
        is_moving = self.measurer.store.scanning or not self.measurer.is_isolation_sharp
        screened = wanted * MOVING_FACTOR if is_moving else wanted
        scores = rough_scores(index, sought, precursors, rough, (spread, rough.retention_spread), screen)
        precursors = precursors.take(_highest(scores, int(TIMED * screened)))
        precursors = with_network_retention(index, sought, precursors, predictors)
        scores = rough_scores(index, sought, precursors, rough, (spread, 0.0), screen)
        precursors = precursors.take(_highest(scores, int(SCANNED * screened)))
        found = scan_precursors(index, sought, precursors, predictors, binned)
        best = _highest(np.where(found["score"] > 0, found["score"], -np.inf), wanted)
        return _proposals(sought, precursors.take(best), found[best])

    def _binned(self, number: int, begin: float, end: float) -> BinnedLane | None:
        measurer = self.measurer
        lane = measurer.store.lanes[number]
        fragments = self.features.fragments(number, begin, end, chromatograms=False)
        if fragments.num_rows == 0:
            return None
        usual_shape = measurer.shape._replace(seconds=float(np.median(measurer.widths.seconds)))
        grid = Grid.over(numbers(fragments["time"]), numbers(fragments["mobility"]), usual_shape)
        near = features_between(measurer.precursors, begin, end + usual_shape.seconds).drop_columns("chromatogram")
        mz = numbers(near["mz"])
        is_inside = (mz > lane.low - 1) & (mz < lane.high + 1) & (numbers(near["faims"]) == np.float32(lane.faims))
        fragment_ppm = max(1.6 * measurer.fragment_calibration.spread, 0.7 * measurer.shape.ms2_ppm, 3.0)
        precursor_ppm = max(2 * measurer.precursor_calibration.spread, 3.0)
        return BinnedLane(
            grid,
            eluting_by_column(self.predictors.gradient, grid),
            bin_features(fragments, grid, measurer.fragment_calibration, fragment_ppm),
            bin_features(near.filter(is_inside), grid, measurer.precursor_calibration, precursor_ppm),
        )

    def _wanted(self, number: int, begin: float, end: float) -> int:
        """The clear matches of a lane and a stretch tell how many more candidates are worth measuring."""
        lane = self.measurer.store.lanes[number]
        mz = numbers(features_between(self.confident, begin, end)["theoretical_mz"])
        wanted = FEWEST_PROPOSALS + PROPOSALS_PER_MATCH * np.count_nonzero((mz >= lane.low) & (mz < lane.high))
        return int(NARROW_SHARE * wanted if self._is_narrow else wanted)

    def _of_lane(self, task: tuple[int, list[tuple[float, float]]]) -> Array:
        """The best precursors of a lane in each of some stretches, as records of PROPOSAL."""
        number, stretches = task
        lane = self.measurer.store.lanes[number]
        margin = FLANKS * self.measurer.widths.seconds.max()
        # A narrow window holds most of the ions of a precursor that lies just under it.
        window = lane.low, lane.high, ISOTOPE_SPACING * self._is_narrow
        precursors = precursors_between(
            self.index, self.sought, window, self.charges, self.predictors, self.rough.retention
        )
        parts = [np.empty(0, PROPOSAL)]
        for begin, end in stretches:
            if (binned := self._binned(number, begin - margin, end + margin)) is None:
                continue
            best = self._best_of(precursors, binned, self._wanted(number, begin - margin, end + margin))
            time = best["time"].astype(np.float64)
            parts.append(best[(time >= begin) & (time < end)])
        proposals = np.concatenate(parts)
        proposals["faims"] = lane.faims
        proposals["window_low"] = lane.low
        proposals["window_high"] = lane.high
        return proposals[np.lexsort([proposals[name] for name in PROPOSAL.names or ()])]

    def search(self, stretches: list[tuple[float, float]]) -> Found:
        store = self.measurer.store
        spans = [
            stretches[first : first + STRETCHES_PER_TASK] for first in range(0, len(stretches), STRETCHES_PER_TASK)
        ]
        tasks = [(lane, span) for span in spans for lane in store.lanes_of("dia")]
        parts = track(in_batches(self._of_lane, tasks, TASK_BYTES), f"{store.run}: second pass", len(tasks))
        proposals = np.concatenate(list(parts))
        return Found(self.index, proposals[np.argsort(proposals["time"], kind="stable")])


def _proposals(sought: SoughtForms, precursors: Precursors, found: Array) -> Array:
    proposals = np.zeros(len(found), PROPOSAL)
    for name in ("position", "length", "flags", "mods"):
        proposals[name] = getattr(sought.forms, name)[precursors.form]
    for name in ("time", "mobility"):
        proposals[name] = found[name]
    proposals["decoy"] = precursors.decoy
    proposals["charge"] = precursors.charge
    return proposals


def _highest(scores: Array, count: int) -> Array:
    """The rows above the score at which `count` are reached. Ties stand or fall together, so order plays no part."""
    floor = np.partition(scores, -count)[-count] if len(scores) > count else -np.inf
    return np.flatnonzero((scores >= floor) & (scores > -np.inf))
