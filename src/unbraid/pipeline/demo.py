"""The demo: two small simulated runs of one sample, analysed together and judged against their truth."""

import logging
from functools import partial
from pathlib import Path

from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import RunInput
from unbraid.pipeline.config import resolve_settings
from unbraid.pipeline.study import run_study
from unbraid.simulate import judge, simulate

SCHEMES = ("diapasef", "orbitrap")
MINUTES = 0.5
FWHM = 4.0
log = logging.getLogger(__name__)


def run_demo(out: Path, *, seed: int = 1, threads: int | None = None) -> str:
    """Returns a summary for the user."""
    inputs = out / "input"
    results = out / "results"
    if any(folder.exists() for folder in (inputs, results)) and not (inputs / "truth.tsv").is_file():
        raise InputError(out, "it holds an input or results folder that no demo made", "Choose another --out")
    log.info("Simulating a diaPASEF run and an Orbitrap run. A first call also compiles the kernels, once.")
    simulated = partial(simulate, inputs, minutes=MINUTES, fwhm=FWHM, seed=seed)
    orbitrap = simulated("orbitrap", name="orbitrap")
    timstof = simulated("diapasef", name="diapasef")
    # Two instruments have no common scale of intensity.
    settings = resolve_settings(normalise=False)
    runs = [RunInput(own.run, sample=name, batch=name) for name, own in zip(SCHEMES, (timstof, orbitrap), strict=True)]
    run_study(runs, [orbitrap.fasta], results, settings, threads=threads)
    lines = ["Simulated runs, at a claimed FDR of 1%:"]
    for scheme in SCHEMES:
        verdict = judge(results / "precursors.parquet", orbitrap.truth, scheme)
        lines.append(f"  {scheme}: {verdict.reported:,} precursors, of which {verdict.false} are false by the truth")
    files = ("report.html", "precursors.tsv", "proteins.tsv", "matrices", "library", "pseudo")
    lines += [f"Results are in {results}:", *(f"  {results / name}" for name in files)]
    return "\n".join([*lines, f"To see the peaks: unbraid view {results}"])
