"""The report's plots and tables. A panel that has nothing to show is an empty text."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from unbraid.report.advice import missed_cleavages, outliers
from unbraid.report.digest import Matches, StudyDigest, median, totals
from unbraid.report.page import card, table
from unbraid.report.scanning import bin_profiles
from unbraid.report.svg import BLUE, GREEN, GREY, ORANGE, RED, Plot, bars, colour, histogram, span
from unbraid.runtime.kernels import Array
from unbraid.statistics.robust import robust_spread
from unbraid.tables.columns import numbers

CLOUD_POINTS = 5000
DRAWN_SHIFTS = 6
SHIFT_COLUMNS = "Name", "Mass", "Count", "Residues", "N.Terminal", "RT.Shift", "Similarity", "Marker.Ions"
NAMED_SHIFTS = 12
Rows = Sequence[Mapping[str, str]]


def figure(value: float | None, form: str) -> str:
    return format(value, form) if value is not None and math.isfinite(value) else "n/a"


def add_conditions(plot: Plot, digest: StudyDigest) -> None:
    for name, fill in digest.colours.items():
        if name and name in digest.conditions():
            plot.key(name, fill)


def counts(digest: StudyDigest) -> Iterator[str]:
    runs = digest.runs
    flagged = outliers(digest)
    fills = digest.run_colours()
    names = [run["run"] for run in runs]
    top = max(run["precursors"] for run in runs)
    spare = 0.6 + max(6 - len(runs), 0) / 2
    plot = Plot((-spare, len(runs) - 1 + spare), (0, 1.15 * top), "", "Precursors", names=names, width=830, height=244)
    for at, run in enumerate(runs):
        matched = run["transferred"] * digest.searched
        x = (at - 0.36, at + 0.36)
        own = run["precursors"] - matched
        plot.box(x, (0, own), fills[at], f"{run['run']}: {own:,} identified")
        plot.box(x, (own, run["precursors"]), fills[at], f"{run['run']}: {matched:,} matched between runs", 0.35)
        count = f"{run['precursors']:,}" * (len(runs) <= 14)
        plot.label(at, run["precursors"], *((f"▼ {count}", RED) if at in flagged else (count,)))
    add_conditions(plot, digest)
    note = "The pale part of a bar was matched from other runs. " * digest.searched
    yield card("Precursors in each run", plot.html(), note + "A red triangle marks an outlier.", 2)
    plot = bars(names, [run["proteins"] for run in runs], "", "Protein groups", fills)
    yield card("Protein groups in each run", plot.html(), "Groups that pass the FDR over the whole study.")


def gradient(digest: StudyDigest) -> Iterator[str]:
    """A line for each run. Those that have a warning of their own are red, and lie on top."""
    fills = digest.run_colours()
    named = {notice.run for notice in digest.notices}
    filled = [
        (run["run"] in named, run, fill) for run, fill in zip(digest.runs, fills, strict=True) if run["precursors"]
    ]
    for key, title, label, note in (
        ("count_by_time", "Precursors along the gradient", "Precursors per minute", "A line for each run."),
        (
            "signal_by_time",
            "Signal along the gradient",
            "Area per minute",
            "Of the reported precursors, before scaling.",
        ),
    ):
        lines = []
        for is_named, run, fill in sorted(filled, key=lambda own: own[0]):
            edges = np.linspace(run["minutes"][0], run["minutes"][1], len(run[key]) + 1)
            rate = run[key] / np.maximum(np.diff(edges), 1e-9)
            lines.append(((edges[1:] + edges[:-1]) / 2, rate, RED if is_named else fill, run["run"]))
        if lines:
            minutes = np.concatenate([line[0] for line in lines])
            top = max(line[1].max() for line in lines)
            plot = Plot(span(minutes, pad=0.02), (0, 1.05 * top), "Retention time (min)", label)
            for line in lines:
                plot.line(*line, width=1.2)
            add_conditions(plot, digest)
            yield card(title, plot.html(), note + " Red ones have a warning." * any(own[0] for own in filled))


def run_table(digest: StudyDigest) -> str:
    header = ["Run", "Condition", "Type", "Precursors", "Matched", "Peptides", "Proteins", "FWHM (s)", "Points"]
    header += ["Mass error (ppm)", "RT scatter (s)", "Scaled by"]
    measured = ("width", "points", "fragment_ppm", "alignment_seconds")
    rows = (
        [
            run["run"], run["condition"], run["acquisition"].upper(),
            *(f"{run[name]:,}" for name in ("precursors", "transferred", "peptides", "proteins")),
            *(figure(run.get(name), ".1f") for name in measured),
            f"{run['normalisation']:.2f}",
        ]
        for run in digest.runs
    )  # fmt: skip
    return card("Runs", table(header, rows), columns=3)


def _variation(digest: StudyDigest) -> str:
    groups = [(name, digest.variation(runs), digest.colours[name]) for name, runs in digest.conditions().items()]
    series = [
        (f"{name or 'All runs'}: median {median(cv):.1f}%", cv, fill)
        for name, cv, fill in groups
        if np.isfinite(cv).any()
    ]
    if not series:
        return ""
    widest = span(np.concatenate([cv for _, cv, _ in series]), 0.02)[1]
    note = "Of normalised precursor quantities."
    note += " Give conditions in a samplesheet to compare replicates only." * (list(digest.conditions()) == [""])
    return card(
        "Variation between replicates",
        histogram(series[:8], (0, max(widest, 20)), "CV (%)", "Precursors", 40).html(),
        note,
    )


def quantities(digest: StudyDigest) -> Iterator[str]:
    if len(digest.runs) > 1 and len(digest.precursors):
        missing = np.array([100 * np.isnan(row).mean() for row in digest.quantities])
        plot = bars([run["run"] for run in digest.runs], missing, "", "Missing (%)", digest.run_colours())
        everywhere = np.mean(totals(digest.quantities, range(len(missing)))[1] == len(missing))
        yield _variation(digest)
        yield card("Missing values", plot.html(), f"{everywhere:.0%} of the precursors have a quantity in every run.")


def _scheme(digest: StudyDigest) -> str:
    run = max(digest.runs, key=lambda run: (bool(run["windows"]), run["precursors"]))
    windows = np.array(run["windows"]).reshape(-1, 4)
    rows = digest.precursors
    mobile = bool(windows[:, 3].any())
    rows = rows.filter(pc.field("IM") > 0) if mobile else rows
    rows = rows.take(np.arange(0, len(rows), 1 + len(rows) // CLOUD_POINTS))
    mz, y, charge = (numbers(rows[name]) for name in ("Precursor.Mz", "IM" if mobile else "RT", "Precursor.Charge"))
    heights = windows[:, 2:] if mobile else np.tile(run["minutes"], (len(windows), 1))
    ranges = span(np.append(mz, windows[:, :2]), pad=0.02), span(np.append(y, heights), pad=0.02)
    plot = Plot(*ranges, "m/z", "Mobility (1/K0)" if mobile else "Retention time (min)")
    for window, height in zip(windows, heights, strict=True):
        plot.box(
            (window[0], window[1]),
            height,
            GREY,
            f"{window[0]:.1f} to {window[1]:.1f}",
            0.1,
            GREY if len(windows) < 200 else "none",
        )
    for z in np.unique(charge):
        plot.cloud(mz[charge == z], y[charge == z], colour(z - 2))
        plot.key(f"{z}+", colour(z - 2))
    note = f"{len(windows):,} windows and a cycle of {run['cycle_seconds']:.2f} s in {run['run']}."
    return card(
        "Isolation scheme over the precursors", plot.html(), note if len(windows) else "DDA has no fixed windows."
    )


def acquisition(digest: StudyDigest) -> Iterator[str]:
    yield _scheme(digest)
    yield bin_profiles(digest)
    for title, values, label, note in (
        ("Peak width", digest.widths, "Width at half height (s)", "The median is {:.1f} s."),
        (
            "Points per peak",
            digest.points,
            "Cycles across the base of a peak",
            "The median is {:.1f}; six or more quantify well.",
        ),
    ):
        if math.isfinite(middle := median(values)):
            plot = histogram([("", values, BLUE)], (0, span(values, 0.01, 0.2)[1]), label, "Peaks")
            plot.mark(middle)
            yield card(title, plot.html(), note.format(middle))


def search(matches: Matches, fdr: float, entrapment: Rows) -> Iterator[str]:
    counted = "Sampled spectra" if matches.sampled else "Spectra"
    if len(matches.score):
        series = [("Targets", matches.score[~matches.decoy], BLUE), ("Decoys", matches.score[matches.decoy], RED)]
        plot = histogram(series, span(matches.score, 0.002), "Score", counted, 60)
        if matches.passing.any():
            plot.mark(float(np.quantile(matches.score[matches.passing], 0.01)), f"{100 * fdr:g}% FDR")
        yield card(
            "Target and decoy scores", plot.html(), "At low scores, targets and decoys should lie on each other."
        )
    if len(passed := np.sort(matches.q[~matches.decoy & (matches.q <= 5 * fdr)])):
        rates = np.linspace(0, 5 * fdr, 101)
        plot = Plot((0, 500 * fdr), (0, 1.1 * len(passed)), "False discovery rate (%)", counted)
        plot.line(100 * rates, np.searchsorted(passed, rates, "right"), BLUE, width=2)
        plot.mark(100 * fdr)
        yield card("Matches accepted", plot.html(), "A curve that is flat at the chosen rate means a clear separation.")
    errors = [("Before calibration", matches.raw_ppm, ORANGE), ("After calibration", matches.calibrated_ppm, GREEN)]
    errors = [(name, own, fill) for name, ppm, fill in errors if len(own := ppm[matches.passing & np.isfinite(ppm)])]
    if errors:
        spreads = [robust_spread(ppm) for _, ppm, _ in errors]
        reach = max(abs(centre) + 4 * spread for centre, spread in spreads) + 1
        plot = histogram(errors, (-reach, reach), "Precursor mass error (ppm)", counted, 60)
        plot.mark(0)
        notes = (
            f"{name}: {centre:+.1f} ± {spread:.1f} ppm."
            for (name, _, _), (centre, spread) in zip(errors, spreads, strict=True)
        )
        yield card("Mass error", plot.html(), " ".join(notes))
    if entrapment:
        note = "Matches to peptides that cannot be in the sample test the part of the claim that is due to chance."
        yield card("Entrapment", listing(entrapment), note, 3)


def peptides(digest: StudyDigest, enzyme: str) -> Iterator[str]:
    if not len(digest.precursors):
        return
    length = numbers(pc.binary_length(digest.precursors["Stripped.Sequence"].unique()))
    charges, tally = np.unique(numbers(digest.precursors["Precursor.Charge"]), return_counts=True)
    yield card("Charge", bars([f"{z}+" for z in charges], tally, "Charge", "Precursors").html())
    ends = length.min() - 1.5, length.max() + 1.5
    yield card("Length", histogram([("", length, BLUE)], ends, "Residues", "Peptides", int(ends[1] - ends[0])).html())
    if enzyme:
        tally = np.bincount(missed_cleavages(digest, enzyme).clip(0, 3), minlength=4)
        yield card("Missed cleavages", bars(["0", "1", "2", "3 or more"], tally, "Uncut sites", "Peptides").html())


def listing(rows: Rows, most: int = 200) -> str:
    return table(list(rows[0]), (list(row.values()) for row in rows[:most]))


def modifications(shifts: Rows, sites: Rows) -> Iterator[str]:
    if shifts:
        mass, count = (np.array([float(row[name]) for row in shifts]) for name in ("Mass", "Count"))
        x = span(np.append(mass, 0), pad=0.06)
        plot = Plot(x, (0, 1.2 * count.max()), "Mass shift (Da)", "Matches", width=830, height=260)
        plot.sticks(mass, count, BLUE, 2.5)
        for at in np.argsort(-count)[:NAMED_SHIFTS]:
            plot.label_if_free(mass[at], count[at], shifts[at].get("Name") or f"{mass[at]:+.3f}")
        yield card("Mass shifts", plot.html(), columns=2)
        brief = [{name: shifts[at].get(name, "") for name in SHIFT_COLUMNS} for at in np.argsort(-count)]
        note = "RT.Shift is in minutes from the unmodified peptide, and Similarity is to its spectrum."
        yield card("Commonest shifts", listing(brief, 12), note, 3)
    if sites:
        yield card("Modified sites", listing(sites), f"{len(sites):,} rows; sites.tsv holds them all.", 3)


def share_by_run(digest: StudyDigest, title: str, chosen: Array, note: str) -> str:
    shares = [100 * np.nansum(row[chosen]) / max(np.nansum(row), 1e-30) for row in digest.quantities]
    plot = bars([run["run"] for run in digest.runs], shares, "", "% of the signal", digest.run_colours())
    add_conditions(plot, digest)
    return card(title, plot.html(), note)


def shift_shares(digest: StudyDigest) -> Iterator[str]:
    """The commonest shifts' share of the signal in each run."""
    mass = np.nan_to_num(numbers(digest.precursors["Mass.Shift"])).round(3)
    masses, first, counts = np.unique(mass, return_index=True, return_counts=True)
    commonest = [at for at in np.argsort(-counts, kind="stable") if masses[at]][:DRAWN_SHIFTS]
    for at in commonest if len(digest.runs) > 1 else ():
        name = (digest.precursors["Mass.Shift.Name"][first[at]].as_py() or "").partition(" | ")[0]
        yield share_by_run(digest, name or f"{masses[at]:+.3f}", mass == masses[at], f"{counts[at]:,} precursors.")


def processing(record: Mapping[str, Any]) -> Iterator[str]:
    seconds = Counter[str]()
    for step in record.get("stages", []):
        seconds[str(step["stage"])] += step.get("seconds") or 0
    if seconds:
        plot = bars(list(seconds), list(seconds.values()), "", "Seconds", width=830)
        yield card("Time per stage", plot.html(), f"{seconds.total():,.0f} s in all, summed over the runs.", 2)
    if chosen := {**record.get("settings", {}), **record.get("versions", {})}:
        rows = table(["Name", "Value"], ([name, str(value)] for name, value in chosen.items()))
        yield card("Settings and versions", rows.replace('class="scroll"', 'class="scroll short"'))
