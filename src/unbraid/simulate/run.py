"""A whole simulation: proteome, sample, run and truth."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.fasta import Protein, read_fasta
from unbraid.runtime.files import refuse_overwrite, written_whole
from unbraid.runtime.paths import takes_text_paths
from unbraid.simulate.beam import Beam, Conditions
from unbraid.simulate.mixture import DIGESTS, PRECURSORS_PER_PROTEIN, Recipe, make_sample
from unbraid.simulate.orbitrap import record_orbitrap
from unbraid.simulate.proteome import random_proteins
from unbraid.simulate.replicates import as_replicate, with_fold_change
from unbraid.simulate.scanning import record_scanning
from unbraid.simulate.schemes import SCHEMES
from unbraid.simulate.timstof import record_timstof, record_timstof_mzml
from unbraid.simulate.truth import truth_table

FWHM = 5.0  # seconds
# The suffix of an analyser's files, its recorder, and its mass scatter in ppm.
ANALYSERS = {
    "orbitrap": (".mzML", record_orbitrap, 4.0),
    "scanning": (".mzML", record_scanning, 8.0),
    "timstof": (".d", record_timstof, 8.0),
    "timstof as mzML": (".mzML", record_timstof_mzml, 8.0),
}


class Simulation(NamedTuple):
    run: Path
    fasta: Path
    truth: Path


@takes_text_paths
def simulate(
    out: Path,
    scheme: str,
    *,
    minutes: float = 1.0,
    precursors_per_minute: float = 2500,
    seed: int = 1,
    fasta: Path | None = None,
    load: float = 1.0,
    fwhm: float | None = None,
    ppm: float | None = None,
    foreign_share: float = 0.2,
    name: str = "run",
    kind: str = "tryptic",
    modified_share: float = 0.0,
    semi_share: float = 0.0,
    replicate: int = 0,
    retention_shift: float = 0.0,
    fold_change: float = 1.0,
    changed_share: float = 0.2,
) -> Simulation:
    """Write a run, proteins.fasta and truth.tsv into the folder `out`.

    The last two do not depend on `scheme` or `name`, so runs of one sample can share a folder. `load` scales every
    peptide, `fwhm` is the peak width in seconds, and `ppm` the scatter of a faint peak's m/z.

    `kind` is tryptic, phospho (with co-eluting site isomers) or hla. `modified_share` and `semi_share` of the
    precursors carry an unexpected modification, or have lost residues at one end.

    A `replicate` above 0 jitters times and amounts, and elutes later by about `retention_shift` seconds. Of
    `changed_share` of the proteins, the same in every run, half rise by `fold_change` and half fall by it. A run with
    any of these has a truth of its own, NAME.truth.tsv, whose rows match those of the others.
    """
    if scheme not in SCHEMES:
        raise InputError("scheme", f"'{scheme}' is not known", f"Choose from {', '.join(SCHEMES)}")
    if kind not in DIGESTS:
        raise InputError("kind", f"'{kind}' is not known", f"Choose from {', '.join(DIGESTS)}")
    suffix, record, usual_ppm = ANALYSERS[SCHEMES[scheme].analyser]
    conditions = Conditions(60 * minutes, FWHM if fwhm is None else fwhm, load, usual_ppm if ppm is None else ppm)
    for setting, value, low, high in (
        ("minutes", minutes, 0.01, 600),
        ("precursors_per_minute", precursors_per_minute, 1, 1e5),
        ("seed", seed, 0, 2**63),
        ("load", load, 0, 1e4),
        ("fwhm", conditions.fwhm, 0.1, 600),
        ("ppm", conditions.ppm, 0, 1000),
        ("foreign_share", foreign_share, 0, 1),
        ("modified_share", modified_share, 0, 0.4 * (1 - foreign_share)),
        ("semi_share", semi_share, 0, 0.3 * (1 - foreign_share)),
        ("replicate", replicate, 0, 2**31),
        ("retention_shift", retention_shift, -15 * minutes, 15 * minutes),
        ("fold_change", fold_change, 1e-3, 1e3),
        ("changed_share", changed_share, 0, 1),
    ):
        if not low <= value <= high:
            raise InputError(setting, f"{value} is out of range", f"Give a value from {low:g} to {high:g}")
    truth = f"{name}.truth.tsv" if replicate or retention_shift or fold_change != 1 else "truth.tsv"
    paths = Simulation(out / f"{name}{suffix}", out / "proteins.fasta", out / truth)
    refuse_overwrite(paths, [fasta])

    count = max(1, round(minutes * precursors_per_minute))
    rng = np.random.default_rng(seed)
    proteins = read_fasta([fasta]) if fasta else random_proteins(count // PRECURSORS_PER_PROTEIN + 50, rng)
    recipe = Recipe(kind, foreign_share, modified_share, semi_share)
    sample = make_sample(proteins, count, recipe, conditions.fwhm / conditions.seconds, rng)
    if len(sample) < count:
        cause = f"it yields {len(sample):,} of the {count:,} precursors asked for"
        raise InputError(fasta or "the proteome", cause, "Give a larger FASTA, or ask for fewer precursors")
    sample = with_fold_change(sample, len(proteins), changed_share, fold_change, seed)
    sample = as_replicate(sample, conditions, replicate, retention_shift, seed)
    beam = Beam(sample, conditions, rng)
    noise = np.random.default_rng([seed, zlib.crc32(f"{scheme} {name}".encode(errors="replace"))])
    with written_whole(paths.fasta) as fasta_partial, written_whole(paths.truth) as truth_partial:
        fasta_partial.write_text(_fasta_text(proteins), "utf-8", newline="\n")
        truth_table(sample, proteins, conditions).to_csv(truth_partial, sep="\t", index=False)
        record(paths.run, SCHEMES[scheme], beam, conditions, noise)
    return paths


def _fasta_text(proteins: Sequence[Protein]) -> str:
    return "".join(f">{name}{f' GN={gene}' if gene else ''}\n{sequence}\n" for name, gene, sequence, _ in proteins)
