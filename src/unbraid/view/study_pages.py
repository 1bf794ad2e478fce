"""The pages of a whole study: its overview, the search, its changes and its mass shifts."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.report.svg import BLUE
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers
from unbraid.view import plots
from unbraid.view.blocks import HALF, Block, Choices, Figure, Link, Note, NotFound, Page, Table, address
from unbraid.view.published import SEQUENCES, Published, floats, selected

Arguments = Mapping[str, str]
LEVELS = {
    "proteins": "comparisons",
    "peptides": "peptide_comparisons",
    "sites": "site_comparisons",
    "cleavages": "cleavage_comparisons",
}
COMPARED = (
    "Protein.Group", "Genes", "Description", "Stripped.Sequence", "Modified.Sequence", "Terminus", "Residue",
    "Position", "Modification.Name", "Log2.Ratio", "Q.Value", "Adjusted.Log2.Ratio", "Adjusted.Q.Value", "N.Condition",
    "N.Reference", "Only.In", "Only.In.Q.Value",
)  # fmt: skip
DRAWN_UNCALLED = 6000  # points; a budget
SAME_SHIFT = 0.004  # Da, as in mass_shifts.tsv
NAMED_SHIFTS = 10
MOST_WORDS = 10
PUBLISH_STORES = (
    "Keep the folder work of `unbraid run`, or give Nextflow --publish_stores; with -resume that repeats no task. "
    "A store that `unbraid convert` has made again can be given as --store."
)


def missing_stores(published: Published) -> list[str]:
    return [run for run in published.findings.runs if not published.findings.work_file(run, "store").is_file()]


def _lacks(published: Published) -> Iterator[Note]:
    if missing := missing_stores(published):
        runs = len(published.findings.runs)
        yield Note(
            f"The raw signal of {len(missing)} of {runs} runs is not here, so their peaks are not drawn.",
            PUBLISH_STORES,
        )
    if not published.sequences:
        remedy = "Analyse the study again with this release, and give --fasta beside a library."
        yield Note(f"{SEQUENCES} is missing or empty, so proteins have no sequence and no description.", remedy)


def overview(published: Published, _: Arguments) -> Page:
    findings = published.findings
    counts = {"protein groups": len(published.table("matrices/proteins_by_sample", 1)), "runs": len(findings.runs)}
    counts |= {
        "peptides": len(findings.precursors["Stripped.Sequence"].unique()),
        "precursors": len(findings.precursors),
    }
    runs = pa.table(
        {
            "Run": findings.runs,
            "Condition": list(map(findings.condition, findings.runs)),
            "Precursors": [np.count_nonzero(~np.isnan(row)) for row in findings.quantities],
        }
    )
    changes = [Link(name, address("changes", comparison=name)) for name in published.comparisons()]
    blocks: list[Block] = [*_lacks(published), *([Choices("What changed", changes)] if changes else [])]
    blocks += [Table("Warnings", warnings)] if len(warnings := published.table("warnings")) else []
    blocks += [Table("Proteins", published.proteins), Table("Runs", runs)]
    facts = [(f"{count:,}", name) for name, count in counts.items()]
    return Page(
        findings.folder.resolve().name, f"At a false discovery rate of {100 * findings.fdr:g}%", blocks, (), facts
    )


def _holding(texts: pa.Array, words: list[str]) -> Array:
    holds = np.full(len(texts), bool(words))
    for word in words:
        holds &= numbers(pc.match_substring(texts, word))
    return np.flatnonzero(holds)


def _shifted(published: Published, text: str) -> Page:
    try:
        mass = float(text)
    except ValueError:
        raise NotFound(f"'{text}' is not a mass") from None
    found = np.flatnonzero(np.abs(floats(published.findings.precursors, "Mass.Shift") - mass) <= SAME_SHIFT)
    found = found[np.argsort(-published.findings.run_counts[found], kind="stable")]
    trail = [Link("Mass shifts", address("shifts"))]
    return Page(f"{mass:+.4f} Da", f"Within {SAME_SHIFT} Da", [Table("Precursors", published.listed(found))], trail)


def search(published: Published, arguments: Arguments) -> Page:
    """A row must hold every word. Sequences that differ by I and L alone are one."""
    if "shift" in arguments:
        return _shifted(published, arguments["shift"])
    typed = arguments.get("q", "").strip()
    words = typed.lower().split()[:MOST_WORDS]
    proteins = published.proteins.take(_holding(published.protein_texts, words))
    precursors = _holding(published.precursor_texts, words)
    if len(precursors) == 0 and len(proteins) == 0:
        alike = pc.replace_substring(published.precursor_texts, "i", "l")
        precursors = _holding(alike, [word.replace("i", "l") for word in words])
    tables = Table("Proteins", proteins), Table("Precursors", published.listed(precursors))
    nothing = Note(
        "Nothing is found.", "Try an accession, a gene, a word of a description, a sequence or a modification."
    )
    found: list[Block] = [own for own in tables if len(own.rows)]
    return Page(f"Search for {typed}".removesuffix(" for "), "", found or [nothing])


def _volcano(rows: pa.Table, level: str, comparison: str, prefix: str) -> Figure:
    ratio, p, q = (floats(rows, prefix + name) for name in ("Log2.Ratio", "P.Value", "Q.Value"))
    call = plots.calls(ratio, q)
    named = selected(rows, "Genes", "Protein.Group", "Modified.Sequence", "Residue", "Position", "Modification.Name")
    traces = []
    note = f"Coloured points have a q-value within {plots.CALLED:.0%}. Click one to open it."
    for name, colour in reversed(plots.CHANGE_COLOURS.items()):
        own = np.flatnonzero((call == name) & np.isfinite(p))
        key = f"{name}: {len(own):,}"
        if name == "not called" and (step := 1 + len(own) // DRAWN_UNCALLED) > 1:
            own = own[::step]
            note += f" One in {step} of the grey ones is drawn."
        tips = (" ".join(str(value) for value in row.values() if value) for row in named.take(own).to_pylist())
        column, page, argument = ("Protein.Group", "protein", "group")
        if level == "peptides":
            column, page, argument = ("Stripped.Sequence", "peptide", "sequence")
        hrefs = [
            address(page, **{argument: value}, comparison=comparison) for value in rows[column].take(own).to_pylist()
        ]
        traces.append(plots.points(key, ratio[own], -np.log10(p[own].clip(1e-300)), colour, tips, customdata=hrefs))
    title = "Beyond the change of the protein" if prefix else "Volcano plot"
    return Figure(title, plots.figure(traces, plots.axis(f"log2 of {comparison}"), plots.axis("-log10 p"), 400), note)


def changes(published: Published, arguments: Arguments) -> Page:
    level = arguments.get("level", "proteins")
    if level not in LEVELS:
        raise NotFound(f"There are no changes of '{level}'")
    if not (known := published.comparisons()):
        advice = "Give a samplesheet with at least two conditions of two samples each."
        return Page("Changes", "", [Note("Nothing was compared in this study.", advice)])
    if (comparison := arguments.get("comparison", known[0])) not in known:
        raise NotFound(f"The study has no comparison '{comparison}'")
    levels = [name for name, table in LEVELS.items() if len(published.table(table))]
    blocks: list[Block] = [
        Choices(
            "Of", [Link(own, address("changes", level=own, comparison=comparison), own == level) for own in levels]
        ),
        Choices("In", [Link(own, address("changes", level=level, comparison=own), own == comparison) for own in known]),
    ]
    rows = published.rows(LEVELS[level], comparison=comparison)
    prefixes = [prefix for prefix in ("", "Adjusted.") if np.isfinite(floats(rows, f"{prefix}P.Value")).any()]
    volcanoes = [_volcano(rows, level, comparison, prefix) for prefix in prefixes]
    blocks += [own._replace(width=HALF) for own in volcanoes] if volcanoes[1:] else volcanoes
    blocks += [] if volcanoes else [Note("Nothing could be tested here.", "The warnings of the overview say why.")]
    listed = selected(rows, *COMPARED)
    carried = {"comparison": comparison}
    is_tested = np.isfinite(floats(rows, "Log2.Ratio"))
    blocks.append(Table("The surest changes first", listed.filter(is_tested), carried=carried))
    if len(rows) and len(only := np.flatnonzero(numbers(pc.not_equal(rows["Only.In"], "").fill_null(False)))):
        only = only[np.argsort(floats(rows, "Only.In.P.Value")[only], kind="stable")]
        listed = listed.select(
            [name for name in listed.column_names if not name.startswith(("Log2", "Q.", "Adjusted"))]
        )
        note = "These have no ratio, and so no point in the plot. A knock-out would be among them."
        blocks.append(Table("In one condition only", listed.take(only), note, carried))
    return Page(f"Changes of {level}", comparison, blocks)


def shifts(published: Published, _: Arguments) -> Page:
    if not len(table := published.table("mass_shifts")):
        return Page(
            "Mass shifts", "", [Note("This study has none.", "They come from --preset open, offset or discovery.")]
        )
    mass, count = floats(table, "Mass"), floats(table, "Count")
    names = [name or f"{own:+.3f}" for name, own in zip(table["Name"].to_pylist(), mass, strict=True)]
    tips = (
        f"{name}: {own:+.4f} Da, {times:.0f} precursors" for name, own, times in zip(names, mass, count, strict=True)
    )
    hrefs = [address("search", shift=own) for own in mass]
    traces = plots.sticks("", mass, count, BLUE, 2), plots.points("", mass, count, BLUE, tips, customdata=hrefs)
    labels: list[plots.Spec] = []
    for at in np.argsort(-count, kind="stable")[:NAMED_SHIFTS]:
        near = (
            abs(own["x"] - mass[at]) < np.ptp(mass) / 12 and abs(own["y"] - count[at]) < count.max() / 15
            for own in labels
        )
        labels += [] if any(near) else [plots.label(mass[at], count[at], names[at], yshift=12)]
    axes = plots.axis("Mass shift (Da)"), plots.axis("Precursors, summed over runs", rangemode="tozero")
    spec = plots.figure(traces, *axes, 380, showlegend=False, annotations=labels)
    blocks = Figure("Histogram", spec, "Click a shift to list its precursors."), Table("The commonest first", table)
    return Page("Mass shifts", "", blocks)
