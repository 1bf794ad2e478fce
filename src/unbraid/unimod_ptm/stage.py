"""The unimod-ptm stage."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, fields
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.chemistry.modifications import parse_rules
from unbraid.chemistry.unimod import neutral_losses
from unbraid.errors import InputError
from unbraid.evidence.site_spectra import spectra_for
from unbraid.models.study_shifts import StudyShift, snapped
from unbraid.peptides.channels import by_channel
from unbraid.peptides.forms import tabulate
from unbraid.raw.shape import PeakShape
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.tasks import in_order, meanwhile, workers
from unbraid.settings import IndexSettings, PtmSettings
from unbraid.statistics.fdr import confident_targets
from unbraid.statistics.tempering import TEMPERINGS, calibrated_tempering, tempering_likelihood
from unbraid.tables.candidates import CANDIDATES, SITE_CURVES, with_placements
from unbraid.tables.columns import flat_column, list_column, numbers, with_columns
from unbraid.tables.features import FeatureFile
from unbraid.tables.groups import ranks_in_groups
from unbraid.tables.parquet import Metadata, gather_rows, open_table, reading
from unbraid.tables.row_groups import RowGroups
from unbraid.tables.splicing import write_in_tasks
from unbraid.tables.store import RunStore
from unbraid.unimod_ptm.catalogue import Entry, as_arrays, catalogue
from unbraid.unimod_ptm.labile import GROUP_COLUMNS, is_labile, named_groups
from unbraid.unimod_ptm.markers import marker_ions
from unbraid.unimod_ptm.placing import Modified, Placed, Tables, place_modifications
from unbraid.unimod_ptm.rewrite import modified_of, rewritten

# Budgets: candidates placed in any run, and more for each confident modified match; rows handled at once.
FEWEST_PLACED = 3000
PLACED_PER_MATCH = 8
PLACED_PER_COMPETITION = 3
CONFIDENT_FDR = 0.1  # loose, as the fixed score is weaker than the learned one will be
MOST_TEACHERS = 3000  # a budget
ROWS_PER_TASK = 500
ROWS_PER_STRETCH = 10_000
STRETCH_BYTES = 200 * 2**20  # measured
# The rest are empirical, set on simulated runs and checked on real slices.
LIKELY_NAME = 4.0  # a `shift_prior` that only common modifications reach
RECURRING = 3  # matches of other peptides
FIRM_SUPPORT = 0.35  # of the ion evidence, from ions that carry the shift
# How far a shift may be off, by the run's precursor errors.
REACH_DEVIATIONS = 4
REACH_FLOOR_PPM = 3.0
EXACT_REACH = 3e-4  # Da, for a shift whose mass is known; Unimod rounds its own
REFINE_ONLY = ["calibrated_shift", "is_derived", *GROUP_COLUMNS]
CHOOSING_COLUMNS = ["shift_popularity", "variable_mods", "mass_shift", "contest", "decoy"]
log = logging.getLogger(__name__)


def _is_derived(candidates: pa.Table) -> Array:
    """Their decoys have false masses, which no name fits. So nothing here may drop one, or change its evidence."""
    return (
        numbers(candidates["is_derived"])
        if "is_derived" in candidates.column_names
        else np.zeros(len(candidates), bool)
    )


def _worth_placing(candidates: pa.Table, score: Array) -> Array:
    """The rows of the search's best modified candidates, targets and decoys alike.

    A shift that recurs counts for more, or the chance shifts of an open search would take all the places.
    """
    score = score + numbers(candidates["shift_popularity"])
    rows = np.flatnonzero((numbers(candidates["variable_mods"]) > 0) | (numbers(candidates["mass_shift"]) != 0))
    rows = rows[~_is_derived(candidates)[rows]]
    rank = ranks_in_groups(numbers(candidates["contest"])[rows], score[rows])
    winners = rows[rank == 0]
    confident = confident_targets(score[winners], numbers(candidates["decoy"])[winners], CONFIDENT_FDR).sum()
    rows = rows[rank < PLACED_PER_COMPETITION]
    return np.sort(rows[np.argsort(-score[rows], kind="stable")[: FEWEST_PLACED + PLACED_PER_MATCH * confident]])


def _credible(placed: pa.Table) -> pa.Table:
    """A peptide's own ions fit it with any shift on one end. So a shift with no likely name must be firm, or recur."""
    unlikely = (numbers(placed["mass_shift"]) != 0) & (numbers(placed["shift_prior"]) < LIKELY_NAME)
    recurs = numbers(placed["shift_popularity"]) >= np.log1p(RECURRING)
    is_firm = numbers(placed["modification_support"]) >= FIRM_SUPPORT
    return placed.filter(~unlikely | recurs | is_firm | _is_derived(placed))


def _consensus(shift: Array, reach: Array) -> Array:
    """Each shift moved to the mean of those around it, so that the matches of one unnamed shift agree on its mass."""
    known = np.sort(shift)
    so_far = np.append(0, np.cumsum(known))
    for _ in range(3):
        first = np.searchsorted(known, shift - 0.5 * reach)
        end = np.searchsorted(known, shift + 0.5 * reach, "right")
        shift = np.where(end > first, (so_far[end] - so_far[first]) / np.maximum(end - first, 1), shift)
    return shift


def _stretches(time: Array) -> list[Array]:
    """The rows of one stretch of time after another, as their spectra take room. Equal times stay together."""
    stretch = np.searchsorted(np.sort(time)[ROWS_PER_STRETCH::ROWS_PER_STRETCH], time, "right")
    return [np.flatnonzero(stretch == number) for number in np.unique(stretch)]


def _search_settings(refined: Metadata) -> IndexSettings:
    known = {field.name for field in fields(IndexSettings)}
    return IndexSettings(**{name: value for name, value in refined["settings"].items() if name in known})


class _Chosen(NamedTuple):
    """The candidates that are placed together, with their shifts and how far off those may be."""

    table: pa.Table
    shift: Array
    reach: Array
    teaches: Array

    def take(self, rows: Array) -> "_Chosen":
        return _Chosen(self.table.take(rows), self.shift[rows], self.reach[rows], self.teaches[rows])


class _Part(NamedTuple):
    table: pa.Table
    peptides: Modified
    placed: Placed


@dataclass(frozen=True)
class _Placer(Shared):
    search: IndexSettings
    entries: list[Entry]
    tables: Tables
    traced: FeatureFile
    tolerances: Metadata

    def _placed(self, chosen: _Chosen, peaks: tuple[Array, Array, Array], spectrum: Array, first: int) -> _Part:
        rows = np.arange(len(spectrum))[first : first + ROWS_PER_TASK]
        table, shift, reach, teaches = chosen.take(rows)
        peptides = modified_of(table, shift, reach, spectrum[rows], teaches)
        placed = place_modifications(self.tables, peptides, *peaks, 1e-6 * self.tolerances["fragment"])
        return _Part(table, peptides, placed)

    def written(self, tempering: int, part: _Part) -> pa.Table:
        table = rewritten(part.table, part.peptides, part.placed, tempering, self.tables, self.entries, self.search)
        is_searched = ~_is_derived(table)
        is_unnamed = is_searched & (numbers(table["mass_shift"]) != 0) & (numbers(table["shift_prior"]) == 0)
        fdr_class = pc.if_else(is_unnamed, "unnamed shift", table["fdr_class"])
        return with_columns(table, {"fdr_class": fdr_class, "shift_prior": numbers(table["shift_prior"]) * is_searched})

    def place(self, chosen: _Chosen) -> list[_Part]:
        """Those of one stretch."""
        shape = PeakShape(**self.traced.metadata["shape"])
        peaks, spectrum = spectra_for(chosen.table, self.traced.store, self.traced.precursors(), shape)
        start, mz = flat_column(peaks["mz"])
        mz = (mz / (1 + 1e-6 * self.tolerances["fragment_offset"])).astype(np.float32)
        work = partial(self._placed, chosen, (start, mz, flat_column(peaks["intensity"])[1]), spectrum)
        return list(in_order(work, range(0, len(chosen.table), ROWS_PER_TASK)))


def _teachers(chosen: pa.Table, refined: Metadata) -> Array:
    """A mask of the confident winners, of which a bounded number calibrate the sites."""
    score = numbers(chosen[refined["fixed_score"]])
    winners = np.flatnonzero(ranks_in_groups(numbers(chosen["contest"]), score) == 0)
    winners = winners[confident_targets(score[winners], numbers(chosen["decoy"])[winners], CONFIDENT_FDR)]
    return np.isin(np.arange(len(chosen)), winners[:: 1 + len(winners) // MOST_TEACHERS])


def _place(
    chosen: pa.Table, search: IndexSettings, traced: FeatureFile, refined: Metadata, settings: PtmSettings
) -> tuple[list[pa.Table], Array]:
    """Also returns the log likelihood of each tempering."""
    study = [StudyShift(**own) for own in refined.get("shifts", ())]
    entries = catalogue(search, settings.own_mods, study)
    losses = neutral_losses()
    rules = parse_rules(search.variable_mods, "--variable-mods")
    rule_loss = np.array(
        [[losses.get((rule.unimod, chr(letter)), 0.0) for letter in range(128)] for rule in rules]
    ).reshape(-1, 128)
    tables = Tables(tabulate(search), rule_loss, as_arrays(entries), MASS_OF_CODE)
    placer = _Placer(search, entries, tables, traced, refined["tolerances"])

    mass = numbers(chosen["theoretical_mz"]) * numbers(chosen["charge"])
    reach = 1e-6 * mass * math.hypot(REACH_DEVIATIONS * refined["calibration"]["precursor_spread"], REACH_FLOOR_PPM)
    shift = numbers(chosen["calibrated_shift"])
    is_derived = _is_derived(chosen)
    shift, is_exact = snapped(shift, np.where(is_derived, 0, reach), study)
    is_exact |= is_derived | (shift == 0)
    shift = np.where(is_exact, shift, _consensus(shift, reach))
    whole = _Chosen(chosen, shift, np.where(is_exact, EXACT_REACH, reach), _teachers(chosen, refined))
    stretches = [whole.take(rows) for rows in _stretches(numbers(chosen["time"]))]
    parts = list(chain.from_iterable(in_order(placer.place, stretches, STRETCH_BYTES)))
    on_real_site = np.vstack([np.empty((0, len(TEMPERINGS))), *(part.placed.on_real_site for part in parts)])
    likelihood = tempering_likelihood(on_real_site)
    return list(in_order(partial(placer.written, calibrated_tempering(likelihood)), parts)), likelihood


def _place_all(
    candidates: Path, is_chosen: Array, traced: FeatureFile, refined: Metadata, settings: PtmSettings
) -> tuple[list[pa.Table], int, Array]:
    """The credible ones with their sites, how many second isomers were found, and the likelihood of each tempering."""
    chosen = _with_new_columns(gather_rows(candidates, CANDIDATES, is_chosen).combine_chunks())
    placed = []
    likelihood = np.zeros(len(TEMPERINGS))
    for _, of_channel, search in by_channel(chosen, _search_settings(refined)):
        parts, own = _place(of_channel, search, traced, refined, settings)
        placed += parts
        likelihood += own
    return [_credible(part) for part in placed], sum(map(len, placed)) - len(chosen), likelihood


def _with_new_columns(candidates: pa.Table) -> pa.Table:
    no_curves = list_column(np.zeros(len(candidates) + 1, np.int32), np.empty(0, np.float32))
    columns = {"shift_prior": np.zeros(len(candidates), np.float32), SITE_CURVES: no_curves}
    return with_columns(with_placements(candidates), columns)


def _choose(file: pq.ParquetFile, fixed_score: str) -> Array:
    """A mask of the candidates to place."""
    optional = [name for name in ("is_derived", "group_name") if name in file.schema_arrow.names]
    table = file.read([*CHOOSING_COLUMNS, *optional, fixed_score], use_threads=False)
    chosen = _is_derived(table) & (numbers(table["mass_shift"]) != 0) & ~numbers(table["decoy"]) & ~is_labile(table)
    chosen[_worth_placing(table, numbers(table[fixed_score]))] = True
    return chosen


def _unplaced(file: RowGroups, schema: pa.Schema, group: int, is_chosen: Array) -> pa.Table:
    """The others of a row group. A searched shift that is too weak to place has no name or site, and is left out."""
    table = file.read(group)
    table = _with_new_columns(table.filter(~is_chosen & ((numbers(table["mass_shift"]) == 0) | _is_derived(table))))
    has_group = is_labile(table) & ~numbers(table["decoy"])
    parts = [table.filter(~has_group), named_groups(table.filter(has_group))] if has_group.any() else [table]
    return _joined_parts(schema, parts)


def _joined_parts(schema: pa.Schema, parts: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables([schema.empty_table(), *(part.select(schema.names).cast(schema) for part in parts)])


@takes_text_paths
def unimod_ptm(
    candidates: Path,
    features: Path,
    store: Path,
    out: Path,
    settings: PtmSettings = PtmSettings(),
    *,
    threads: int | None = None,
) -> dict[str, int]:
    """Name the mass shifts of refined candidates, and give every modification a site and its probability.

    candidates, features, store: one run's files from `refine`, `trace4d` and `convert`.
    out: the candidates file to write.

    Returns the numbers of candidates placed, and of second isomers found among them.
    """
    refuse_overwrite([out], [candidates, features, store])
    file, refined = open_table(candidates, CANDIDATES)
    run = RunStore(store)
    traced = FeatureFile(features, run)
    with file, reading(candidates, CANDIDATES):
        if "calibrated_shift" not in file.schema_arrow.names or refined["features"] != traced.identity:
            cause = f"these are not the refined candidates of {features}"
            raise InputError(candidates, cause, "Give the output of refine")
        is_chosen = _choose(file, refined["fixed_score"])
        empty = _with_new_columns(file.schema_arrow.remove_metadata().empty_table())
        schema = pa.schema(field for field in empty.schema if field.name not in REFINE_ONLY)
    metadata = refined | {
        "settings": refined["settings"] | asdict(settings),
        "evidence": [*refined["evidence"], "shift_prior"],
    }
    counts = {"placed": int(is_chosen.sum())}

    def parts() -> Iterator[Callable[[], pa.Table]]:
        placing = meanwhile(partial(_place_all, candidates, is_chosen, traced, refined, settings), STRETCH_BYTES)
        markers = meanwhile(partial(marker_ions, candidates, traced, refined), STRETCH_BYTES)
        groups = RowGroups(candidates, CANDIDATES)
        for group in groups.filled:
            yield partial(_unplaced, groups, schema, group, is_chosen[groups.starts[group] : groups.starts[group + 1]])
        placed, counts["second_isomers"], likelihood = placing()
        metadata["site_likelihood"] = likelihood.round(3).tolist()
        metadata["marker_ions"] = markers()
        yield partial(_joined_parts, schema, placed)

    with workers(threads):
        write_in_tasks(out, CANDIDATES, lambda _: metadata, parts(), memory=STRETCH_BYTES)
    log.info(f"{run.run}: placed the modifications of {counts['placed']:,} candidates")
    return counts
