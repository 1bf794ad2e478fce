"""The study-wide part of quantify: it reads only the small files that the runs left, and a task reads one."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from unbraid.chemistry.labels import NO_LABELS, channel_texts
from unbraid.errors import InputError
from unbraid.formats.design.contrasts import Injection, check_design, chosen_contrasts, injections_of
from unbraid.formats.design.samplesheet import UNPUBLISHED_ROLES, RunInput
from unbraid.formats.libraries.readers import library_fingerprint, read_library
from unbraid.quantify.areas import quantity_matrix, stored_blocks
from unbraid.quantify.comparisons import Comparer
from unbraid.quantify.facts import Facts
from unbraid.quantify.labelled import with_channels
from unbraid.quantify.proteins import is_reported_group
from unbraid.quantify.publish import OUTPUTS, Publisher
from unbraid.quantify.rows import LibraryRows, SearchRows
from unbraid.quantify.samples import Samples
from unbraid.quantify.scaling import Normalisation, anchoring, level_conditions, normalisation
from unbraid.quantify.shares import learn_shares
from unbraid.quantify.study import Study, reported
from unbraid.quantify.windows import window_notices
from unbraid.runtime.files import refuse_overwrite, scratch_beside
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.tasks import workers
from unbraid.settings import QuantifySettings
from unbraid.tables.notices import RUN, Notice
from unbraid.tables.parquet import Metadata, read_metadata
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.quantities import QUANTITIES, read_weighed

log = logging.getLogger(__name__)


def _checked(paths: Sequence[Path], library: Path, fingerprint: int, searched: bool) -> list[tuple[Path, Metadata]]:
    """The files and their metadata, in order of their runs' names."""
    runs: dict[str, tuple[Path, Metadata]] = {}
    for path in paths:
        metadata = read_metadata(path, QUANTITIES)
        metadata.setdefault("labels", NO_LABELS)
        if metadata["library"] != fingerprint:
            cause = f"it was not measured with the library {library}"
            raise InputError(path, cause, "Quantify all runs with one library")
        if metadata["searched"] != searched:
            cause = f"it was measured {'without' if searched else 'with'} the results of a search"
            raise InputError(path, cause, "Give the search's results to both steps of quantify, or to neither")
        if metadata["run"] in runs:
            raise InputError(path, f"the run '{metadata['run']}' is given twice", "Give each run once")
        runs[metadata["run"]] = path, metadata
        first, other = next(iter(runs.values()))
        if channel_texts(metadata["labels"]) != channel_texts(other["labels"]):
            raise InputError(path, f"it was measured with other labels than {first}", "Give all runs the same --labels")
    return [runs[name] for name in sorted(runs)]


def _injections(runs: Sequence[str], design: Sequence[RunInput], labels: str) -> list[Injection]:
    """In the order of `runs`. The design may name runs which have no quantities, or leave runs out."""
    channels = list(channel_texts(labels))
    known = {run.name: run for run in design if run.name in runs}
    if not channels and (labelled := [name for name, run in known.items() if run.channels[1:]]):
        cause = f"the samplesheet gives '{labelled[0]}' several channels, and it was measured without labels"
        raise InputError("--labels", cause, "Name the labels")
    found = {name: list(injections_of(run, channels)) for name, run in known.items()}
    for name in runs:
        unknown = injections_of(RunInput(Path("run"), sample=name), channels)
        found.setdefault(name, [own._replace(run=name) for own in unknown])
    return [own for name in runs for own in found[name]]


def _repeated_runs(measured: Sequence[Metadata]) -> Iterator[Notice]:
    """Two injections never have the same number of peaks in every scan."""
    first_of: dict[int, str] = {}
    for own in (own for own in measured if "store" in own):
        if (first := first_of.setdefault(own["store"], own["run"])) != own["run"]:
            problem = f"{RUN} is the same run as {first}, under another name."
            yield Notice(
                own["run"], problem, "Remove one. As replicates they hide the variance, and make changes look sure."
            )


def _comparers(
    study: Study, scaled: Normalisation, settings: QuantifySettings, design: Sequence[RunInput]
) -> tuple[dict[str, Comparer], list[Notice]]:
    """By role. A contrast that the design allows is dropped, with a warning, if its runs are no longer in the study."""
    planned = [own for run in design for own in injections_of(run, list(channel_texts(study.labels)))]
    contrasts, messages = chosen_contrasts(planned, settings.contrasts)
    roles = dict.fromkeys(("sample", study.protein_role))
    samples = {role: Samples(study.injections, scaled.failed, role) for role in roles}
    if set(samples["sample"].names).isdisjoint(samples[study.protein_role].names) and contrasts:
        messages.append("No proteome run has the sample name of another run, so nothing is adjusted for its protein.")
    comparers = {role: Comparer(own, contrasts, settings) for role, own in samples.items()}
    notices = [notice for own in comparers.values() for notice in own.notices] + [Notice("", own) for own in messages]
    return comparers, list(dict.fromkeys(notices))


def _summaries(measured: Sequence[Metadata], matrix: Array, scaled: Normalisation, blanks: set[str]) -> list[Metadata]:
    """Each run's own summary, with the mean of its factors."""
    log_factors = np.array([curve.mean() for _, curve in scaled.curves]).reshape(len(measured), -1).mean(axis=1)
    for own, rows in zip(measured, np.split(matrix, len(measured)), strict=True):
        if not rows.any() and own["run"] not in blanks:
            log.warning("%s: nothing is quantified in it, so its columns are empty.", own["run"])
    return [
        {"run": own["run"], "normalisation": round(float(2**log_factor), 5)} | own["summary"]
        for own, log_factor in zip(measured, log_factors, strict=True)
    ]


def _study(
    quantities: Sequence[Path],
    library: Path,
    settings: QuantifySettings,
    precursors: Path | None,
    design: Sequence[RunInput],
) -> tuple[Study, list[Metadata]]:
    """Also returns each run's metadata. The library is let go, as a predicted one is far larger than what is found."""
    entries = read_library(library)
    files = _checked(quantities, library, library_fingerprint(entries), precursors is not None)
    searched = [own["run"] for _, own in files]
    unpublished = {run.name for run in design if run.role in UNPUBLISHED_ROLES}
    files = [(path, own) for path, own in files if own["run"] not in unpublished]
    if not files:
        raise InputError("role", "only library runs and excluded ones are left", "Give at least one sample")
    paths = [path for path, _ in files]
    measured = [metadata for _, metadata in files]
    runs = [own["run"] for own in measured]
    labels = measured[0]["labels"]
    fdr = min(own["fdr"] for own in measured)
    check_design(design, settings.contrasts, labels, settings.covariates)
    injections = _injections(runs, design, labels)
    entries = with_channels(entries, labels)
    rows = SearchRows(entries, precursors, searched, fdr) if precursors else LibraryRows(entries, paths, fdr)
    has_library_runs = any(run.role == "library" and run.name in searched for run in design)
    accepted = (read_weighed(path, has_library_runs, ["entry", "accepted"]) for path in paths)
    published = reported(entries, rows, accepted, labels, fdr, is_alone=len(searched) == 1)
    return Study(runs, paths, injections, rows, published, labels, fdr, has_library_runs), measured


def _normalised(
    facts: Facts, matrix: Array, minutes: Array, design: Sequence[RunInput]
) -> tuple[Normalisation, dict[str, Comparer], list[Notice]]:
    """Scale the `matrix`: each run to the others, and then each condition by its unchanged precursors."""
    settings = facts.settings
    injections = facts.study.injections
    usable = ~facts.is_contaminant
    by_channel = any(run.channels for run in design)
    scaled = normalisation(injections, matrix, minutes, usable, by_channel=by_channel, scale=settings.normalise)
    for injection, row in enumerate(matrix):
        row *= scaled.factors(injection, minutes)
    comparers, notices = _comparers(facts.study, scaled, settings, design)
    for role, comparer in comparers.items() if settings.normalise else ():
        comparer.samples.scale_sums(matrix, minutes, usable)
        if by_channel or facts.study.channels == 1:  # otherwise the channels of a run keep their ratios
            columns = anchoring(matrix, [row for row, own in enumerate(injections) if own.role == role], usable)
            levels = comparer.condition_levels(comparer.samples.joined(matrix[:, columns]))
            level_conditions(scaled, injections, matrix, role, levels)
    return scaled, comparers, notices


def _merged(facts: Facts, measured: Sequence[Metadata], out: Path, design: Sequence[RunInput]) -> dict[str, int]:
    study = facts.study
    with scratch_beside(out / "areas") as scratch:
        blocks = stored_blocks(study, scratch)
        shares = learn_shares(blocks, len(study.reported.entries))
        matrix, minutes = quantity_matrix(study, [block for own in blocks for block in own], shares)
    scaled, comparers, of_design = _normalised(facts, matrix, minutes, design)
    notices = [*_repeated_runs(measured), *window_notices(measured, study.injections), *scaled.notices, *of_design]
    notices += facts.contaminants.unmarked(facts.known.filter(is_reported_group(facts.known, study.fdr)))
    for notice in notices:
        log.warning("%s", notice.message)
    blanks = {own.run for own in study.injections if own.role == "blank"}
    metadata = {
        "settings": asdict(facts.settings) | {"fdr": study.fdr},
        "searched": study.searched,
        "labels": study.labels,
        "runs": _summaries(measured, matrix, scaled, blanks),
        "warnings": [notice._asdict() for notice in notices],
    }
    compared = comparers["sample"], comparers[study.protein_role]
    publisher = Publisher(facts, shares, matrix, minutes, scaled, *compared, measured[0].get("fixed_mods"))
    return publisher.publish(out, metadata)


@takes_text_paths
def merge_quantities(
    quantities: Sequence[Path],
    library: Path,
    out: Path,
    settings: QuantifySettings = QuantifySettings(),
    *,
    precursors: Path | None = None,
    design: Sequence[RunInput] = (),
    fasta: Sequence[Path] = (),
    index: Path | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Choose clean fragments, normalise, roll up, compare, and publish the study's tables into the folder `out`.

    `precursors` is percolate's table, and is given if the runs were quantified with its psms. `design` is in the
    samplesheet's order. `fasta`, or else the `index`, gives the proteins' sequences and descriptions.

    Returns the numbers of runs, of rows and of those matched between runs, and of the rows of
    the matrices and of comparisons.tsv.
    """
    if not quantities:
        raise InputError("quantify", "no run was given", "Give the quantities file of each run")
    refuse_overwrite([out / name for name in OUTPUTS], [*quantities, library, precursors, *fasta, index])
    with workers(threads):
        study, measured = _study(quantities, library, settings, precursors, design)
        searches: list[Metadata] = read_metadata(precursors, PRECURSORS).get("runs", []) if precursors else []
        search = searches[0] if searches else {}
        counts = _merged(Facts.of(study, settings, search, fasta, index), measured, out, design)
    log.info("Quantified {precursors:,} precursors and {proteins:,} protein groups in {runs} runs".format(**counts))
    return counts
