"""The refine stage."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from unbraid.errors import InputError
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.ownership import FLANKS
from unbraid.models.mass_error import calibrate
from unbraid.peptides.index import PeptideIndex
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import run_blocks
from unbraid.refine.block import Refiner
from unbraid.refine.learning import confident_by_evidence, confident_by_search, learn
from unbraid.refine.second_pass.derived_forms import ragged_forms, shifted_forms
from unbraid.refine.second_pass.priors import fit_priors
from unbraid.refine.second_pass.proposals import PROPOSALS_PER_MATCH, Proposer
from unbraid.refine.second_pass.sought_forms import database_forms
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.progress import track
from unbraid.settings import RefineSettings
from unbraid.tables.candidates import CANDIDATES, evidence_columns
from unbraid.tables.columns import numbers
from unbraid.tables.features import FeatureFile
from unbraid.tables.parquet import Metadata, open_table, read_rows, reading, table_writer
from unbraid.tables.store import RunStore

MOST_CANDIDATES = 350_000  # in one stretch; each takes about 7 kB while it is refined
ENOUGH_TO_LEARN = 1500  # with fewer clear matches, a first round of refining finds more to learn from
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


def _refined_blocks(file: pq.ParquetFile, refiner: Refiner, proposer: Proposer | None) -> Iterator[pa.Table]:
    """The refined candidates of each stretch of the run. Rivals just outside a stretch take part."""
    store, time = refiner.measurer.store, numbers(file.read(["time"])["time"])
    blocks, margin = _stretches(store, time, proposer), FLANKS * refiner.measurer.shape.seconds
    for begin, end in track(blocks, f"{store.run}: refine", len(blocks)):
        table = read_rows(file, (time >= begin - margin) & (time < end + margin))
        table = refiner.refine(proposer.with_proposals(table, begin - margin, end + margin) if proposer else table)
        yield table.filter((numbers(table["time"]) >= begin) & (numbers(table["time"]) < end))


def _check_origin(path: Path, searched: Metadata, measured: FeatureFile, index: PeptideIndex) -> None:
    if "calibration" in searched:
        raise InputError(path, "these candidates are already refined", "Give the output of open-search")
    if searched["run"] != measured.metadata["run"] or searched.get("features") != measured.identity:
        cause = f"these candidates of '{searched['run']}' do not come from {measured.path}"
        raise InputError(path, cause, "Give the candidates of the spectra that demux made from these features")
    if searched["index"] != index.identity:
        raise InputError(
            path, f"these candidates were not searched against {index.path}", "Give the index of the search"
        )


def _calibrated_measurer(run: RunStore, traced: FeatureFile, confident: pa.Table, threads: int | None) -> Measurer:
    precursors, fragments = calibrate(confident)
    message = "%s: calibrated on %d matches; errors now scatter by %.1f ppm for precursors and %.1f for fragments"
    log.info(message, run.run, confident.num_rows, precursors.spread, fragments.spread)
    return Measurer(run, traced.precursors(), PeakShape(**traced.metadata["shape"]), precursors, fragments, threads)


def _learned(file: pq.ParquetFile, confident: pa.Table, untaught: Refiner) -> tuple[pa.Table, Refiner]:
    """The matches that were learned from, and a refiner with their predictors."""
    measurer = untaught.measurer
    refiner = replace(untaught, predictors=learn(file, confident, measurer))
    if confident.num_rows < ENOUGH_TO_LEARN and not measurer.is_dda:
        more = confident_by_evidence(pa.concat_tables(_refined_blocks(file, refiner, None)))
        if len(more) > len(confident):
            confident, refiner = more, replace(untaught, predictors=learn(file, more, measurer))
    if refiner.predictors is None:
        log.warning("%s: too few clear matches to learn retention and fragmentation from", measurer.store.run)
    return confident, refiner


def _second_pass(refiner: Refiner, traced: FeatureFile, confident: pa.Table, search: Metadata) -> Proposer | None:
    index, settings, predictors = refiner.index, refiner.settings, refiner.predictors
    wanted = {"on": True, "off": False, "auto": search["method"] == "hybrid"}[settings.second_pass]
    if not wanted or not predictors or refiner.measurer.is_dda:
        return None
    sought = [database_forms(index, predictors.motif)]
    if search["search"] != "closed":
        sought.append(shifted_forms(confident, index, search))
    if index.settings.specificity == "semi":
        sought.append(ragged_forms(confident, index))
    priors = fit_priors(index, confident, settings.protein_evidence)
    sought = [own._replace(prior=priors.log_odds(index, own.forms)) for own in sought]
    return Proposer(index, traced, refiner.measurer, predictors, confident, sought)


def _write(out: Path, blocks: Iterator[pa.Table], searched: Metadata, refiner: Refiner) -> dict[str, int]:
    first, measurer = next(blocks), refiner.measurer
    metadata = searched | {
        "settings": searched["settings"] | asdict(refiner.settings),
        "evidence": evidence_columns(first.schema),
        "fixed_score": searched["fixed_score"] if measurer.is_dda else "refined_score",
        "calibration": {
            "precursor_spread": measurer.precursor_calibration.spread,
            "fragment_spread": measurer.fragment_calibration.spread,
        },
        "acquisition": measurer.store.metadata["acquisition"],
    }
    counts = {"kept": 0, "second_pass": 0}
    with table_writer(out, CANDIDATES, metadata, first.schema, compression="lz4") as writer:
        for table in chain([first], blocks):
            writer.write_table(table, row_group_size=50_000)
            counts["kept"] += table.num_rows
            counts["second_pass"] += int(np.count_nonzero(numbers(table["spectrum"]) == 0))
    return counts


def refine(
    candidates: Path,
    features: Path,
    store: Path,
    index: Path,
    out: Path,
    settings: RefineSettings = RefineSettings(),
    *,
    threads: int | None = None,
) -> dict[str, int]:
    """Learn from the confident matches, propose more candidates, and weigh all of them against the raw data.

    `candidates`, `features` and `store` are one run's files from open-search, trace4d and convert, and `index` is the
    folder that was searched. Writes candidates to `out`, and returns how many came in, stand, and are new.
    """
    refuse_overwrite([out], [candidates, features, store, index])
    file, searched = open_table(candidates, CANDIDATES)
    run, peptides = RunStore(store), PeptideIndex(index)
    traced = FeatureFile(features, run)
    with file, reading(candidates, CANDIDATES):
        _check_origin(candidates, searched, traced, peptides)
        confident = confident_by_search(file)
        measurer = _calibrated_measurer(run, traced, confident, threads)
        confident, refiner = _learned(file, confident, Refiner(measurer, None, peptides, settings))
        proposer = _second_pass(refiner, traced, confident, searched["settings"])
        counts = _write(out, _refined_blocks(file, refiner, proposer), searched, refiner)
        counts = {"candidates": file.metadata.num_rows, **counts, "clear_matches": confident.num_rows}
    log.info(f"{run.run}: {counts['kept']:,} candidates stand, {counts['second_pass']:,} of them from the second pass")
    return counts
