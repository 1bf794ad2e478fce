"""The pages of a protein and of a peptide."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from unbraid.report.conditions import sample_conditions
from unbraid.runtime.kernels import Array
from unbraid.view import plots
from unbraid.view.blocks import (
    HALF,
    Block,
    Choices,
    Figure,
    Link,
    Note,
    NotFound,
    Page,
    ProteinSequence,
    Residue,
    Table,
    address,
)  # fmt: skip
from unbraid.view.published import SEQUENCES, Published, floats, selected
from unbraid.view.study_pages import Arguments

TESTS = "Log2.Ratio", "Q.Value", "Adjusted.Log2.Ratio", "Adjusted.Q.Value", "N.Condition", "N.Reference", "Only.In"
OF_SITES = "Position", "Residue", "Modification.Name", "Sequence.Window", "Best.Probability"
OF_CLEAVAGES = "Terminus", "Position", "Sequence.Window", "Likely.Origin", "Stripped.Sequence"
DRAWN_FORMS = 6


def trail(comparison: str, group: str = "", sequence: str = "") -> list[Link]:
    """The pages by which one comes to a precursor."""
    steps = [
        (comparison, address("changes", comparison=comparison)),
        (group, address("protein", group=group, comparison=comparison)),
        (sequence, address("peptide", sequence=sequence, comparison=comparison)),
    ]
    return [Link(text, href) for text, href in steps if text]


def _residues(published: Published, group: str, letters: str, precursors: Array) -> Iterator[Residue]:
    """A covered residue leads to the peptide that most runs have there."""
    findings = published.findings
    marks: dict[int, dict[str, str]] = defaultdict(dict)
    hrefs = {}
    for row in findings.precursors.take(precursors[np.argsort(findings.run_counts[precursors])]).to_pylist():
        for position in range(row["Start"], row["End"] + 1) if row.get("Start") else ():
            marks[position]["covered"] = ""
            hrefs[position] = address("peptide", sequence=row["Stripped.Sequence"])
    for row in published.rows("matrices/sites", group=group).to_pylist():
        named = row.get("Modification.Name") or row["Modification"]
        marks[row["Position"]]["site"] = f"{marks[row['Position']].get('site', '')} {named}".strip()
    for row in published.rows("cleavages", group=group).to_pylist():
        marks[row["Position"]]["new-start" if row["Terminus"] == "N" else "new-end"] = f"new {row['Terminus']}-terminus"
    for position, letter in enumerate(letters, 1):
        tip = ", ".join([f"{letter}{position}", *filter(None, marks[position].values())])
        yield Residue(letter, " ".join(marks[position]), tip, hrefs.get(position, ""))


def _woods(published: Published, group: str, comparison: str, length: int) -> Figure | None:
    rows = published.rows("peptide_comparisons", group=group, comparison=comparison)
    rows = rows.filter(np.isfinite(floats(rows, "Log2.Ratio") + floats(rows, "Start")))
    if not len(rows):
        return None
    start, end, ratio, q = (floats(rows, name) for name in ("Start", "End", "Log2.Ratio", "Q.Value"))
    traces = []
    for name, colour in plots.CHANGE_COLOURS.items():
        own = np.flatnonzero(plots.calls(ratio, q) == name)
        listed = rows.take(own).to_pylist()
        tips = (
            f"{row['Modified.Sequence']}: {row['Log2.Ratio']:+.2f}, q = {value:.2g}"
            for row, value in zip(listed, q[own], strict=True)
        )
        hrefs = [address("peptide", sequence=row["Stripped.Sequence"], comparison=comparison) for row in listed]
        traces.append(plots.segments(name, (start[own] - 0.5, end[own] + 0.5), (ratio[own], ratio[own]), colour, 4))
        middle = (start[own] + end[own]) / 2
        traces.append(plots.points(name, middle, ratio[own], colour, tips, customdata=hrefs, showlegend=False))
    last = max(length, end.max())
    for whole in floats(published.rows("comparisons", group=group, comparison=comparison), "Log2.Ratio"):
        traces.append(plots.line("the protein", np.array([0, last]), np.full(2, whole), plots.INK, "dot"))
    reach = 1.15 * max(np.abs(ratio).max(), 1)
    axes = plots.axis("Residue", range=[0, last + 1]), plots.axis("log2 ratio", range=[-reach, reach], zeroline=True)
    return Figure(f"Its peptides in {comparison}", plots.figure(traces, *axes), "Click a peptide to open it.", HALF)


def _quantities(published: Published, group: str) -> Block | None:
    table = published.table("matrices/proteins_by_sample", 1)
    if not len(table) or group not in (groups := table.column(0).to_pylist()):
        cause = "It fails the error rate of proteins, or has no peptide of its own."
        return Note("This group has no quantity.", cause, HALF)
    if len(samples := table.column_names[1:]) < 2:
        return None
    values = np.array([column[groups.index(group)].as_py() for column in table.columns[1:]], float)
    conditions = sample_conditions(published.findings.design, samples)
    spec = plots.by_condition(values, samples, conditions, published.findings.colours)
    return Figure("Its quantity by condition", spec, "A dot for each sample that has a quantity.", HALF)


def _comparison(published: Published, arguments: Arguments) -> str:
    known = published.comparisons()
    return wanted if (wanted := arguments.get("comparison", "")) in known else "".join(known[:1])


def _filled(*tables: Table) -> list[Table]:
    return [table for table in tables if len(table.rows)]


def protein(published: Published, arguments: Arguments) -> Page:
    findings = published.findings
    group = arguments.get("group", "")
    if len(precursors := findings.where("Protein.Group", group)) == 0:
        raise NotFound(f"The study has no protein group '{group}'")
    precursors = precursors[np.argsort(floats(findings.precursors, "Start")[precursors], kind="stable")]
    comparison = _comparison(published, arguments)
    links = [
        Link(own, address("protein", group=group, comparison=own), own == comparison) for own in published.comparisons()
    ]
    leader = published.leader(group)
    blocks: list[Block] = [Choices("Comparison", links)] if links[1:] else []
    blocks += filter(
        None,
        [_quantities(published, group), _woods(published, group, comparison, len(leader.sequence) if leader else 0)],
    )
    facts = [(f"{len(findings.precursors['Stripped.Sequence'].take(precursors).unique())}", "peptides")]
    if leader:
        residues = list(_residues(published, group, leader.sequence, precursors))
        blocks.append(ProteinSequence(f"The sequence of {leader.name}", residues))
        facts.append((f"{np.mean(['covered' in own.marks for own in residues]):.0%}", f"of {len(residues):,} residues"))
    else:
        blocks.append(Note("The sequence is not here.", f"{SEQUENCES} does not hold this protein."))
    carried = {"comparison": arguments.get("comparison", "")}
    blocks += _filled(
        Table("Its changes", selected(published.rows("comparisons", group=group), "Comparison", *TESTS)),
        Table("Precursors", published.listed(precursors).drop_columns(["Protein.Group", "Genes"]), carried=carried),
        Table(
            "Sites",
            _parts(published, "site_comparisons", "matrices/sites", group, comparison, OF_SITES),
            carried=carried,
        ),
        Table(
            "Ragged ends",
            _parts(published, "cleavage_comparisons", "cleavages", group, comparison, OF_CLEAVAGES),
            carried=carried,
        ),
    )
    labels = findings.labels(precursors[0])
    subtitle = " · ".join(filter(None, [labels["Protein.Names"], leader and leader.description]))
    return Page(f"{labels['Genes'] or ''} {group}".strip(), subtitle, blocks, trail(carried["comparison"]), facts)


def _parts(
    published: Published, tested: str, listed: str, group: str, comparison: str, columns: tuple[str, ...]
) -> pa.Table:
    """A protein's sites or cleavages along its sequence, with their tests if there are any."""
    rows = published.rows(tested, group=group, comparison=comparison)
    rows = rows if len(rows) else published.rows(listed, group=group)
    rows = selected(rows, *dict.fromkeys([*columns, "Stripped.Sequence", *TESTS * bool(comparison)]))
    return rows.take(np.argsort(floats(rows, "Position"), kind="stable"))


def precursor_quantities(published: Published, precursor: int, title: str, comparison: str) -> Figure:
    findings = published.findings
    name = findings.labels(precursor)["Precursor.Id"]
    hrefs = [address("precursor", id=name, run=run, comparison=comparison) for run in findings.runs]
    conditions = list(map(findings.condition, findings.runs))
    spec = plots.by_condition(findings.quantities[:, precursor], findings.runs, conditions, findings.colours, hrefs)
    return Figure(title, spec, "A dot for each run that has a quantity. Click one to see its peaks.", HALF)


def peptide(published: Published, arguments: Arguments) -> Page:
    findings = published.findings
    sequence = arguments.get("sequence", "")
    if len(precursors := findings.where("Stripped.Sequence", sequence)) == 0:
        raise NotFound(f"The study has no peptide '{sequence}'")
    precursors = precursors[np.argsort(-findings.run_counts[precursors], kind="stable")]
    comparison = arguments.get("comparison", "")
    labels = findings.labels(precursors[0])
    listed = published.listed(precursors).drop_columns(["Stripped.Sequence"])
    blocks: list[Block] = [
        Table("Its forms and charges", listed, "Open one to see its peaks.", {"comparison": comparison})
    ]
    for precursor in precursors[:DRAWN_FORMS] if findings.runs[1:] else ():
        name = findings.labels(precursor)["Precursor.Id"]
        figure = precursor_quantities(published, precursor, name, comparison)
        blocks.append(figure._replace(href=address("precursor", id=name, comparison=comparison)))
    tests = published.rows("peptide_comparisons", sequence=sequence)
    blocks += _filled(Table("Its changes", selected(tests, "Comparison", "Modified.Sequence", *TESTS)))
    place = f"{labels['Before']}.{sequence}.{labels['After']}, residues {labels['Start']} to {labels['End']} of "
    subtitle = place * bool(labels["Before"]) + f"{labels['Genes'] or ''} {labels['Protein.Group']}".strip()
    return Page(sequence, subtitle, blocks, trail(comparison, labels["Protein.Group"]))
