"""The refine stage."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from itertools import pairwise, starmap
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.evidence.measuring import Measurer
from unbraid.evidence.place import plausible
from unbraid.evidence.rivals import FLANKS
from unbraid.models.predictors import PeptideModels, shipped_models
from unbraid.models.stored import read_models
from unbraid.peptides.index import PeptideIndex
from unbraid.raw.views import run_blocks
from unbraid.refine.block import SEARCHED_IONS, Refiner
from unbraid.refine.fixed_modifications import find_misfits
from unbraid.refine.inputs import calibrated_measurer, check_index, check_origin
from unbraid.refine.learning import Confident, confident_by_evidence, confident_by_search, learn
from unbraid.refine.second_pass.derived_forms import ragged_forms, shifted_forms
from unbraid.refine.second_pass.priors import fit_priors
from unbraid.refine.second_pass.proposals import FEWEST_SEARCHED, PROPOSALS_PER_MATCH, SEARCHED_PER_MATCH, Proposer
from unbraid.refine.second_pass.rough_models import fit_rough_models
from unbraid.refine.second_pass.sought_forms import database_forms
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.progress import track
from unbraid.runtime.resources import side_by_side
from unbraid.settings import RefineSettings
from unbraid.tables.candidates import CANDIDATES, evidence_columns
from unbraid.tables.columns import numbers
from unbraid.tables.features import FeatureFile
from unbraid.tables.parquet import Metadata, open_table, read_rows, reading, table_writer
from unbraid.tables.store import RunStore

MOST_CANDIDATES = 350_000  # in one stretch; each takes about 7 kB while it is refined
ENOUGH_TO_LEARN = 1500  # with fewer clear matches, a first round of refining finds more to learn from
RAREST_IN_RUN = 0.001  # the second pass seeks a charge that this share of the clear matches have; a budget
TWO_CHARGES = 3 / 2  # a window this wide, top over bottom, holds a peptide with two charges and with three
UNMEASURED_CHARGES = (
    "The run has no MS1, and its windows pass several charge states of a peptide. Where no unfragmented precursor is "
    "seen, the charge and m/z that are reported are the likeliest ones, and not measured."
)
log = logging.getLogger(__name__)


def _stretches(store: RunStore, time: Array, proposer: Proposer | None) -> list[tuple[float, float]]:
    """The run's blocks, cut further where they hold many candidates or will get many, as few peaks can give those."""
    edges = [-np.inf]
    for begin, end in run_blocks(store):
        inside = np.sort(time[(time >= begin) & (time < end)])
        proposed = PROPOSALS_PER_MATCH * proposer.matches_between(begin, end) if proposer else 0
        pieces = -(-max(len(inside), proposed) // MOST_CANDIDATES)
        edges += [*inside[len(inside) * np.arange(1, pieces) // max(pieces, 1)], end]
    return list(pairwise(np.unique(edges).tolist()))


def _refined_blocks(
    file: pq.ParquetFile, refiner: Refiner, proposer: Proposer | None, most_searched: int | None = None
) -> Iterator[pa.Table]:
    """The refined candidates of each stretch of the run. Rivals just outside a stretch take part."""
    measurer, time = refiner.measurer, numbers(file.read(["time"], use_threads=False)["time"])
    store, margin = measurer.store, FLANKS * measurer.widths.seconds.max()
    blocks = _stretches(store, time, proposer)
    columns = [name for name in file.schema_arrow.names if measurer.is_dda or name not in SEARCHED_IONS]

    def refined(begin: float, end: float) -> pa.Table:
        table = read_rows(file, (time >= begin - margin) & (time < end + margin), columns, measurer.threads)
        if proposer:
            table = proposer.with_proposals(table, begin - margin, end + margin)
        elif most_searched:
            table = plausible(refiner.predictors, table, most_searched)
        table = refiner.refine(table)
        return table.filter((numbers(table["time"]) >= begin) & (numbers(table["time"]) < end))

    return starmap(refined, track(blocks, f"{store.run}: refine", len(blocks)))


def _learned(
    file: pq.ParquetFile,
    confident: Confident,
    measurer: Measurer,
    models: PeptideModels,
    index: PeptideIndex,
    settings: RefineSettings,
) -> tuple[Confident, Refiner]:
    """The matches that were learned from, and a refiner with their predictors."""
    refiner = Refiner(measurer, learn(file, confident.targets, measurer, models), index, settings)
    if len(confident.targets) < ENOUGH_TO_LEARN and not measurer.is_dda:
        most = FEWEST_SEARCHED + SEARCHED_PER_MATCH * len(confident.targets)
        more = confident_by_evidence(pa.concat_tables(_refined_blocks(file, refiner, None, most)))
        if len(more.targets) > len(confident.targets):
            confident, refiner = more, replace(refiner, predictors=learn(file, more.targets, measurer, models))
    if refiner.predictors.gradient.spread == np.inf:
        log.warning("%s: too few clear matches to learn retention from", measurer.store.run)
    return confident, refiner


def _second_pass(refiner: Refiner, traced: FeatureFile, confident: Confident, search: Metadata) -> Proposer | None:
    index, settings, predictors, targets = refiner.index, refiner.settings, refiner.predictors, confident.targets
    wanted = {"on": True, "off": False, "auto": search["method"] == "hybrid"}[settings.second_pass]
    if not wanted or predictors.gradient.spread == np.inf or refiner.measurer.is_dda:
        return None
    sought = [database_forms(index, predictors.motif)]
    if search["search"] != "closed":
        sought.append(shifted_forms(targets, index, search))
    if index.settings.specificity == "semi":
        sought.append(ragged_forms(targets, index))
    priors = fit_priors(index, confident.matches, settings.protein_evidence)
    sought = [priors.applied_to(index, own) for own in sought]
    if len(sought[0].fold) == 0:
        return None
    charges = np.flatnonzero(np.bincount(numbers(targets["charge"])) / len(targets) >= RAREST_IN_RUN).tolist()
    mz = numbers(targets["theoretical_mz"])
    rough = fit_rough_models(index, sought[0], predictors.models, charges, (mz.min(), mz.max()))
    return Proposer(index, traced, refiner.measurer, predictors, targets, sought, charges, rough)


def _warnings(run: RunStore, warnings: list[str]) -> Metadata:
    """Log what casts doubt on a run's masses, and return it as metadata for the report."""
    windows = [run.lanes[lane] for lane in run.lanes_of("dia")]
    if not run.lanes_of("ms1") and any(window.high > TWO_CHARGES * window.low for window in windows):
        warnings = [*warnings, UNMEASURED_CHARGES]
    for warning in warnings:
        log.warning("%s: %s", run.run, warning)
    return {"warnings": warnings} if warnings else {}


def _write(out: Path, blocks: Iterator[pa.Table], searched: Metadata, refiner: Refiner) -> dict[str, int]:
    table, measurer = next(blocks), refiner.measurer
    metadata = searched | {
        "settings": searched["settings"] | asdict(refiner.settings),
        "evidence": evidence_columns(table.schema),
        "fixed_score": searched["fixed_score"] if measurer.is_dda else "refined_score",
        "calibration": {
            "precursor_spread": measurer.precursor_calibration.spread,
            "fragment_spread": measurer.fragment_calibration.spread,
        },
        "acquisition": measurer.store.metadata["acquisition"],
    }
    counts = {"kept": 0, "second_pass": 0}
    with table_writer(out, CANDIDATES, metadata, table.schema, compression="lz4") as writer:
        while table is not None:
            writer.write_table(table, row_group_size=50_000)
            counts["kept"] += table.num_rows
            counts["second_pass"] += int(np.count_nonzero(numbers(table["spectrum"]) == 0))
            del table  # so that one stretch's rows are not held while the next is refined
            table = next(blocks, None)
    return counts


def refine(
    candidates: Path,
    features: Path,
    store: Path,
    index: Path,
    out: Path,
    settings: RefineSettings = RefineSettings(),
    *,
    models: Path | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Learn from the confident matches, propose more candidates, and weigh all of them against the raw data.

    `candidates`, `features` and `store` are one run's files from open-search, trace4d and convert, and `index` is the
    folder that was searched. `models` is a file from adapt-models; without it, learning starts from the shipped ones.
    Writes candidates to `out`, and returns how many came in, stand, and are new.
    """
    refuse_overwrite([out], [candidates, features, store, index, *filter(None, [models])])
    known = read_models(models) if models else shipped_models()
    file, searched = open_table(candidates, CANDIDATES)
    run, peptides = RunStore(store), PeptideIndex(index)
    traced = FeatureFile(features, run)
    with file, reading(candidates, CANDIDATES):
        check_origin(candidates, searched, traced)
        check_index(candidates, searched, peptides)
        confident = confident_by_search(file, threads)
        measurer = calibrated_measurer(run, traced, confident.targets, threads)
        spreads = measurer.precursor_calibration.spread, measurer.fragment_calibration.spread
        message = "%s: calibrated on %d matches; errors now scatter by %.1f ppm for precursors and %.1f for fragments"
        log.info(message, run.run, len(confident.targets), *spreads)
        confident, refiner = _learned(file, confident, measurer, known, peptides, settings)
        misfits, proposer = side_by_side(
            threads,
            partial(find_misfits, peptides, measurer, confident.targets),
            partial(_second_pass, refiner, traced, confident, searched["settings"]),
        )
        refiner = replace(refiner, misfit_residues="".join(misfit.residue for misfit in misfits))
        searched = searched | _warnings(run, [misfit.warning for misfit in misfits])
        counts = _write(out, _refined_blocks(file, refiner, proposer), searched, refiner)
        counts = {"candidates": file.metadata.num_rows, **counts, "clear_matches": len(confident.targets)}
    log.info(f"{run.run}: {counts['kept']:,} candidates stand, {counts['second_pass']:,} of them from the second pass")
    return counts
