"""Measure the figures of docs/benchmarks.md again, and print its tables row by row.

    python benchmarks/figures.py --work build/figures                 # all sections, the most telling first
    python benchmarks/figures.py real yardstick --work build/figures

Simulated inputs (WORK/inputs/NAME), indexes and finished results are reused, so a stopped call goes on where it was.
Run `unbraid demo` once before, or the first times include compiling the kernels.
"""

import argparse
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.stats import beta
from workbench import Analysis, Workbench

HERE = Path(__file__).resolve().parent
Rows = Iterator[list[object]]  # the first is the header
REAL_RUNS = {
    "HeLa": ("dia/hela-staggered.mzML", ["human"]),
    "SWATH": ("dia/swath-hye.mzXML", ["human", "yeast", "ecoli"]),
    "HEK293, DDA": ("dda/hek293-velos.mzML", ["human"]),
}
# The name of an input less its seed, its label, and its options. Minutes are few where a minute costs much.
ROUGH_RUNS = [
    ("orb", "Orbitrap", ["--scheme", "orbitrap", "--minutes", 5]),
    ("pasef", "diaPASEF", ["--scheme", "diapasef", "--minutes", 5]),
    ("astral", "Astral", ["--scheme", "astral", "--minutes", 2]),
    ("low", "Orbitrap, `--load 0.05`", ["--scheme", "orbitrap", "--minutes", 5, "--load", 0.05]),
]
OTHER_SCHEMES = {
    "staggered": ["--rough", "--minutes", 2],
    "scanning": ["--rough", "--minutes", 1],
    "synchro": ["--minutes", 1],
    "slice": ["--minutes", 1],
}
FRESH_SEED = 4  # nothing was chosen on it
TRIED_SEED = 3  # designs were tried on it
IDENTIFIED = ["Minutes", "Right", "False", "Wrong form", "Protein groups", "False", "CPU s", "Wall s", "Peak GB"]
WHOLE_STUDY = ["Right rows", "False precursors", "Matched rows", "Not right"]


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.2%}"


def _real(bench: Workbench, label: str, *flags: object, entrapment: bool = False) -> Analysis:
    run, species = REAL_RUNS[label]
    name = "-".join([Path(run).stem, *["entrapment"] * entrapment, *(str(flag).lstrip("-") for flag in flags)])
    fasta = [bench.data / "fasta" / f"{one}.fasta.gz" for one in species]
    return bench.analysis(name, [bench.data / run], fasta, *flags, entrapment=entrapment)


def _peptides(done: Analysis) -> int:
    return pd.read_parquet(done.out / "precursors.parquet")["Stripped.Sequence"].nunique()


def _minutes(sample: Path) -> int:
    """From the truth, as a linked input may have any length."""
    return math.ceil(pd.read_csv(sample / "truth.tsv", sep="\t", usecols=["seconds"])["seconds"].max() / 60)


def _identified(sample: Path, done: Analysis, score: dict[str, Any]) -> list[object]:
    shares = [_percent(score.get(name)) for name in ("false_share", "wrong_form_share")]
    proteins = [score.get("protein_groups", 0), _percent(score.get("false_protein_share"))]
    cost = [round(done.cpu_seconds), round(done.seconds), f"{done.gigabytes:.1f}"]
    return [_minutes(sample), score["right"], *shares, *proteins, *cost]


def real(bench: Workbench) -> Rows:
    """Real slices: distinct peptides"""
    yield ["Run", "At 1%", "At 5%"]
    for label in REAL_RUNS:
        yield [label, *(_peptides(_real(bench, label, "--fdr", fdr)) for fdr in (0.01, 0.05))]


def entrapment(bench: Workbench) -> Rows:
    """Real slices with `--entrapment --fdr 0.05`"""
    yield ["Run", "Targets", "Entrapment hits", "Lower bound", "Combined estimate", "Its 95% counting interval"]
    for label in ("HeLa", "SWATH"):
        table = pd.read_csv(_real(bench, label, "--fdr", 0.05, entrapment=True).out / "entrapment.tsv", sep="\t")
        row = table[(table["Class"] == "all") & (table["Claimed.FDR"] == 0.05)].iloc[0]
        targets = int(row["Targets"])
        hits = int(row["Entrapment"])
        # Clopper and Pearson's interval, doubled as the estimate is for twins as many as the targets.
        low = beta.ppf(0.025, hits, targets + 1) if hits else 0.0
        high = beta.ppf(0.975, hits + 1, targets)
        estimates = [f"{row[name]:.1%}" for name in ("Lower.Bound", "Combined.Estimate")]
        yield [label, targets, hits, *estimates, f"{2 * low:.1%} to {2 * high:.1%}"]


def _rough(bench: Workbench, seed: int) -> Rows:
    yield ["Run", *IDENTIFIED]
    for name, label, options in ROUGH_RUNS:
        sample = bench.simulated(f"{name}{seed}", "--rough", "--seed", seed, *options)
        yield [label, *_identified(sample, *bench.judged(sample))]
        if name in ("orb", "pasef"):
            flag = "--no-protein-evidence"
            yield [f"{label}, `{flag}`", *_identified(sample, *bench.judged(sample, flag))]


def yardstick(bench: Workbench) -> Rows:
    """Simulated with `--rough`, on the fresh seed"""
    return _rough(bench, FRESH_SEED)


def second_seed(bench: Workbench) -> Rows:
    """Simulated with `--rough`, on the tried seed"""
    return _rough(bench, TRIED_SEED)


def joined(bench: Workbench) -> Rows:
    """The faint Orbitrap run with the library of the full load, and with that of another sample, on the fresh seed"""
    options = {name: own for name, _, own in ROUGH_RUNS}
    faint = bench.simulated(f"low{FRESH_SEED}", "--rough", "--seed", FRESH_SEED, *options["low"])
    yield ["`--joined-library`", *IDENTIFIED]
    yield ["none", *_identified(faint, *bench.judged(faint))]
    for label, seed in (("the same sample", FRESH_SEED), ("another sample", TRIED_SEED)):
        rich = bench.judged(bench.simulated(f"orb{seed}", "--rough", "--seed", seed, *options["orb"]))[0]
        shutil.copy(rich.out / "library" / "library.tsv", bench.work / (library := f"library{seed}.tsv"))
        yield [label, *_identified(faint, *bench.judged(faint, "--joined-library", library))]


def schemes(bench: Workbench) -> Rows:
    """Other schemes, simulated on the fresh seed; the diagonal ones are not `--rough`"""
    yield ["Scheme", *IDENTIFIED]
    for scheme, options in OTHER_SCHEMES.items():
        sample = bench.simulated(f"{scheme}{FRESH_SEED}", "--scheme", scheme, "--seed", FRESH_SEED, *options)
        yield [scheme, *_identified(sample, *bench.judged(sample))]


def phospho(bench: Workbench) -> Rows:
    """`--preset phospho` on 6 minutes of `--rough` phosphopeptides, against the human proteome"""
    yield ["Seed", "Right phosphopeptides", "Localised", "Wrong sites", "Claimed", *IDENTIFIED]
    for seed in (FRESH_SEED, TRIED_SEED):
        options = "--rough", "--sample", "phospho", "--minutes", 6, "--density", 2000, "--seed", seed
        sample = bench.simulated(f"ph{seed}", *options)
        done, score = bench.judged(sample, preset="phospho")
        shares = [_percent(score[name]) for name in ("wrong_site_share", "claimed_wrong_site_share")]
        yield [seed, score["right_by_kind"]["phospho"], score["localised"], *shares, *_identified(sample, done, score)]


def hla(bench: Workbench) -> Rows:
    """`--preset hla` on 2 minutes of simulated ligands, against the human proteome, on the fresh seed"""
    yield IDENTIFIED
    sample = bench.simulated(f"hla{FRESH_SEED}", "--sample", "hla", "--minutes", 2, "--seed", FRESH_SEED)
    yield _identified(sample, *bench.judged(sample, preset="hla"))


def presets(bench: Workbench) -> Rows:
    """Presets on 2 minutes of simulated Orbitrap data, `--rough`, seed 1"""
    yield ["Preset", "Right of the kind sought", "Modified rows not right", "Wrong sites", *IDENTIFIED]
    sample = bench.simulated("short1", "--rough", "--minutes", 2)
    for preset, kind in (("open", "unexpected"), ("offset", "unexpected"), ("semi", "semi")):
        done, score = bench.judged(sample, preset=preset)
        shares = [_percent(score.get(name)) for name in ("not_right_share_of_modified", "wrong_site_share")]
        yield [f"`{preset}`", score["right_by_kind"].get(kind, 0), *shares, *_identified(sample, done, score)]


def discovery(bench: Workbench) -> Rows:
    """`--preset discovery` on simulated plasma: each kind as often as plain peptides of the same amounts"""
    kinds = "semi", "unexpected", "labile", "variant", "glycan"
    shares = "not_right_share_of_modified", "artefacts_flagged", "ragged_flagged"
    yield ["Run", "Preset", *kinds, "Plain", *shares, *IDENTIFIED]
    runs = [("orbitrap", 15, seed) for seed in (7, 6)] + [("diapasef", 5, seed) for seed in (8, 7, 6, 5)]
    for scheme, minutes, seed in runs:
        options = "--scheme", scheme, "--minutes", minutes, "--seed", seed
        sample = bench.simulated(f"plasma-{scheme}{seed}", "--sample", "plasma", "--density", 2400, *options)
        for preset in ("default", "discovery") if scheme == "orbitrap" else ("discovery",):
            done, score = bench.judged(sample, preset=preset)
            found = [*map(score["as_often_as_plain"].get, kinds), score["right_by_kind"]["plain"]]
            rates = [_percent(score.get(name)) for name in shares]
            yield [f"{scheme}, seed {seed}", preset, *found, *rates, *_identified(sample, done, score)]


def _whole_study(score: dict[str, Any]) -> list[object]:
    wrong_matches = _percent(score.get("not_right_share_of_matched"))
    return [score["right_rows"], _percent(score.get("false_share_of_distinct")), score["matched_rows"], wrong_matches]


def mix(bench: Workbench) -> Rows:
    """Three species in six simulated Orbitrap runs of 2 minutes, `--rough`"""
    yield ["Seed", *WHOLE_STUDY, "Completeness", "Median CV", "Median log2 error", "Largest bias"]
    for seed in (5, 6):
        sample = bench.simulated(f"mix{seed}", "--rough", "--sample", "mix", "--minutes", 2, "--seed", seed)
        score = bench.judged(sample)[1]
        bias = max(map(abs, score["median_log2_bias"].values()))
        figures = [score[name] for name in ("completeness", "median_cv", "median_abs_log2_error")]
        yield [seed, *_whole_study(score), *(f"{figure:.3f}" for figure in (*figures, bias))]


def _share_of_true_ratios(sample: Path, done: Analysis) -> list[str]:
    """Of the tested proteins that really change: the slope through the origin, and the median quotient."""
    changes = pd.read_csv(sample / "changes.tsv", sep="\t")
    true_ratios = changes.set_index(changes["protein"].str.split("|").str[1])["log2_b_over_a"]
    tested = pd.read_csv(done.out / "comparisons.tsv", sep="\t").dropna(subset="Log2.Ratio")
    true = tested["Protein.Group"].str.split(";").str[0].map(true_ratios).fillna(0)
    measured = tested["Log2.Ratio"][true != 0]
    true = true[true != 0]
    return [f"{measured @ true / (true @ true):.3f}", f"{(measured / true).median():.3f}"]


def cohort(bench: Workbench) -> Rows:
    """Twelve simulated people in two conditions, Orbitrap runs of 2 minutes, `--rough`"""
    yield ["Seed", *WHOLE_STUDY, "Right changes at 5%", "False", "Log ratios over the truth: slope", "Median"]
    for seed in (FRESH_SEED, TRIED_SEED):
        sample = bench.simulated(f"cohort{seed}", "--rough", "--sample", "cohort", "--minutes", 2, "--seed", seed)
        done, score = bench.judged(sample)
        changes = [score["changed_right"], _percent(score["changed_false_share"])]
        yield [seed, *_whole_study(score), *changes, *_share_of_true_ratios(sample, done)]


def methods(bench: Workbench) -> Rows:
    """Methods on the real slices: distinct peptides at 1%"""
    yield ["`--method`", "HeLa", "SWATH"]
    for words in ("precursor", "fragment", "cosine", "hybrid --second-pass off"):
        found = (_real(bench, label, "--method", *words.split()) for label in ("HeLa", "SWATH"))
        yield [f"`{words}`", *map(_peptides, found)]


def _script(bench: Workbench, name: str, *options: object) -> Rows:
    """The table that another benchmark prints for a short Orbitrap run."""
    sample = bench.simulated("short1", "--rough", "--minutes", 2)
    kept = bench.work / "results" / f"{name}.md"
    if bench.again or not kept.exists():
        given = ["--run", sample / "run.mzML", "--fasta", sample / "proteins.fasta", "--threads", bench.threads]
        command = [sys.executable, HERE / f"{name}.py", *map(str, [*given, *options])]
        kept.write_bytes(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    for line in kept.read_text().splitlines():
        if line.startswith("| "):
            yield [cell.strip() for cell in line[1:-1].split("|")]


def sage(bench: Workbench) -> Rows:
    """The search beside Sage, on 2 minutes of simulated Orbitrap data"""
    return _script(bench, "search", "--open-spectra", 2500)


def stages(bench: Workbench) -> Rows:
    """Each stage in a process of its own, on 2 minutes of simulated Orbitrap data"""
    return _script(bench, "stages")


SECTIONS: dict[str, Callable[[Workbench], Rows]] = {
    section.__name__.replace("_", "-"): section
    for section in (
        real,
        entrapment,
        yardstick,
        second_seed,
        joined,
        schemes,
        phospho,
        hla,
        presets,
        discovery,
        mix,
        cohort,
        sage,
        methods,
        stages,
    )
}


def _print_table(title: str | None, rows: Rows) -> None:
    print(f"\n### {title}\n", flush=True)
    for number, row in enumerate(rows):
        cells = [f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |" + ("" if number else "\n" + "|---" * len(row) + "|"), flush=True)


def main() -> None:
    data = Path(os.environ.get("UNBRAID_TEST_DATA", HERE.parents[1] / "shared" / "data"))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"all by default: {', '.join(SECTIONS)}")
    parser.add_argument("--work", type=Path, default=HERE.parent / "build" / "figures")
    parser.add_argument("--data", type=Path, default=data, help="the public slices and FASTA files")
    parser.add_argument("--yardstick", type=Path, default=data.parent / "yardstick", help="the separate simulator")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--again", action="store_true", help="keep inputs and indexes, and analyse them again")
    given = parser.parse_args()
    if unknown := [name for name in given.sections if name not in SECTIONS]:
        parser.error(f"'{unknown[0]}' is no section; choose from {', '.join(SECTIONS)}")
    bench = Workbench(given.work.resolve(), given.data.resolve(), given.yardstick.resolve(), given.threads, given.again)
    for folder in ("inputs", "indexes", "results"):
        (bench.work / folder).mkdir(parents=True, exist_ok=True)
    for name in given.sections or SECTIONS:
        _print_table(SECTIONS[name].__doc__, SECTIONS[name](bench))


if __name__ == "__main__":
    main()
