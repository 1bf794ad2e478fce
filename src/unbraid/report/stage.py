"""The report stage."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from unbraid.chemistry.enzymes import parse_enzyme
from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import RunInput
from unbraid.report import forms, panels
from unbraid.report.across_runs import across_runs, joining_warnings
from unbraid.report.advice import advice, skipped_warnings
from unbraid.report.browser import browsed_tables, browser
from unbraid.report.changes import changes, profile_card, read_comparisons, read_profiles
from unbraid.report.de_novo import de_novo_headline, de_novo_panels, de_novo_warnings, read_de_novo
from unbraid.report.digest import Matches, StudyDigest, median, read_digest, read_matches, totals
from unbraid.report.likeness import likeness
from unbraid.report.methods import methods_text
from unbraid.report.motifs import motifs
from unbraid.report.notice_boxes import logged_notices, notice_boxes
from unbraid.report.page import embedded, section, tiles, write_page
from unbraid.report.queue import queue, trends
from unbraid.runtime.files import read_text, refuse_overwrite, write_text
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.tasks import side_by_side, workers
from unbraid.tables.de_novo import DE_NOVO
from unbraid.tables.notices import Notice
from unbraid.tables.parquet import is_format
from unbraid.tables.record import read_record
from unbraid.tables.tsv import write_tsv


def _rows(path: Path | None, numeric: Sequence[str] = ()) -> list[dict[str, str]]:
    header, *lines = [line.split("\t") for line in read_text(path).split("\n") if line] or [[]] if path else [[]]
    try:
        rows = [dict(zip(header, line, strict=True)) for line in lines]
        if np.isfinite([float(row[name]) for row in rows for name in numeric]).all():
            return rows
    except (ValueError, KeyError):
        pass
    raise InputError(path or "", "its rows do not have the expected columns", "Give the table that percolate writes")


def _headline(digest: StudyDigest) -> Iterator[tuple[str, str]]:
    yield f"{len(digest.proteins):,}", "protein groups"
    yield f"{len(digest.precursors['Stripped.Sequence'].unique()):,}", "peptides"
    yield f"{len(digest.precursors):,}", "precursors"
    if len(digest.runs) > 1 and len(digest.precursors):
        present = totals(digest.quantities, range(len(digest.runs)))[1].mean() / len(digest.runs)
        yield f"{present:.0%}", "of values are present"
        conditions = digest.conditions()
        cv = median(np.concatenate([digest.variation(runs) for runs in conditions.values()]))
        if np.isfinite(cv):
            yield f"{cv:.1f}%", "median CV " + ("within conditions" if any(conditions) else "over all runs")
    if np.isfinite(width := median(digest.widths)):
        yield f"{width:.1f} s", "peak width at half height"


def _write_warnings(path: Path | None, found: Sequence[Notice]) -> None:
    if path:
        columns = {"Run": [own.run for own in found], "Message": [own.message for own in found]}
        write_tsv(path, pa.table({name: pa.array(texts, "string") for name, texts in columns.items()}))


def _without_database(
    denovo: Path, out: Path, recorded: dict[str, Any], warnings: Path | None, methods: Path | None
) -> dict[str, int]:
    sequenced = read_de_novo(denovo)
    found = [*skipped_warnings(recorded.get("skipped_runs", {})), *de_novo_warnings(sequenced)]
    found += logged_notices(recorded, sequenced.runs, found)
    runs = len(sequenced.runs)
    if methods:
        write_text(methods, methods_text(recorded, runs, searched=None, is_dia=False, compared=False))
    parts = [
        tiles(de_novo_headline(sequenced)),
        *notice_boxes(found),
        section("De novo sequences", de_novo_panels(sequenced)),
        section("Processing", panels.processing(recorded)),
    ]
    subtitle = f"{runs} run{'s' * (runs != 1)}, sequenced without a database"
    _write_warnings(warnings, found)
    rate = f"at a false discovery rate of {100 * sequenced.fdr:g}%"
    is_rated = all(run["calibration"] == "run" for run in sequenced.runs.values())
    write_page(out, "unbraid report", f"{subtitle}, {rate if is_rated else 'with no error rate'}", parts)
    return {"runs": runs, "warnings": len(found)}


def _read_changes(
    comparisons: Path | None, proteins_by_sample: Path | None, designs: dict[str, Any]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    compared = read_comparisons(comparisons)
    return compared, read_profiles(proteins_by_sample, designs, compared)


def _modifications(mass_shifts: Path | None, sites: Path | None) -> list[str]:
    of_sites = _rows(sites)
    return [*forms.sites(of_sites), *panels.modifications(_rows(mass_shifts, ["Mass", "Count"]), of_sites)]


def _matches(psms: Path | None) -> Matches | None:
    return read_matches(psms) if psms else None


@takes_text_paths
def report(
    precursors: Path,
    out: Path,
    *,
    psms: Path | None = None,
    record: Path | None = None,
    design: Sequence[RunInput] = (),
    mass_shifts: Path | None = None,
    sites: Path | None = None,
    entrapment: Path | None = None,
    comparisons: Path | None = None,
    proteins_by_sample: Path | None = None,
    warnings: Path | None = None,
    denovo: Path | None = None,
    methods: Path | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Write one self-contained HTML page from the precursors.parquet that quantify publishes.

    Each other input adds its panels. `record` is run.json, for stage times, settings, and the design if none is given.
    The page's warnings are also written to the table `warnings`, and a paragraph for a paper to `methods`.
    Returns the numbers of runs and of warnings. For a study without a database, `precursors` is its denovo.parquet.
    """
    inputs = [precursors, psms, record, mass_shifts, sites, entrapment, comparisons, proteins_by_sample, denovo]
    refuse_overwrite([out, warnings, methods], inputs)
    recorded = read_record(record)
    if is_format(precursors, DE_NOVO):
        return _without_database(precursors, out, recorded, warnings, methods)
    designs = {run.name: run.design() for run in design} or recorded.get("design", {})
    settings = recorded.get("settings", {})
    with workers(threads):
        digest, (compared, profiles), modifications, matches = side_by_side(
            partial(read_digest, precursors, designs),
            partial(_read_changes, comparisons, proteins_by_sample, designs),
            partial(_modifications, mass_shifts, sites),
            partial(_matches, psms),
        )
    enzyme = settings.get("enzyme", "trypsin") if settings.get("specificity") != "none" else ""
    sequenced = read_de_novo(denovo) if denovo else None
    more = [*trends(digest), *joining_warnings(matches.runs if matches else [])]
    advised = advice(digest, matches, enzyme, recorded, [*more, *(de_novo_warnings(sequenced) if sequenced else ())])
    found = advised.warnings + advised.consequences
    parts = [
        tiles(_headline(digest)),
        *notice_boxes(advised.warnings, advised.consequences + advised.notes),
        section("Identifications", [*panels.counts(digest), *panels.gradient(digest)]),
        section("Changes", changes(compared, bool(profiles["proteins"]))),
        section("Quantities", [*panels.quantities(digest), *likeness(digest)]),
        section("Along the queue", queue(digest)),
        section("Acquisition", [*panels.acquisition(digest), panels.run_table(digest)]),
        section("Search", panels.search(matches, digest.fdr, _rows(entrapment)) if matches else []),
        section("Across runs", across_runs(digest, psms, matches.runs) if psms and matches else []),
        section("Peptides", panels.peptides(digest, enzyme)),
        section("Motifs", [] if enzyme and parse_enzyme(enzyme) else motifs(digest.precursors["Stripped.Sequence"])),
        section("Modifications", [*forms.enrichment(digest), *modifications, *panels.shift_shares(digest)]),
        section("Ragged ends", forms.ragged_ends(digest)),
        section("De novo sequences", de_novo_panels(sequenced) if sequenced else []),
        section("Proteins and peptides", [browser(digest), profile_card(3) if profiles["proteins"] else ""]),
        section("Processing", panels.processing(recorded)),
        embedded({"tables": browsed_tables(digest), "comparisons": compared, "profiles": profiles}),
    ]
    runs = len(digest.runs)
    conditions = len({run["condition"] for run in digest.runs if run["role"] == "sample"} - {""})
    subtitle = f"{runs} run{'s' * (runs != 1)}" + f" in {conditions} conditions" * (conditions > 1)
    subtitle += f", {'searched without a library' if digest.searched else 'matched to a library'}"
    _write_warnings(warnings, found)
    if methods:
        facts = {"is_dia": any(run["acquisition"] == "dia" for run in digest.runs), "compared": bool(compared)}
        write_text(methods, methods_text(recorded, runs, searched=digest.searched, **facts))
    write_page(out, "unbraid report", f"{subtitle}, at a false discovery rate of {100 * digest.fdr:g}%", parts)
    return {"runs": runs, "warnings": len(found)}
