"""Taking a batch of queries through every slice of the index."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.chemistry.modifications import common_offsets, parse_offsets
from unbraid.open_search.closed import search_closed, windows_of
from unbraid.open_search.fragment_index import FORMS_PER_PAGE, Shifts, index_page, score_shortlist, shortlist_page
from unbraid.open_search.ranking import Ranking, merge_into
from unbraid.open_search.scoring import Limits, Queries
from unbraid.peptides.index import Forms, PeptideIndex
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.tasks import in_order
from unbraid.settings import SearchSettings

SHORTLIST = 48  # this and the next four are budgets
CLOSED_AT_ONCE = 150
SCORED_PER_TASK = 1500
MOST_RANGES = 16  # of mass, each of which is a task
FEWEST_PAGES = 4  # of such a range
SHORTLIST_BYTES = 200 * 2**20  # measured, for a whole batch of queries


@dataclass(frozen=True)
class Tolerances:
    """Centres and half widths of the search windows, in ppm."""

    precursor_offset: float
    precursor: float
    fragment_offset: float
    fragment: float


@dataclass(frozen=True)
class _Search(Shared):
    """What the tasks of one search share."""

    index: PeptideIndex
    limits: Limits
    queries: Queries
    keep: int

    def closed(self, rows: Array) -> Ranking:
        """`rows` are in order of mass, so that neighbours share their forms."""
        queries = self.queries.take(rows)
        ranking = Ranking.empty(len(rows), self.keep)
        parts = np.array_split(np.arange(len(rows)), 1 + len(rows) // CLOSED_AT_ONCE)
        windows = [windows_of(queries, part, self.limits) for part in parts]
        for forms in self.index.slices():
            for own in windows:
                search_closed(
                    self.index.proteome.letters, self.index.chemistry, forms, self.limits, queries, ranking, own
                )
        return ranking

    def shortlisted(self, shifts: Shifts, among: Forms | None, masses: tuple[float, float]) -> tuple[Array, Ranking]:
        """The queries that reach a range of mass, and their shortlists of its forms."""
        shortlist = Ranking.empty(len(self.queries.charge), max(SHORTLIST, self.keep))
        for forms in [among] if among else self.index.slices():
            first, end = np.searchsorted(forms.mass, masses)
            for at in range(first, end, FORMS_PER_PAGE):
                own = Forms._make(column[at : min(at + FORMS_PER_PAGE, end)] for column in forms)
                page = index_page(self.index.proteome.letters, self.index.chemistry, own)
                shortlist_page(page, self.limits, shifts, self.queries, shortlist)
        rows = np.flatnonzero(shortlist.scored)
        return rows, Ranking._make(column[rows] for column in shortlist)

    def scored(self, part: tuple[int, Ranking]) -> Ranking:
        """`part` is a first query, and the shortlists from there on."""
        first, shortlist = part
        queries = self.queries.rows(first, first + len(shortlist.scored))
        ranking = Ranking.empty(len(shortlist.scored), self.keep)
        score_shortlist(self.index.proteome.letters, self.index.chemistry, self.limits, queries, shortlist, ranking)
        return ranking


def _mass_ranges(slices: Iterable[Forms], low: float, high: float) -> list[tuple[float, float]]:
    """From `low` to `high`, in ranges of about equally many forms."""
    firsts = np.concatenate([forms.mass[::FORMS_PER_PAGE] for forms in slices])
    firsts = firsts[(firsts > low) & (firsts < high)]
    step = max(-(-len(firsts) // MOST_RANGES), FEWEST_PAGES)
    return list(pairwise([low, *firsts[step::step].tolist(), high]))


@dataclass(frozen=True)
class Engine:
    index: PeptideIndex
    settings: SearchSettings

    @property
    def shifts(self) -> Shifts:
        settings = self.settings
        if settings.search == "open":
            return Shifts(np.array([settings.min_shift]), np.array([settings.max_shift]))
        offsets = np.array(parse_offsets(settings.offsets) if settings.search == "offset" else (), np.float64)
        return Shifts(offsets, offsets)

    @property
    def common_shifts(self) -> Shifts:
        """Those that an open search covers."""
        masses = np.sort(np.array(common_offsets(self.settings.min_shift, self.settings.max_shift), np.float64))
        return Shifts(masses, masses)

    def _limits(self, tolerances: Tolerances) -> Limits:
        settings = self.settings
        return Limits(
            1e-6 * tolerances.precursor,
            1e-6 * tolerances.fragment,
            settings.max_isotope_error,
            settings.min_matched_ions,
            settings.lowest_tried_charge,
            settings.highest_tried_charge,
        )

    def closed(self, queries: Queries, tolerances: Tolerances, keep: int) -> Ranking:
        """The best unshifted candidates of the queries that have a precursor."""
        ranking = Ranking.empty(len(queries.charge), keep)
        mass = (queries.precursor_mz - PROTON) * queries.charge.clip(1)
        order = np.lexsort((mass, queries.charge == 0, np.isnan(mass)))[: np.count_nonzero(~np.isnan(mass))]
        parts = np.array_split(order, min(1 + len(order) // CLOSED_AT_ONCE, MOST_RANGES))
        search = _Search(self.index, self._limits(tolerances), queries, keep)
        for rows, found in zip(parts, in_order(search.closed, parts), strict=True):
            ranking.put(rows, found)
        return ranking

    def indexed(
        self,
        queries: Queries,
        tolerances: Tolerances,
        keep: int,
        among: Forms | None = None,
        shifts: Shifts | None = None,
    ) -> Ranking:
        """The best candidates in the window of a query with no precursor, and the best shifted ones of the others."""
        count = len(queries.charge)
        limits = self._limits(tolerances)
        shifts = shifts or self.shifts
        ranking = Ranking.empty(count, keep)
        wide = np.isnan(queries.precursor_mz)
        mass = (queries.precursor_mz * queries.charge)[~wide & (queries.charge > 0) & (len(shifts.low) > 0)]
        lows = np.append(queries.window_low[wide] * limits.lowest_charge, mass - shifts.high.max(initial=0))
        highs = np.append(queries.window_high[wide] * limits.highest_charge, mass - shifts.low.min(initial=0))
        if len(lows) == 0:
            return ranking
        # Neighbours in this order reach the same pages, which then stay in the cache.
        rows = np.flatnonzero(wide | ((queries.charge > 0) & (queries.precursor_mz > 0) & (len(shifts.low) > 0)))
        place = np.where(wide, -queries.window_low, queries.precursor_mz * queries.charge)
        rows = rows[np.argsort(place[rows], kind="stable")]
        search = _Search(self.index, limits, queries.take(rows), keep)
        shortlist = Ranking.empty(len(rows), max(SHORTLIST, keep))
        ranges = _mass_ranges([among] if among else self.index.slices(), lows.min() - 10, highs.max() + 1)
        for reached, found in in_order(partial(search.shortlisted, shifts, among), ranges, SHORTLIST_BYTES):
            merge_into(shortlist, reached, found)
        parts = [
            (first, shortlist.rows(first, first + SCORED_PER_TASK)) for first in range(0, len(rows), SCORED_PER_TASK)
        ]
        for (first, _), found in zip(parts, in_order(search.scored, parts), strict=True):
            ranking.put(rows[first : first + SCORED_PER_TASK], found)
        return ranking
