"""The evidence for one precursor in one run, as a page that can be sent on."""

import difflib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from unbraid.errors import InputError
from unbraid.report.findings import Findings
from unbraid.report.page import card, section, table, tiles, write_page
from unbraid.report.raw_signal import RunSignal, Signal, Spectrum, peptide_of
from unbraid.report.svg import GREY, ION_COLOURS, Plot, colour, span
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.tables.columns import numbers
from unbraid.tables.store import RunStore

LISTED_PRECURSORS = 50


def _precursors(findings: Findings, typed: str) -> Array:
    """Those of a precursor, a modified or bare sequence, or else a protein or gene; the strongest first."""
    name = re.sub(r"/(\d+)$", r"\1", typed.strip())
    labels = findings.precursors
    found = findings.where("Stripped.Sequence", name.upper())
    for column in ("Modified.Sequence", "Precursor.Id"):
        found = np.union1d(found, findings.where(column, name))
    for column in () if len(found) else ("Protein.Group", "Genes", "Protein.Names"):
        holds = pc.match_substring_regex(labels[column], f"(^|;){re.escape(name)}(;|$)", ignore_case=True)
        found = np.union1d(found, np.flatnonzero(numbers(holds.fill_null(False))))
    if len(found) == 0 or not name:
        close = difflib.get_close_matches(name.upper(), labels["Stripped.Sequence"].unique().to_pylist(), 1, 0.75)
        remedy = f"Did you mean {close[0]}? Otherwise take" if close else "Take"
        cause = f"it holds no peptide '{typed}', and no such protein"
        raise InputError(findings.folder / "precursors.parquet", cause, f"{remedy} a sequence from precursors.tsv")
    return found[np.argsort(-np.nansum(findings.quantities[:, found], axis=0), kind="stable")]


def _spectrum(spectrum: Spectrum) -> str:
    title, mz, height, matched, ppm = spectrum
    plot = Plot(span(mz), (0, 120), "m/z", "Intensity (% of the highest ion)", width=1240, height=320)
    plot.sticks(mz, height, GREY)
    for peak, ion in matched.items():
        plot.sticks(mz[[peak]], height[[peak]], ION_COLOURS[ion.kind], 1.8)
        if ion.kind != "loss":
            plot.label(mz[peak], height[peak], ion.name, ION_COLOURS[ion.kind])
    return card(title, plot.html(), f"{len(matched)} peaks lie within {ppm:.0f} ppm of an ion or one of its losses.", 3)


def _traces(title: str, signal: Signal, x: Array, traces: Array, x_label: str, centre: float) -> str:
    plot = Plot(span(x, pad=0), (0, 1.08 * traces.max(initial=0)), x_label, "Intensity")
    for number, (name, trace) in enumerate(zip(signal.names, traces, strict=True)):
        plot.line(x, trace, colour(number), name)
        plot.key(name, colour(number))
    plot.mark(centre)
    return card(title, plot.html())


def _evidence(signal: RunSignal) -> Iterator[str]:
    if spectrum := signal.spectrum():
        yield _spectrum(spectrum)
    drawn = [(kind, own) for kind, own in (("Fragment", signal.fragments()), ("Precursor", signal.isotopes())) if own]
    at = signal.at
    for kind, own in drawn:
        yield _traces(f"{kind} chromatograms", own, own.minutes, own.chromatograms, "Retention time (min)", at.minutes)
    for kind, own in drawn[:1] if at.mobility > 0 else ():
        yield _traces(f"{kind} mobilograms", own, own.mobility, own.mobilograms, "Mobility (1/K0)", at.mobility)


def _listing(findings: Findings, precursors: Array) -> str:
    rows = [
        [
            run, findings.labels(precursor)["Precursor.Id"], "library match" if row["Matched"] else "search",
            f"{row['RT']:.2f}", f"{row['Q.Value']:.2g}", f"{row['Precursor.Normalised']:,.0f}",
        ]
        for run in findings.runs
        for precursor in precursors[:LISTED_PRECURSORS]
        if (row := findings.row(precursor, run))
    ]  # fmt: skip
    header = ["Run", "Precursor", "Found by", "RT (min)", "q-value", "Normalised quantity"]
    return card("Every run and form", table(header, sorted(rows, key=lambda row: (row[1], row[0]))), columns=3)


@takes_text_paths
def show(folder: Path, peptide: str, out: Path, *, run: str | None = None, store: Path | None = None) -> dict[str, int]:
    """Draw a peptide's or a protein's strongest precursor among the results in `folder`, as an HTML page.

    It is drawn in its best run, or in `run`; where it was not found there, at the time that the other runs predict.
    `store` is the run store, for results whose work folder is elsewhere. Returns the number of the peptide's rows.
    """
    findings = Findings(folder, [store] if store else [])
    precursors = _precursors(findings, peptide)
    run = run or (RunStore(store).run if store else findings.best_run(precursors[0]))
    if run not in findings.runs:
        others = ", ".join(findings.runs[:10])
        raise InputError(folder / "precursors.parquet", f"it has no run named '{run}'", f"Choose from {others}")
    if store and (other := RunStore(store).run) != run:
        raise InputError(store, f"this is the store of '{other}'", f"Give that of '{run}'")
    path = findings.work_file(run, "store")
    if not (opened := findings.store(run)):
        remedy = "Make it with `unbraid convert`, and give it as --store"
        raise InputError(path, "the run's raw signal is not here", remedy)
    refuse_overwrite([out], [folder / "precursors.parquet", path, findings.work_file(run, "spectra")])
    precursor = next((own for own in precursors if findings.row(own, run)), precursors[0])
    at = findings.whereabouts(precursor, run)
    labels = findings.labels(precursor)
    facts = [(f"{labels['Precursor.Mz']:.4f}", "m/z"), (f"{at.minutes:.2f} min", "retention time")]
    facts += [(f"{at.mobility:.3f}", "1/K0")] * (at.mobility > 0)
    facts += [(f"{at.row['Q.Value']:.2g}", "q-value in this run") if at.row else ("Not found", at.absence)]
    signal = RunSignal(findings, opened, peptide_of(findings, precursor)[0], at)
    parts = [
        tiles(facts),
        section(f"Evidence in {run}", _evidence(signal)),
        section("Across the study", [_listing(findings, precursors)]),
    ]
    subtitle = " · ".join(filter(None, (labels[name] for name in ("Protein.Group", "Protein.Names", "Genes"))))
    write_page(out, f"{labels['Modified.Sequence']} {labels['Precursor.Charge']}+", subtitle, parts)
    return {"rows": int(findings.run_counts[precursors].sum())}
