"""The unimod-ptm stage."""

import logging
import math
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.chemistry.modifications import parse_rules
from unbraid.errors import InputError
from unbraid.peptides.forms import tabulate
from unbraid.raw.shape import PeakShape
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import map_in_order
from unbraid.settings import IndexSettings, PtmSettings
from unbraid.statistics.robust import confident_targets
from unbraid.tables.candidates import CANDIDATES, with_placements
from unbraid.tables.columns import flat_column, numbers, with_columns
from unbraid.tables.features import FeatureFile
from unbraid.tables.groups import ranks_in_groups
from unbraid.tables.parquet import Metadata, read_table, table_writer
from unbraid.tables.store import RunStore
from unbraid.unimod_ptm.catalogue import as_arrays, catalogue, neutral_losses
from unbraid.unimod_ptm.placing import Tables, place_modifications
from unbraid.unimod_ptm.rewrite import modified_of, rewritten
from unbraid.unimod_ptm.spectra import spectra_for

FEWEST_PLACED, PLACED_PER_MATCH, PLACED_PER_CONTEST, ROWS_PER_TASK = 3000, 8, 3, 2000
LIKELY_NAME, RECURRING = 4.0, 3  # a `shift_prior` that only common modifications reach; matches of other peptides
FIRM_SUPPORT = 0.35  # of the ion evidence, from ions that carry the shift
log = logging.getLogger(__name__)


def _worth_placing(candidates: pa.Table, score: Array) -> Array:
    """The rows of the best modified candidates, targets and decoys alike.

    A shift that recurs counts for more, or the chance shifts of an open search would take all the places.
    """
    score = score + numbers(candidates["shift_popularity"])
    rows = np.flatnonzero((numbers(candidates["variable_mods"]) > 0) | (numbers(candidates["mass_shift"]) != 0))
    rank = ranks_in_groups(numbers(candidates["contest"])[rows], score[rows])
    clear = confident_targets(score[rows[rank == 0]], numbers(candidates["decoy"])[rows[rank == 0]], 0.1).sum()
    rows = rows[rank < PLACED_PER_CONTEST]
    return np.sort(rows[np.argsort(-score[rows], kind="stable")[: FEWEST_PLACED + PLACED_PER_MATCH * clear]])


def _credible(placed: pa.Table) -> pa.Table:
    """A peptide's own ions fit it with any shift on one end. So a shift with no likely name must be firm, or recur."""
    unlikely = (numbers(placed["mass_shift"]) != 0) & (numbers(placed["shift_prior"]) < LIKELY_NAME)
    recurs = numbers(placed["shift_popularity"]) >= np.log1p(RECURRING)
    return placed.filter(~unlikely | recurs | (numbers(placed["modification_support"]) >= FIRM_SUPPORT))


def _consensus(shift: Array, reach: Array) -> Array:
    """Each shift moved to the mean of those around it, so that the matches of one unnamed shift agree on its mass."""
    known = np.sort(shift)
    so_far = np.append(0, np.cumsum(known))
    for _ in range(3):
        first, end = np.searchsorted(known, shift - 0.5 * reach), np.searchsorted(known, shift + 0.5 * reach, "right")
        shift = np.where(end > first, (so_far[end] - so_far[first]) / np.maximum(end - first, 1), shift)
    return shift


def _place(
    chosen: pa.Table, run: RunStore, traced: FeatureFile, refined: Metadata, settings: PtmSettings, threads: int | None
) -> list[pa.Table]:
    search = IndexSettings(**{field.name: refined["settings"][field.name] for field in fields(IndexSettings)})
    entries, losses = catalogue(search, settings.own_mods), neutral_losses()
    rules = parse_rules(search.variable_mods, "--variable-mods")
    rule_loss = np.array(
        [[losses.get((rule.unimod, chr(letter)), 0.0) for letter in range(128)] for rule in rules]
    ).reshape(-1, 128)
    tables = Tables(tabulate(search), rule_loss, as_arrays(entries), MASS_OF_CODE)

    peaks, spectrum = spectra_for(chosen, run, traced.precursors(), PeakShape(**traced.metadata["shape"]), threads)
    (start, mz), (_, intensity), tolerances = (
        flat_column(peaks["mz"]),
        flat_column(peaks["intensity"]),
        refined["tolerances"],
    )
    mz = (mz / (1 + 1e-6 * tolerances["fragment_offset"])).astype(np.float32)
    mass = numbers(chosen["theoretical_mz"]) * numbers(chosen["charge"])
    reach = 1e-6 * mass * math.hypot(4 * refined["calibration"]["precursor_spread"], 3.0)
    shift = numbers(chosen["calibrated_shift"])
    shift = np.where(shift != 0, _consensus(shift, reach), 0)

    def task(first: int) -> pa.Table:
        rows, part = slice(first, first + ROWS_PER_TASK), chosen.slice(first, ROWS_PER_TASK)
        peptides = modified_of(part, shift[rows], reach[rows], spectrum[rows])
        placed = place_modifications(tables, peptides, start, mz, intensity, 1e-6 * tolerances["fragment"])
        return rewritten(part, peptides, placed, tables, entries, search)

    return list(map_in_order(task, range(0, chosen.num_rows, ROWS_PER_TASK), threads))


def unimod_ptm(
    candidates: Path,
    features: Path,
    store: Path,
    out: Path,
    settings: PtmSettings = PtmSettings(),
    *,
    threads: int | None = None,
) -> dict[str, int]:
    """Name the mass shifts of refined candidates, and give every modification a site and its probability."""
    refuse_overwrite([out], [candidates, features, store])
    table, refined = read_table(candidates, CANDIDATES)
    run = RunStore(store)
    traced = FeatureFile(features, run)
    if "calibrated_shift" not in table.column_names or refined["features"] != traced.identity:
        raise InputError(candidates, f"these are not the refined candidates of {features}", "Give the output of refine")
    table = with_columns(with_placements(table), {"shift_prior": np.zeros(table.num_rows, np.float32)})
    rows = _worth_placing(table, numbers(table[refined["fixed_score"]]))
    placed = _place(table.take(rows).combine_chunks(), run, traced, refined, settings, threads) if len(rows) else []
    # A shifted candidate that is too weak to place has no name or site to report.
    rest = numbers(table["mass_shift"]) == 0
    rest[rows] = False
    result = pa.concat_tables(
        [table.filter(rest), *(_credible(part).cast(table.schema) for part in placed)]
    ).drop_columns("calibrated_shift")
    metadata = refined | {
        "settings": refined["settings"] | asdict(settings),
        "evidence": [*refined["evidence"], "shift_prior"],
    }
    with table_writer(out, CANDIDATES, metadata, result.schema, compression="lz4") as writer:
        writer.write_table(result, row_group_size=50_000)
    counts = {"placed": len(rows), "second_isomers": sum(part.num_rows for part in placed) - len(rows)}
    log.info(f"{run.run}: placed the modifications of {counts['placed']:,} candidates")
    return counts
