"""The evidence for one identification: its annotated spectrum, its chromatograms and its mobilogram."""

import difflib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.chemistry.fragments import MASS_OF_CODE, fragment_ions, highest_possible_charge
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, WATER
from unbraid.errors import InputError
from unbraid.formats.libraries import peptidoforms
from unbraid.raw.shape import PeakShape
from unbraid.raw.views import plan_readings
from unbraid.report.page import card, section, table, tiles, write_page
from unbraid.report.raw_signal import Signal, read_signal
from unbraid.report.svg import BLUE, GREY, RED, Plot, colour, span
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.tables.columns import flat_column
from unbraid.tables.parquet import Metadata, open_table, reading
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.spectra import SPECTRA
from unbraid.tables.store import RunStore

SERIES = (("y", 1), ("b", 1), ("y", 2), ("b", 2))
DRAWN_IONS = 8
DRAWN_PEAKS = 1500
SHORTEST_ION = 3
NARROWEST_PPM = 10.0
Row = dict[str, Any]


def _rows(path: Path, peptide: str) -> tuple[list[Row], Metadata]:
    """The rows of a sequence, a modified sequence or a precursor; the search's own first, and then the best."""
    file, metadata = open_table(path, PRECURSORS)
    with file, reading(path, PRECURSORS):
        if "Matched" not in file.schema_arrow.names:
            raise InputError(path, "it holds no quantities", "Give the folder that `unbraid run` wrote")
        name = re.sub(r"/(\d+)$", r"\1", peptide.strip())
        wanted = (pc.field("Stripped.Sequence") == name.upper()) | (pc.field("Modified.Sequence") == name)
        rows = pq.read_table(path, filters=wanted | (pc.field("Precursor.Id") == name))
        if not len(rows):
            known = file.read(["Stripped.Sequence"])["Stripped.Sequence"].unique().to_pylist()
            close = difflib.get_close_matches(name.upper(), known, 1, 0.75)
            remedy = f"Did you mean {close[0]}? Otherwise take" if close else "Take"
            raise InputError(path, f"it holds no peptide '{peptide}'", f"{remedy} a sequence from precursors.tsv")
    return rows.sort_by([("Matched", "ascending"), ("CScore", "descending")]).to_pylist(), metadata


def _ions(row: Row) -> tuple[list[str], Array, Array]:
    """The name, the m/z and the length of each b and y ion, singly charged ones first."""
    sequence, mods = peptidoforms.parse(pa.array([row["Modified.Sequence"]]))
    bare = MASS_OF_CODE[peptidoforms.letters_of(sequence)[1]].sum() + WATER
    shift = (row["Precursor.Mz"] - PROTON) * row["Precursor.Charge"] - bare
    masses = peptidoforms.residue_masses(sequence, peptidoforms.share_out(mods, mods.peptide, np.array([shift])))
    ions = fragment_ions(*masses, SERIES[: 2 * highest_possible_charge(row["Precursor.Charge"])])
    order = np.argsort(ions.series, kind="stable")
    names = [f"{SERIES[ions.series[at]][0]}{ions.number[at]}{'++' if ions.series[at] > 1 else ''}" for at in order]
    return names, ions.mz[order], ions.number[order]


def _pseudo_spectrum(path: Path, number: int) -> tuple[Array, Array] | None:
    if number <= 0 or not path.is_file():
        return None
    with reading(path, SPECTRA):
        rows = pq.read_table(path, columns=["mz", "intensity"], filters=pc.field("spectrum") == number)
    return (flat_column(rows["mz"])[1], flat_column(rows["intensity"])[1]) if len(rows) else None


def _spectrum(title: str, mz: Array, intensity: Array, names: list[str], ions: Array, ppm: float) -> str:
    strongest = np.argsort(-intensity, kind="stable")[:DRAWN_PEAKS]
    mz = mz[strongest]
    height = 100 * intensity[strongest] / intensity.max(initial=1e-30)
    near = np.abs(mz / ions[:, None] - 1) <= 1e-6 * ppm
    matched = {int(near[ion].argmax()): names[ion] for ion in np.flatnonzero(near.any(axis=1))[::-1]}
    top = 1.2 * height[list(matched)].max() if matched else 100
    plot = Plot(span(mz), (0, top), "m/z", "Intensity (% of the base peak)", width=1240, height=320)
    plot.sticks(mz, height, GREY)
    for peak, name in matched.items():
        plot.sticks(mz[[peak]], height[[peak]], fill := BLUE if name[0] == "b" else RED, 1.8)
        plot.label(mz[peak], height[peak], name, fill)
    return card(title, plot.html(), f"{len(matched)} peaks lie within {ppm:.0f} ppm of a b or y ion.", 3)


def _traces(title: str, x: Array, traces: Array, names: Sequence[str], x_label: str, centre: float) -> str:
    plot = Plot(span(x, pad=0), (0, 1.08 * traces.max(initial=0)), x_label, "Intensity")
    for number, (name, trace) in enumerate(zip(names, traces, strict=True)):
        plot.line(x, trace, colour(number), name)
        plot.key(name, colour(number))
    plot.mark(centre)
    return card(title, plot.html())


def _evidence(row: Row, store: RunStore, summary: Metadata) -> Iterator[str]:
    shape = PeakShape(**summary["shape"])
    names, ions, length = _ions(row)
    mz = row["Precursor.Mz"]
    charge = row["Precursor.Charge"]
    apex = 60 * row["RT"]
    mobility = row["IM"]
    ppm = max(2 * summary["ppm"], NARROWEST_PPM)
    scale = 1 + 1e-6 * summary["fragment_ppm"]
    tasks = plan_readings(store, 0.0, *(np.array([value]) for value in (mz, charge, apex, mobility)))
    fragments = read_signal(store, tasks[0].lanes, ions * scale, ppm, apex, mobility, shape) if tasks else None
    if spectrum := _pseudo_spectrum(store.path.with_name("spectra.parquet"), row["MS2.Scan"]):
        title = f"{'Pseudo-spectrum' if tasks else 'Spectrum'} {row['MS2.Scan']}"
        yield _spectrum(title, *spectrum, names, ions * scale, ppm)
    elif fragments:
        yield _spectrum("Raw scan at the apex", fragments.apex_mz, fragments.apex_intensity, names, ions * scale, ppm)
    drawn: list[tuple[str, Signal, Array, list[str]]] = []
    if fragments:
        bell = np.exp(-0.5 * ((fragments.time - apex) / shape.seconds) ** 2)
        # An ion is ranked by its height at the apex and by how much of its trace lies there.
        under = fragments.chromatograms @ bell
        rank = under * (under / (fragments.chromatograms.sum(axis=1) + 1e-30)) ** 4 * (length >= SHORTEST_ION)
        best = np.argsort(-rank, kind="stable")[: min(DRAWN_IONS, np.count_nonzero(rank))]
        drawn.append(("Fragment", fragments, best, [names[at] for at in best]))
    if lanes := store.lanes_of("ms1"):
        isotopes = (mz + np.arange(3) * ISOTOPE_SPACING / charge) * scale
        signals = (read_signal(store, [lane], isotopes, ppm, apex, mobility, shape) for lane in lanes)
        drawn.append(
            ("Precursor", max(signals, key=lambda own: own.chromatograms.sum()), np.arange(3), ["M", "M+1", "M+2"])
        )
    for kind, signal, rows, labels in drawn:
        yield _traces(
            f"{kind} chromatograms",
            signal.time / 60,
            signal.chromatograms[rows],
            labels,
            "Retention time (min)",
            row["RT"],
        )
    if drawn and mobility > 0:
        kind, signal, rows, labels = drawn[0]
        yield _traces(
            f"{kind} mobilograms", signal.mobility, signal.mobilograms[rows], labels, "Mobility (1/K0)", mobility
        )


@takes_text_paths
def show(folder: Path, peptide: str, out: Path, *, run: str | None = None, store: Path | None = None) -> dict[str, int]:
    """Draw a peptide's best identification among the results in `folder`, or its best in `run`, as an HTML page.

    `store` is the run store, for results whose work folder is elsewhere. Returns the number of the peptide's rows.
    """
    path = folder / "precursors.parquet"
    rows, metadata = _rows(path, peptide)
    given = RunStore(store) if store else None
    run = run or (given.run if given else None)
    if not (chosen := [row for row in rows if run in (None, row["Run"])]):
        others = ", ".join(sorted({row["Run"] for row in rows})[:10])
        raise InputError(path, f"'{peptide}' was not found in a run named '{run}'", f"Choose from {others}")
    row = chosen[0]
    store = store or folder / "work" / "runs" / row["Run"] / "store.parquet"
    if not store.is_file():
        raise InputError(
            store, "the run's raw signal is not here", "Make it with `unbraid convert`, and give it as --store"
        )
    refuse_overwrite([out], [path, store, store.with_name("spectra.parquet")])
    if (opened := given or RunStore(store)).run != row["Run"]:
        raise InputError(store, f"this is the store of '{opened.run}'", f"Give that of '{row['Run']}'")
    summary = next(own for own in metadata["runs"] if own["run"] == row["Run"])
    facts = [(f"{row['Precursor.Mz']:.4f}", "m/z"), (f"{row['RT']:.2f} min", "retention time")]
    facts += [(f"{row['IM']:.3f}", "1/K0")] * (row["IM"] > 0) + [(f"{row['Q.Value']:.2g}", "q-value in this run")]
    listing = [
        [
            own["Run"], own["Precursor.Id"], "library match" if own["Matched"] else "search", f"{own['RT']:.2f}",
            f"{own['Q.Value']:.2g}", f"{own['Precursor.Normalised']:,.0f}",
        ]
        for own in sorted(rows, key=lambda own: (own["Precursor.Id"], own["Run"]))
    ]  # fmt: skip
    header = ["Run", "Precursor", "Found by", "RT (min)", "q-value", "Normalised quantity"]
    parts = [
        tiles(facts),
        section(f"Evidence in {row['Run']}", _evidence(row, opened, summary)),
        section("Across the study", [card("Every run and form", table(header, listing), columns=3)]),
    ]
    subtitle = " · ".join(filter(None, (row[name] for name in ("Protein.Group", "Protein.Names", "Genes"))))
    write_page(out, f"{row['Modified.Sequence']} {row['Precursor.Charge']}+", subtitle, parts)
    return {"rows": len(rows)}
