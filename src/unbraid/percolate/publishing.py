"""Writing the study's tables, a run at a time."""

import logging
import math
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from unbraid.percolate import modifications
from unbraid.percolate.entrapment import EntrapmentCounts
from unbraid.percolate.reports import report_tables, target_precursors
from unbraid.percolate.study import ScoredRun, study_psms
from unbraid.runtime.progress import track
from unbraid.runtime.resources import side_by_side
from unbraid.settings import PercolateSettings
from unbraid.tables.parquet import Metadata, table_writer
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS
from unbraid.tables.tsv import tsv_lines, write_tsv

REPORTS = ("psms", "precursors", "peptides", "proteins")
OUTPUTS = (
    "psms.parquet",
    "precursors.parquet",
    *(f"{name}.tsv" for name in (*REPORTS, "mass_shifts", "sites", "entrapment")),
)
# Peptides seldom repeat within a run, and readers skip row groups only by run: more would only cost time.
PSM_OPTIONS = {"use_dictionary": ["run", "fdr_class"], "write_statistics": ["run"]}
PRECURSOR_OPTIONS = {"use_dictionary": ["Run", "FDR.Class"], "write_statistics": ["Run"]}
log = logging.getLogger(__name__)


def _log_run(summary: Metadata, fdr: float) -> None:
    run, needed = summary["run"], math.ceil(1 / fdr)
    if "joined" in summary:
        changes = "{added:,} precursors are added to the study's {before:,}, and {withdrawn:,} withdrawn"
        log.info("%s: %s", run, changes.format_map(summary["joined"]))
        return
    if summary["spectra"] == 0:
        log.warning("%s: no spectrum has a candidate. Check that the run is no blank and the FASTA fits it.", run)
        return
    if summary["fallback"]:
        log.warning("%s: ranked by the fixed score %s, as %s.", run, summary["fixed_score"], summary["fallback"])
    if summary["precursors"]:
        counts = ", ".join(f"{summary[name]:,} {name}" for name in REPORTS)
        log.info("%s: %s at %g%% FDR", run, counts.replace("psms", "PSMs"), 100 * fdr)
        if summary["proteins"] == 0:
            log.warning("%s: no protein group passes, as at least %d must stand clear of the decoys.", run, needed)
        return
    found = f"only {summary['targets']} spectra match a target" if summary["targets"] < needed else "fewer do here"
    log.warning(
        "%s: no precursor passes. As the FDR is (decoys + 1) / targets, at least %d targets must stand clear of the "
        "decoys to reach %g, and %s. Raise --fdr for a short run; otherwise check the FASTA and the search settings.",
        *(run, needed, fdr, found),
    )


def _append(file: BinaryIO, table: pa.Table) -> None:
    file.write(tsv_lines(table, header=file.tell() == 0))


class PrecursorSummaries:
    """The tables of shifts, sites and entrapment. Sites wait in `scratch`, as they are written in order of run name."""

    def __init__(self, scratch: Path, fdr: float) -> None:
        self._scratch, self._fdr = scratch, fdr
        self._shifted: list[pa.Table] = []
        self._sites: dict[str, Path] = {}
        self._site_header = b""
        self._entrapment = EntrapmentCounts(fdr)

    def add(self, run: str, psms: pa.Table) -> None:
        loosest = target_precursors(
            psms.select([*modifications.COLUMNS, "decoy", "score", "fdr_class"]), max(self._entrapment.claims)
        )
        self._entrapment.add(loosest)
        accepted = loosest.select(modifications.COLUMNS).filter(pc.field("precursor_q") <= self._fdr).combine_chunks()
        self._shifted.append(modifications.shifted_precursors(accepted))
        sites = modifications.site_table(accepted)
        self._site_header = tsv_lines(sites.schema.empty_table(), header=True)
        self._sites[run] = self._scratch / f"sites-{len(self._sites)}.tsv"
        self._sites[run].write_bytes(tsv_lines(sites, header=False))

    def write(self, paths: Mapping[str, Path], entrapment_ratio: float) -> None:
        write_tsv(paths["mass_shifts.tsv"], modifications.shift_table(pa.concat_tables(self._shifted)))
        write_tsv(paths["entrapment.tsv"], self._entrapment.table(entrapment_ratio))
        with paths["sites.tsv"].open("wb") as sites:
            sites.write(self._site_header)
            for run in sorted(self._sites):
                with self._sites[run].open("rb") as part:
                    shutil.copyfileobj(part, sites)


def write_tables(
    runs: Sequence[ScoredRun],
    settings: PercolateSettings,
    paths: Mapping[str, Path],
    run_psms: Sequence[Path],
    scratch: Path,
    threads: int | None,
) -> None:
    """Write each of OUTPUTS to its place in `paths`, and add each run's counts to its summary.

    `run_psms` is empty, or has for each single run the file for the matches that pass in it.
    """
    fdr, summaries = settings.fdr, PrecursorSummaries(scratch, settings.fdr)
    metadata = {"settings": asdict(settings), "runs": [run.summary for run in runs]}
    with ExitStack() as files:
        psms_file = files.enter_context(table_writer(paths["psms.parquet"], PSMS, metadata, **PSM_OPTIONS))
        precursors_file = files.enter_context(
            table_writer(paths["precursors.parquet"], PRECURSORS, metadata, **PRECURSOR_OPTIONS)
        )
        text_files = {name: files.enter_context(paths[f"{name}.tsv"].open("wb")) for name in REPORTS}
        for number, psms in enumerate(track(study_psms(runs, fdr), "Writing the tables", len(runs))):
            summary, reports = runs[number].summary, report_tables(psms, fdr)
            summary |= {name: len(table) for name, table in reports.items()}
            side_by_side(
                threads,
                partial(psms_file.write_table, psms),
                partial(precursors_file.write_table, reports["precursors"]),
                partial(summaries.add, summary["run"], psms),
                *(partial(_append, text_files[name], table) for name, table in reports.items()),
            )
            if number < len(run_psms):
                passing = psms.filter(pc.field("precursor_q") <= fdr)
                own = metadata | {"runs": [summary]}
                with table_writer(run_psms[number], PSMS, own, **PSM_OPTIONS) as writer:
                    writer.write_table(passing)
            _log_run(summary, fdr)
    summaries.write(paths, max(run.summary["entrapment_ratio"] for run in runs))
