"""The error rate of the comparisons, over studies that are drawn at the level of quantities.

    python benchmarks/designs.py --studies 240 --first-seed 1000

Each study is scaled and compared as the merge of quantify does it. A call is false if the protein did not change.
"""

import argparse
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.formats.design.contrasts import Injection, chosen_contrasts
from unbraid.quantify.comparisons import Comparer, Features
from unbraid.quantify.samples import Samples
from unbraid.quantify.scaling import normalisation
from unbraid.runtime.kernels import Array
from unbraid.settings import QuantifySettings

CLAIMED = 0.05
DESIGNS = {
    "unpaired": "a_post vs b_post",
    "paired": "a_post vs a_pre",
    "nested": "a_post vs b_post",
    "differences": "(a_post vs a_pre) vs (b_post vs b_pre)",
    "covariates": "a_post vs b_post",
}
CHANGING = 0.05, 0.2, 1 / 3


class Drawn(NamedTuple):
    injections: list[Injection]
    quantities: Array
    is_changed: Array


def drawn(design: str, changing: float, seed: int, proteins: int = 1500) -> Drawn:
    """Subjects differ, faint proteins scatter more and go missing, and all changes go up, in a_post alone."""
    random = np.random.default_rng(seed)
    subjects = random.integers(3, 9) + 2 * (design == "covariates")
    abundance = random.normal(20, 2, proteins)
    noise = random.uniform(0.1, 0.3) * random.lognormal(0, 0.35, proteins) * 2 ** (-0.12 * (abundance - 20))
    between = noise * random.uniform(0.5, 2.5)
    is_changed = random.random(proteins) < changing
    effect = is_changed * random.uniform(0.5, 1.5) * random.uniform(0.5, 1.5, proteins)
    by_age = (design == "covariates") * (random.random(proteins) < 0.15) * random.normal(0, 0.04, proteins)
    times = ["post"] if design in ("unpaired", "covariates") else ["pre", "post"]
    injections = []
    logs = []
    for subject in range(subjects * (1 if design == "paired" else 2)):
        arm = "ab"[int(subject >= subjects)]
        age = round(random.normal(60 if arm == "a" else 50, 10))
        own = abundance + random.normal(0, between) + by_age * (age - 55)
        for time in times:
            name = f"{subject:02}_{time}"
            pair = str(subject) * (len(times) > 1)
            injections.append(Injection(name, "", name, f"{arm}_{time}", "", "", pair, others=(("age", str(age)),)))
            logs.append(own + random.normal(0, noise) + effect * (arm + time == "apost") + random.normal(0, 0.3))
    is_seen = np.array(logs) > random.normal(16.5, 0.7, (len(logs), proteins))
    return Drawn(injections, (2 ** np.array(logs) * is_seen).astype(np.float32), is_changed)


def shares(design: str, changing: float, seed: int, proteins: int = 1500) -> tuple[float, float]:
    """Of the calls, those that are false; and of the changes, those that are called."""
    injections, quantities, is_changed = drawn(design, changing, seed, proteins)
    minutes = np.linspace(0, 60, proteins)
    scaled = normalisation(injections, quantities, minutes, minutes >= 0, by_channel=False, scale=True)
    quantities *= [scaled.factors(row, minutes) for row in range(len(injections))]
    samples = Samples(injections, scaled.failed, "sample")
    settings = QuantifySettings(covariates="age" * (design == "covariates"))
    comparer = Comparer(samples, chosen_contrasts(injections, DESIGNS[design])[0], settings)
    table, rows = comparer.compared(Features(pa.table({"protein": np.arange(proteins)}), samples.joined(quantities)))
    called = is_changed[rows[table["Q.Value"].to_numpy() <= CLAIMED]]
    return (~called).sum() / max(len(called), 1), called.sum() / is_changed.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=240)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    cases = [(design, changing) for design in DESIGNS for changing in CHANGING]
    found = defaultdict(list)
    for number in range(arguments.studies):
        case = cases[number % len(cases)]
        found[case].append(shares(*case, arguments.first_seed + number))
    print("| Design |", " | ".join(f"{changing:.0%} change: false, called" for changing in CHANGING), "|")
    for design in DESIGNS:
        cells = ("{:.1%}, {:.0%}".format(*np.mean(found[design, changing], axis=0)) for changing in CHANGING)
        print(f"| {design} |", " | ".join(cells), "|")
    print(f"Mean false share: {np.concatenate(list(found.values()))[:, 0].mean():.2%}")


if __name__ == "__main__":
    main()
