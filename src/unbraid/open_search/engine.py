"""Taking a batch of queries through every slice of the index."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.chemistry.modifications import common_offsets, parse_offsets
from unbraid.open_search.closed import search_closed, windows_of
from unbraid.open_search.fragment_index import FORMS_PER_PAGE, Page, Shifts, index_page, score_shortlist, shortlist_page
from unbraid.open_search.ranking import Ranking
from unbraid.open_search.scoring import Limits, Queries
from unbraid.peptides.index import Forms, PeptideIndex
from unbraid.runtime.resources import map_in_order
from unbraid.settings import SearchSettings

QUERIES_PER_TASK, CLOSED_PER_TASK, PAGES_AT_ONCE, SHORTLIST = 500, 150, 16, 48


@dataclass(frozen=True)
class Tolerances:
    """Centres and half widths of the search windows, in ppm."""

    precursor_offset: float
    precursor: float
    fragment_offset: float
    fragment: float


def _shortlist_pages(pages: list[Page], limits: Limits, shifts: Shifts, queries: Queries, shortlist: Ranking) -> None:
    for page in pages:
        shortlist_page(page, limits, shifts, queries, shortlist)


@dataclass(frozen=True)
class Engine:
    index: PeptideIndex
    settings: SearchSettings
    threads: int | None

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

    def _in_parallel(self, work: Callable[..., None], queries: Queries, *rankings: Ranking) -> None:
        def task(first: int) -> None:
            end = first + QUERIES_PER_TASK
            work(queries.rows(first, end), *(ranking.rows(first, end) for ranking in rankings))

        for _ in map_in_order(task, range(0, len(queries.charge), QUERIES_PER_TASK), self.threads):
            pass

    def closed(self, queries: Queries, tolerances: Tolerances, keep: int) -> Ranking:
        """The best unshifted candidates of the queries that have a precursor."""
        ranking, limits, index = Ranking.empty(len(queries.charge), keep), self._limits(tolerances), self.index
        # A query belongs to one task, so no two threads rank for it; and a task's queries share their forms.
        mass = (queries.precursor_mz - PROTON) * queries.charge.clip(1)
        order = np.lexsort((mass, queries.charge == 0, np.isnan(mass)))[: np.count_nonzero(~np.isnan(mass))]
        tasks = [windows_of(queries, rows, limits) for rows in np.array_split(order, 1 + len(order) // CLOSED_PER_TASK)]
        for forms in index.slices():
            work = partial(search_closed, index.proteome.letters, index.chemistry, forms, limits, queries, ranking)
            list(map_in_order(work, tasks, self.threads))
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
        count, limits, shifts = len(queries.charge), self._limits(tolerances), shifts or self.shifts
        ranking, wide = Ranking.empty(count, keep), np.isnan(queries.precursor_mz)
        mass = (queries.precursor_mz * queries.charge)[~wide & (queries.charge > 0) & (len(shifts.low) > 0)]
        lows = np.append(queries.window_low[wide] * limits.lowest_charge, mass - shifts.high.max(initial=0))
        highs = np.append(queries.window_high[wide] * limits.highest_charge, mass - shifts.low.min(initial=0))
        if len(lows) == 0:
            return ranking
        # Neighbours in this order reach the same pages, which then stay in the cache.
        rows = np.flatnonzero(wide | ((queries.charge > 0) & (queries.precursor_mz > 0) & (len(shifts.low) > 0)))
        place = np.where(wide, -queries.window_low, queries.precursor_mz * queries.charge)
        rows = rows[np.argsort(place[rows], kind="stable")]
        queries, database = queries.take(rows), (self.index.proteome.letters, self.index.chemistry)
        shortlist, scored = Ranking.empty(len(rows), max(SHORTLIST, keep)), Ranking.empty(len(rows), keep)
        for forms in [among] if among else self.index.slices():
            first, end = np.searchsorted(forms.mass, [lows.min() - 10, highs.max() + 1])
            parts = [
                Forms(*(c[at : min(at + FORMS_PER_PAGE, end)] for c in forms))
                for at in range(first, end, FORMS_PER_PAGE)
            ]
            for at in range(0, len(parts), PAGES_AT_ONCE):
                pages = list(map_in_order(partial(index_page, *database), parts[at : at + PAGES_AT_ONCE], self.threads))
                self._in_parallel(partial(_shortlist_pages, pages, limits, shifts), queries, shortlist)
        self._in_parallel(partial(score_shortlist, *database, limits), queries, shortlist, scored)
        for column, values in zip(ranking, scored, strict=True):
            column[rows] = values
        return ranking
