"""The page of a precursor: its peaks in every run, its spectrum, and its relatives."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from unbraid.peptides.columns import RAGGED_CLASSES, VARIANT
from unbraid.report.peptide_ions import Peptide
from unbraid.report.raw_signal import ISOTOPES, RunSignal, peptide_of
from unbraid.report.svg import colour
from unbraid.runtime.resources import available_threads
from unbraid.view import peak_plots
from unbraid.view.blocks import HALF, QUARTER, Block, Choices, Figure, Key, Link, Note, NotFound, Page, Table, address
from unbraid.view.peak_plots import Traced, highest
from unbraid.view.protein_pages import precursor_quantities, trail
from unbraid.view.published import Published, floats
from unbraid.view.study_pages import PUBLISH_STORES, Arguments

RUNS_PER_PAGE = 12
MOST_RELATIVES = 5
MOST_READERS = 4  # threads; a budget of memory
SAME_MZ = 0.002


@dataclass(frozen=True)
class _View:
    published: Published
    precursor: int
    arguments: Arguments

    @cached_property
    def _predicted(self) -> tuple[Peptide, bool]:
        return peptide_of(self.published.findings, self.precursor)

    @property
    def _peptide(self) -> Peptide:
        return self._predicted[0]

    @cached_property
    def run(self) -> str:
        findings = self.published.findings
        if (run := self.arguments.get("run") or findings.best_run(self.precursor)) not in findings.runs:
            raise NotFound(f"The study has no run '{run}'")
        return run

    def _href(self, **changed: str) -> str:
        kept = {name: self.arguments.get(name) for name in ("id", "run", "beside", "scale", "comparison")}
        return address("precursor", **kept | changed)

    def _signal(self, precursor: int, peptide: Peptide, run: str) -> RunSignal | None:
        findings = self.published.findings
        store = findings.store(run)
        return RunSignal(findings, store, peptide, findings.whereabouts(precursor, run)) if store else None

    @cached_property
    def _pages(self) -> list[list[str]]:
        """Each has its share of every condition, so that all can be compared on it."""
        runs = self.published.findings.runs
        count = -(-len(runs) // RUNS_PER_PAGE)
        return [runs[first::count] for first in range(count)]

    @cached_property
    def runs(self) -> list[str]:
        return next(page for page in self._pages if self.run in page)

    def choices(self) -> Iterator[Choices]:
        is_own = self.arguments.get("scale") == "own"
        scales = (
            Link("the same in all runs", self._href(scale=""), not is_own),
            Link("each run's own", self._href(scale="own"), is_own),
        )
        if self.runs[1:]:
            yield Choices("Scale", scales)
        if self._pages[1:]:
            pages = [Link(str(at), self._href(run=own[0]), own is self.runs) for at, own in enumerate(self._pages, 1)]
            yield Choices("Runs, by page", pages)

    def _caption(self, traced: Traced) -> str:
        condition = self.published.findings.condition(traced.at.run)
        if not (row := traced.at.row):
            return f"{condition}: not found; {traced.at.absence}".removeprefix(": ")
        how = "matched" if row["Matched"] else "identified"
        return f"{condition}: {how}, q = {row['Q.Value']:.1g}, {row['Precursor.Normalised']:.3g}".removeprefix(": ")

    def peaks(self) -> Iterator[Block]:
        findings = self.published.findings
        signals = {run: self._signal(self.precursor, self._peptide, run) for run in self.runs}
        if missing := [run for run, signal in signals.items() if not signal]:
            yield Note(f"The raw signal is not here for {', '.join(missing)}.", PUBLISH_STORES)
        ions = self._peptide.traced
        with ThreadPoolExecutor(min(available_threads(), MOST_READERS)) as readers:
            traced = list(readers.map(_traced, filter(None, signals.values())))
        spans = [signal.minutes - own.offset for own in traced for signal in own[1:] if signal and len(signal.minutes)]
        if not spans:
            return
        minutes = min(span[0] for span in spans), max(span[-1] for span in spans)
        keys = [(ion.name + peak_plots.DECIDES * ion.decides, colour(number)) for number, ion in enumerate(ions)]
        keys += [(name, fill) for name, (fill, _) in zip(ISOTOPES, peak_plots.ISOTOPE_STYLES, strict=True)]
        note = (
            "The band is what was integrated. Intensities are raw, and not normalised. A run's name opens its spectrum."
        )
        yield Key("Chromatograms", keys, note)
        mobile = []
        for own in traced:
            # Instruments with and without mobility have no common scale.
            alike = [one for one in traced if (one.at.mobility > 0) == (own.at.mobility > 0)]
            scaled = [own] if self.arguments.get("scale") == "own" else alike
            tops = highest([one.fragments for one in scaled]), highest([one.isotopes for one in scaled])
            run = own.at.run
            width = QUARTER if len(traced) > 2 else HALF
            look = width, self._href(run=run) + "#spectrum", findings.colours.get(findings.condition(run), "")
            yield Figure(run, peak_plots.chromatograms(own, minutes, tops), self._caption(own), *look, "time")
            if own.at.mobility > 0:
                top = highest([one.fragments or one.isotopes for one in scaled], "mobilograms")
                mobile.append(Figure(run, peak_plots.mobilograms(own, top), "", *look, "mobility"))
        if mobile:
            yield Key("Mobilograms", keys[: len(ions)], "")
            yield from mobile

    @cached_property
    def _relatives(self) -> dict[str, int]:
        """Its site isomers, and then its plainer forms or the peptides that it is cut from; each at one charge."""
        findings = self.published.findings
        own = self._peptide.labels
        in_group = findings.where("Protein.Group", own["Protein.Group"])
        rows = findings.precursors.take(in_group)
        start, end, mz = (floats(rows, name) for name in ("Start", "End", "Precursor.Mz"))
        is_same = np.array(rows["Stripped.Sequence"].to_pylist()) == own["Stripped.Sequence"]
        is_isomer = is_same & (np.abs(mz - own["Precursor.Mz"]) < SAME_MZ)
        labels = np.array([text.count("(") + text.count("[") for text in rows["Modified.Sequence"].to_pylist()])
        is_parent = is_same & (labels < labels[in_group == self.precursor])
        if own["Start"] and own["FDR.Class"] in (*RAGGED_CLASSES, VARIANT):
            is_parent |= ~is_same & (start <= own["Start"]) & (end >= own["End"])
        other_charge = floats(rows, "Precursor.Charge") != own["Precursor.Charge"]
        order = np.lexsort((-findings.run_counts[in_group], other_charge, labels, ~is_isomer))
        forms: dict[str, int] = {}
        for at in order[(is_isomer | is_parent)[order]].tolist():
            forms.setdefault(rows["Modified.Sequence"][at].as_py(), in_group[at])
        forms.pop(own["Modified.Sequence"], None)
        return {findings.labels(other)["Precursor.Id"]: other for other in list(forms.values())[:MOST_RELATIVES]}

    def spectra(self) -> Iterator[Block]:
        findings = self.published.findings
        if not (signal := self._signal(self.precursor, self._peptide, self.run)):
            return
        others = {
            name: self._signal(own, peptide_of(findings, own)[0], self.run) for name, own in self._relatives.items()
        }
        beside = self.arguments.get("beside", "")
        below = other.spectrum() if (other := others.get(beside)) else None
        links = [
            Link(name or "the prediction", self._href(beside=name) + "#spectrum", name == beside)
            for name in ["", *others]
        ]
        if above := signal.spectrum():
            yield from [Choices("Mirrored on", links)] if others else []
            below = below._replace(title=f"{beside}: {below.title}") if below else peak_plots.prediction(self._peptide)
            note = f"Peaks are named within {above.ppm:.0f} ppm, and higher ones of other peptides are cut off."
            note += f" {peak_plots.DECIDES} marks the ions that decide a site." * any(
                ion.decides for ion in self._peptide.ladder
            )
            note += " The predictor is the shipped one, as the run's model is not here." * (not self._predicted[1])
            yield Figure(
                f"Spectrum in {self.run}", peak_plots.mirrored(self._peptide, above, below), note, anchor="spectrum"
            )
        if others:
            forms = [
                (name, _traced(own))
                for name, own in ({self._peptide.labels["Precursor.Id"]: signal} | others).items()
                if own
            ]
            note = "A form that peaks with its parent may have been made in the source."
            yield Figure(f"Beside its parent and its isomers in {self.run}", peak_plots.overlaid(forms), note, HALF)

    def listing(self, runs: Sequence[str]) -> Table:
        findings = self.published.findings
        rows = [
            {"Run": run, "Condition": findings.condition(run)} | row
            for run in runs
            if (row := findings.row(self.precursor, run))
        ]
        return Table(
            "Where it was found" + ", on this page" * (len(runs) < len(findings.runs)), pa.Table.from_pylist(rows)
        )


def _traced(signal: RunSignal) -> Traced:
    return Traced(signal.at, signal.fragments(), signal.isotopes())


def precursor(published: Published, arguments: Arguments) -> Page:
    findings = published.findings
    if len(found := findings.where("Precursor.Id", arguments.get("id", ""))) == 0:
        raise NotFound(f"The study has no precursor '{arguments.get('id', '')}'")
    view = _View(published, int(found[0]), arguments)
    labels = findings.labels(view.precursor)
    comparison = arguments.get("comparison", "")
    quantities = precursor_quantities(published, view.precursor, "Its quantity by condition", comparison)
    blocks = [
        *view.choices(),
        *view.peaks(),
        *view.spectra(),
        *[quantities] * (len(findings.runs) > 1),
        view.listing(view.runs),
    ]
    facts = [(f"{labels['Precursor.Mz']:.4f}", "m/z"), (f"{labels['Global.Q.Value']:.2g}", "q-value in the study")]
    facts.append((f"{findings.run_counts[view.precursor]} of {len(findings.runs)}", "runs"))
    names = published.listed(found)["Modifications"][0].as_py()
    said = [
        names,
        labels["FDR.Class"] and f"class {labels['FDR.Class']}",
        labels["In.Source"] and "formed in the source",
    ]
    above = trail(comparison, labels["Protein.Group"], labels["Stripped.Sequence"])
    return Page(
        f"{labels['Modified.Sequence']} {labels['Precursor.Charge']}+",
        " · ".join(filter(None, said)),
        blocks,
        above,
        facts,
    )
