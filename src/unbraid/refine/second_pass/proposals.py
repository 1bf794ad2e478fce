"""Running the second pass over lanes and slices, and turning its best precursors into candidates."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.next_window import NARROW
from unbraid.evidence.place import plausible
from unbraid.models.predictors import Predictors
from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.digest import sequence_keys
from unbraid.peptides.forms import Picks
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.second_pass.precursors import Precursors, precursors_between, with_network_retention
from unbraid.refine.second_pass.rough_models import RoughModels
from unbraid.refine.second_pass.scan import SIGHTING, Lane, eluting_by_column, scan_precursors
from unbraid.refine.second_pass.screen import Screen, rough_scores
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.refine.second_pass.votes import Grid, make_votes
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import side_by_side
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.features import FeatureFile
from unbraid.tables.groups import group_numbers

# Budgets of time. Narrow windows give such clean spectra that the search leaves far less to find for each match.
PROPOSALS_PER_MATCH, NARROW_SHARE, FEWEST_PROPOSALS = 36, 0.7, 200
TIMED, SCANNED = 7.0, 2.5  # precursors that the first and the second screen pass for each proposal
SCANNING_FACTOR = 2  # on those two, as the screens know nothing of the centres that a scanning quadrupole gives
SEARCHED_PER_MATCH, FEWEST_SEARCHED = 8, 10_000
SAME_PLACE = 1.5  # deviations of time
PROPOSAL = np.dtype([*((name, "f8" if name == "shift" else "i8") for name in Picks._fields), *SIGHTING.descr])


@dataclass(frozen=True)
class Proposer:
    index: PeptideIndex
    features: FeatureFile
    measurer: Measurer
    predictors: Predictors
    confident: pa.Table
    sought: list[SoughtForms]  # the database, then any forms derived from identified peptides
    charges: list[int]
    rough: RoughModels

    def matches_between(self, begin: float, end: float, low: float = 0.0, high: float = np.inf) -> int:
        """The clear matches in a stretch of time and of m/z, which set how many candidates are worth measuring."""
        mz, time = (self.confident[name].to_numpy() for name in ("theoretical_mz", "time"))
        return int(np.count_nonzero((mz >= low) & (mz < high) & (time >= begin) & (time <= end)))

    def _best_of(
        self, sought: SoughtForms, window: tuple[float, float, float], lane: Lane, screen: Screen, wanted: int
    ) -> Array:
        """Each look at the precursors costs more than the one before, and is given fewer of them."""
        index, predictors, rough, spread = self.index, self.predictors, self.rough, self.predictors.gradient.spread
        screened = wanted * SCANNING_FACTOR if self.measurer.store.scanning else wanted
        precursors = precursors_between(index, sought, window, self.charges, predictors, rough.retention)
        scores = rough_scores(index, sought, precursors, rough, (spread, rough.retention_spread), screen)
        precursors = precursors.take(_highest(scores, int(TIMED * screened)))
        precursors = with_network_retention(index, sought, precursors, predictors)
        scores = rough_scores(index, sought, precursors, rough, (spread, 0.0), screen)
        precursors = precursors.take(_highest(scores, int(SCANNED * screened)))
        found = scan_precursors(index, sought, precursors, predictors, lane)
        best = _highest(np.where(found["score"] > 0, found["score"], -np.inf), wanted)
        return _proposals(sought, precursors.take(best), found[best])

    def _scan_lane(self, number: int, begin: float, end: float) -> Array | None:
        """The best precursors of a lane, as records of PROPOSAL."""
        measurer, lane = self.measurer, self.measurer.store.lanes[number]
        fragments = self.features.fragments(number, begin, end, chromatograms=False)
        if fragments.num_rows == 0:
            return None
        usual_shape = measurer.shape._replace(seconds=float(np.median(measurer.widths.seconds)))
        grid = Grid.over(numbers(fragments["time"]), numbers(fragments["mobility"]), usual_shape)
        mz, faims = (measurer.precursors[name].to_numpy() for name in ("mz", "faims"))
        inside = measurer.precursors.filter(
            (mz > lane.low - 1) & (mz < lane.high + 1) & (faims == np.float32(lane.faims))
        )
        votes = (
            make_votes(
                fragments,
                grid,
                measurer.fragment_calibration,
                max(1.6 * measurer.fragment_calibration.spread, 0.7 * measurer.shape.ms2_ppm, 3.0),
            ),
            make_votes(
                inside, grid, measurer.precursor_calibration, max(2 * measurer.precursor_calibration.spread, 3.0)
            ),
        )
        wanted = FEWEST_PROPOSALS + PROPOSALS_PER_MATCH * self.matches_between(begin, end, lane.low, lane.high)
        voters = Lane(grid, eluting_by_column(self.predictors.gradient, grid), *votes)
        is_narrow, screen = lane.high - lane.low <= NARROW, Screen.of(voters)
        wanted = int(NARROW_SHARE * wanted) if is_narrow else wanted
        # A narrow window holds most of the ions of a precursor that lies just under it.
        window = lane.low, lane.high, ISOTOPE_SPACING * is_narrow
        best = [
            self._best_of(sought, window, voters, screen, wanted // 2 if derived else wanted)
            for derived, sought in enumerate(self.sought)
        ]
        proposals = np.concatenate(best)
        return proposals[np.lexsort([proposals[name] for name in PROPOSAL.names or ()])]

    def _lane_candidates(self, number: int, begin: float, end: float, schema: pa.Schema) -> pa.Table:
        if (proposals := self._scan_lane(number, begin, end)) is None:
            return schema.empty_table()
        picks, lane = Picks._make(proposals[name].copy() for name in Picks._fields), self.measurer.store.lanes[number]
        count = len(proposals)
        columns = form_columns(self.index, picks, spell_out(self.index, picks)) | {
            "time": proposals["time"].copy(),
            "mobility": proposals["mobility"].copy(),
            "faims": np.full(count, lane.faims, np.float32),
            "precursor_mz": np.full(count, np.nan),
            "window_low": np.full(count, lane.low),
            "window_high": np.full(count, lane.high),
            "feature": np.full(count, -1),
        }
        return pa.table({name: columns.get(name, np.zeros(count, np.int8)) for name in schema.names}).cast(schema)

    @cached_property
    def _derived_keys(self) -> Array:
        letters = self.index.proteome.letters
        keys = [sequence_keys(letters, own.forms.position, own.forms.length, False) for own in self.sought[1:]]
        return np.unique(np.concatenate([np.empty(0, np.int64), *keys]))

    def _with_parents(self, candidates: pa.Table) -> pa.Table:
        """Flag the shifted and ragged candidates that derive from an identified peptide, however they were found."""
        derived = (numbers(candidates["is_shifted"]) > 0) | (numbers(candidates["is_ragged"]) > 0)
        found = derived & np.isin(numbers(candidates["pair"]), self._derived_keys)
        return with_columns(candidates, {"parent_found": np.maximum(numbers(candidates["parent_found"]), found)})

    def with_proposals(self, searched: pa.Table, begin: float, end: float) -> pa.Table:
        """The search's plausible candidates and those of the second pass that it lacks. These have `spectrum` 0."""
        lanes, measurer = self.measurer.store.lanes_of("dia"), self.measurer
        wanted = FEWEST_SEARCHED + SEARCHED_PER_MATCH * self.matches_between(begin, end)
        searched, *parts = side_by_side(
            measurer.threads,
            partial(plausible, self.predictors, searched, wanted),
            *(partial(self._lane_candidates, lane, begin, end, searched.schema) for lane in lanes),
        )
        table = self._with_parents(pa.concat_tables([searched, *parts]))
        precursor, time = group_numbers(table, ["modified_sequence", "charge", "faims"]), numbers(table["time"])
        order = np.lexsort((time, precursor))
        apart = (np.diff(precursor[order], prepend=-1) != 0) | (
            np.diff(time[order], prepend=0) > SAME_PLACE * measurer.widths(time[order])
        )
        keep = np.arange(len(time)) < searched.num_rows
        keep[np.minimum.reduceat(order, np.flatnonzero(apart))] = True
        return table.filter(keep)


def _proposals(sought: SoughtForms, precursors: Precursors, found: Array) -> Array:
    form, decoy, proposals = precursors.form, precursors.decoy, np.empty(len(found), PROPOSAL)
    for name in ("position", "length", "flags", "mods"):
        proposals[name] = getattr(sought.forms, name)[form]
    for name in SIGHTING.names or ():
        proposals[name] = found[name]
    site, last = sought.site[form], proposals["length"] - 1
    proposals["site"] = np.where((decoy > 0) & (site > 0) & (site < last), last - site, site)
    proposals["decoy"], proposals["charge"], proposals["shift"] = decoy, precursors.charge, sought.shift[form]
    return proposals


def _highest(scores: Array, count: int) -> Array:
    """The rows above the score at which `count` are reached. Ties stand or fall together, so order plays no part."""
    floor = np.partition(scores, -count)[-count] if len(scores) > count else -np.inf
    return np.flatnonzero((scores >= floor) & (scores > -np.inf))
