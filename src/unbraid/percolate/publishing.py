"""Writing the study's tables. Tasks write each run's pieces, which are then spliced."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from operator import call
from pathlib import Path
from typing import Any

import pyarrow as pa

from unbraid.percolate import modifications
from unbraid.percolate.entrapment import EntrapmentCounts
from unbraid.percolate.run_pieces import CARRIED, COLUMN_BYTES, REST_BYTES, RunPieces, Tally
from unbraid.percolate.study import ScoredRun, estimate_study, level_memory
from unbraid.runtime.progress import track
from unbraid.runtime.scheduler import Demand
from unbraid.runtime.tasks import as_they_end, in_order, side_by_side
from unbraid.settings import PercolateSettings
from unbraid.tables.parquet import Metadata
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS, study_allowance
from unbraid.tables.splicing import splice_table, splice_text
from unbraid.tables.tsv import write_tsv

REPORTS = ("psms", "precursors", "peptides", "proteins")
OUTPUTS = (
    "psms.parquet",
    "precursors.parquet",
    *(f"{name}.tsv" for name in (*REPORTS, "mass_shifts", "sites", "entrapment")),
)
SHORT_LIST = (
    "Only {} pass, which is too few to count their errors by decoys. Their q-values rest on a model of the best "
    "decoys' scores, which covers chance matches only. Look at the peaks of those that matter."
)
NO_PROTEINS = (
    "No protein group stands clear of the decoys, so the protein tables are empty. Raise --fdr to see the best."
)
log = logging.getLogger(__name__)


def _short_lists(summary: Metadata, fdr: float) -> list[str]:
    """What a reader must know of lists that are too short for (decoys + 1) / targets to reach the FDR."""
    if "joined" in summary or not summary["precursors"]:
        return []
    names = {"precursors": "precursors", "proteins": "protein groups"}
    short = [f"{summary[name]} {label}" for name, label in names.items() if 0 < summary[name] < 1 / fdr]
    notes = [SHORT_LIST.format(" and ".join(short))] if short else []
    return notes if summary["proteins"] else [*notes, NO_PROTEINS]


def _log_run(summary: Metadata, fdr: float) -> None:
    run = summary["run"]
    if "joined" in summary:
        changes = "{added:,} precursors are added to the study's {before:,}, and {withdrawn:,} withdrawn"
        log.info("%s: %s", run, changes.format_map(summary["joined"]))
        return
    if summary.get("lacks_b_and_y") and not summary["precursors"]:
        log.warning("%s: no precursor passes, as its fragments are c and z ions, which are not scored.", run)
        return
    if summary["spectra"] == 0:
        log.warning("%s: no spectrum has a candidate. Check that the run is no blank and the FASTA fits it.", run)
        return
    if summary["fallback"]:
        log.info("%s: ranked by the fixed score %s, as %s.", run, summary["fixed_score"], summary["fallback"])
    if summary["precursors"]:
        counts = ", ".join(f"{summary[name]:,} {name}" for name in REPORTS)
        log.info("%s: %s at %g%% FDR", run, counts.replace("psms", "PSMs"), 100 * fdr)
        for note in _short_lists(summary, fdr):
            log.warning("%s: %s", run, note)
        return
    log.warning(
        "%s: no precursor passes, as none of the %d spectra that match a target stands clear enough of the decoys. "
        "Raise --fdr for a short run; otherwise check the FASTA and the search settings.",
        *(run, summary["targets"]),
    )


def _write_rest(pieces: Sequence[RunPieces], fdr: float) -> list[Tally]:
    study, runs = estimate_study([own.run for own in pieces], fdr)
    pieces = [replace(own, run=run) for own, run in zip(pieces, runs, strict=True)]
    written = in_order(partial(RunPieces.write_rest, study=study), pieces, lambda own: own.run.memory(REST_BYTES))
    return list(track(written, "Writing the tables", len(runs)))


def _write_pieces(pieces: Sequence[RunPieces], fdr: float) -> list[Tally]:
    """Cores that the study's estimates leave idle write the columns that do not depend on them."""
    runs = [own.run for own in pieces]
    tasks: list[Any] = [partial(_write_rest, pieces, fdr)]
    demands = [Demand(2 * level_memory(runs) + max(run.memory(REST_BYTES) for run in runs), name="study")]
    for columns in CARRIED:
        for own in (own for own in pieces if not own.run.is_joined):
            tasks.append(partial(own.write_carried, columns))
            demands.append(Demand(own.run.memory(COLUMN_BYTES), is_urgent=False, name=f"carry {columns[0]}"))
    outcomes = dict(as_they_end(call, tasks, demands))
    tallies, *_ = [outcomes[index].result() for index in range(len(tasks))]
    return list(tallies)


def _write_summaries(paths: Mapping[str, Path], tallies: Sequence[Tally], fdr: float) -> None:
    entrapment = EntrapmentCounts(fdr)
    for own in tallies:
        entrapment.update(own.entrapment)
    ratio = max(own.summary["entrapment_ratio"] for own in tallies)
    allowance = study_allowance(own.summary for own in tallies)
    write_tsv(paths["entrapment.tsv"], entrapment.table(ratio, allowance))
    markers = [shift for own in tallies for shift in own.summary.get("marker_ions", ())]
    shifted = pa.concat_tables(own.shifted for own in tallies)
    write_tsv(paths["mass_shifts.tsv"], modifications.shift_table(shifted, markers))


def write_tables(
    runs: Sequence[ScoredRun],
    settings: PercolateSettings,
    paths: Mapping[str, Path],
    run_psms: Sequence[Path],
    scratch: Path,
) -> list[Metadata]:
    """Write each of OUTPUTS to its place in `paths`. Returns the runs' summaries, with their counts.

    `run_psms` is empty, or has for each single run the file for the matches that pass in it.
    """
    fdr = settings.fdr
    pieces = [RunPieces(run, scratch / str(at), fdr, at == 0, at < len(run_psms)) for at, run in enumerate(runs)]
    for own in pieces:
        own.folder.mkdir()
    tallies = _write_pieces(pieces, fdr)
    summaries = [own.summary for own in tallies]
    for summary in summaries:
        if notes := _short_lists(summary, fdr):
            summary["warnings"] = [*summary.get("warnings", []), *notes]
    metadata = {"settings": asdict(settings), "runs": summaries}
    by_name = sorted(pieces, key=lambda own: own.run.summary["run"])
    side_by_side(
        *(
            partial(splice_table, paths[f"{name}.parquet"], form, metadata, [own.tables(name) for own in pieces])
            for name, form in (("psms", PSMS), ("precursors", PRECURSORS))
        ),
        partial(_write_summaries, paths, tallies, fdr),
        *(partial(splice_text, paths[f"{name}.tsv"], [own.text(name) for own in pieces]) for name in REPORTS),
        partial(
            splice_text, paths["sites.tsv"], [pieces[0].text("site_header"), *(own.text("sites") for own in by_name)]
        ),
        *(
            partial(splice_table, path, PSMS, metadata | {"runs": [summary]}, [own.tables("passing")])
            for path, own, summary in zip(run_psms, pieces, summaries, strict=False)
        ),
    )
    for summary in summaries:
        _log_run(summary, fdr)
    return summaries
