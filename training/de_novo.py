"""Train the shipped models of de novo sequencing on the examples that examples.py gathered.

    python training/de_novo.py EXAMPLES --leave-out PEPTIDES.txt [pairs] [bonds] [sequences] [residues]

PEPTIDES.txt lists sequences that are never used, one on each line: those on which figures are reported.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from whole_spectra import FRAGMENT_PPM, PRECURSOR_PPM, make_spectra

from unbraid.de_novo import bonds
from unbraid.de_novo.agreement import are_same
from unbraid.de_novo.alphabet import LETTERS, make_alphabet
from unbraid.de_novo.confidence import Tested, fit_logistic
from unbraid.de_novo.graph import B_WEIGHT, DOUBLY_CHARGED_WEIGHT, MINOR_WEIGHT, Y_WEIGHT
from unbraid.de_novo.reader import Reader
from unbraid.de_novo.run_model import USUAL_SCATTER, calibrated_peaks, first_model, owners_of
from unbraid.de_novo.sequencer import Sequencer
from unbraid.models.sequences import Sequences
from unbraid.models.shipped import WEIGHTS
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.runtime.vectors import LANES
from unbraid.settings import IndexSettings, SearchSettings
from unbraid.statistics.adam import new_adam, take_step
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.groups import ranks_in_groups

ROUNDS = ((2000, 8), (22000, 14))  # spectra and epochs; each round meets the rivals that the one before it proposes
RIVALS = 14
BATCH = 64
RATE = 4e-3
DECAY = 0.02
LONGEST = 25
TESTED = 7000
UNFIT_SHARE = 0.4


def peptides(folder: Path, name: str, left_out: frozenset[str]) -> pd.DataFrame:
    table = pd.read_parquet(folder / f"{name}.parquet").query("not held_out")
    return table[~table["sequence"].str.replace("I", "L").isin(left_out)]


def library(folder: Path, left_out: frozenset[str]) -> pd.DataFrame:
    """Tryptic peptides of the default search, in random order. Half are measured, and half labelled by MS2PIP."""
    table = peptides(folder, "spectra", left_out)
    table = table[table["peptide"].str.fullmatch(r"(?:[^(C]|C\(UniMod:4\)|M\(UniMod:35\))+")]
    table = table[table["sequence"].str.len().between(IndexSettings().min_length, LONGEST)]
    table = table[table["sequence"].str.contains("[KR]$") | (np.arange(len(table)) % 12 == 0)]
    return table.sample(frac=1, random_state=0).drop_duplicates("sequence")


def pairs(folder: Path, left_out: frozenset[str]) -> Array:
    """How often each letter follows each other one inside tryptic peptides, and in a last row how often it is first."""
    seen = peptides(folder, "cross_sections", left_out)["sequence"].drop_duplicates().str.replace("I", "L")
    text = np.frombuffer("".join("^" + seen[seen.str.contains("[KR]$")].str[:-1]).encode(), np.uint8)
    code = np.full(256, len(LETTERS))
    counts = np.ones((len(LETTERS) + 1,) * 2, np.float32)
    code[list(LETTERS.encode())] = np.arange(len(LETTERS))
    np.add.at(counts, (code[text[:-1]], code[text[1:]]), 1)
    return counts[:, :-1]


def sequencer_with(network: Array) -> Sequencer:
    model = first_model(SearchSettings())
    model = model._replace(
        precursors=model.precursors._replace(spread=1.1 * PRECURSOR_PPM), ppm_by_rank=1.1 * FRAGMENT_PPM * USUAL_SCATTER
    )
    return Sequencer(make_alphabet(IndexSettings())[0], model, network, SearchSettings(), 1)


def packed(first: Array, dense: Array, bias: Array, output: Array) -> Array:
    return np.vstack([first.reshape(-1, LANES), dense, bias, output]).astype(np.float32)


def untrained() -> list[Array]:
    """One unit of each layer scores a bond as the graph does, and the others start from noise."""
    random = np.random.default_rng(0)
    units = bonds.FIRST_VECTORS * LANES
    first = random.normal(0, 0.25, (bonds.FEATURES, units))
    dense = random.normal(0, 0.15, (units, LANES))
    bias = np.zeros(LANES)
    output = random.normal(0, 0.02, LANES)
    first[:, 0] = 0
    dense[:, :2] = 0
    dense[0, 0] = 1
    bias[1] = 1
    output[:2] = (bonds.SURPRISE_UNIT, -1.2)
    first[bonds.SURPRISE : bonds.SURPRISE + 4, 0] = B_WEIGHT, Y_WEIGHT, MINOR_WEIGHT, DOUBLY_CHARGED_WEIGHT
    return [values.astype(np.float32) for values in (first, dense, bias, output)]


class Contests:
    """For each spectrum whose peptide was proposed, the bonds of that and of its best rivals."""

    def __init__(self, sequencer: Sequencer, spectra: pa.Table, truth: Sequences) -> None:
        lists = calibrated_peaks(spectra, sequencer.model)
        found = sequencer.candidates(spectra, lists)
        row = numbers(found["row"])
        score = numbers(found["score"])
        is_right = are_same(Sequences.of(found), truth, row)
        rank = ranks_in_groups(row, score)
        print(
            f"first: {is_right[rank == 0].sum() / len(truth.charge):.3f}, any: {is_right.sum() / len(truth.charge):.3f}"
        )
        kept = np.isin(row, row[is_right]) & (is_right | (rank < RIVALS // 2) | (rank % 3 == 0))
        found, sequences = found.filter(kept), Sequences.of(found.filter(kept))
        self.features = bonds.describe_all(lists, row[kept], sequences, sequencer.model.predictors.models.intensities)[
            0
        ]
        self.start = starts_of(np.unique_counts(row[kept]).counts)
        self.bond_start = starts_of(sequences.lengths - 1)
        self.is_right = is_right[kept]
        self.offset = numbers(found["score"]) - numbers(found["fit"])

    def gradient(self, weights: list[Array], chosen: Array) -> tuple[float, list[Array]]:
        """Of minus the log of the right sequence's share of the odds."""
        first, dense, bias, output = weights
        counts = np.diff(self.start)[chosen]
        rows = gather_ranges(self.start[chosen], counts)
        contest = owners_of(starts_of(counts))
        sizes = self.bond_start[rows + 1] - self.bond_start[rows]
        inputs = self.features[gather_ranges(self.bond_start[rows], sizes)]
        owner = owners_of(starts_of(sizes))
        hidden = np.maximum(inputs @ first, 0)
        second = np.maximum(hidden @ dense + bias, 0)
        score = np.bincount(owner, second @ output) + self.offset[rows]
        odds = np.exp(score - np.maximum.reduceat(score, starts_of(counts)[:-1])[contest])
        share = odds / np.bincount(contest, odds)[contest]
        right = (share + 1e-30) * self.is_right[rows]  # two may be, as acetyl serine weighs as E
        slope = ((share - right / np.bincount(contest, right)[contest]) / len(chosen)).astype(np.float32)[owner]
        at_second = slope[:, None] * output * (second > 0)
        at_first = at_second @ dense.T * (hidden > 0)
        loss = -np.log(np.bincount(contest, right)).mean()
        return loss, [inputs.T @ at_first, hidden.T @ at_second, at_second.sum(axis=0), slope @ second]


def train(weights: list[Array], contests: Contests, epochs: int) -> None:
    """AdamW, in place."""
    random = np.random.default_rng(0)
    count = len(contests.start) - 1
    optimisers = [new_adam(values, np.zeros_like(values), DECAY) for values in weights]
    steps = epochs * count // BATCH
    losses = []
    for step in range(1, steps + 1):
        loss, gradient = contests.gradient(weights, random.integers(count, size=BATCH))
        rate = RATE * min(step / 20, 1.02 - step / steps)
        for adam, slope in zip(optimisers, gradient, strict=True):
            adam.gradient[:] = slope.ravel()
            take_step(adam, step - 1, rate)
        losses.append(loss)
    print("loss by epoch:", [round(float(part.mean()), 3) for part in np.array_split(losses, epochs)], flush=True)


def bond_network(folder: Path, left_out: frozenset[str]) -> Array:
    table = library(folder, left_out)
    weights = untrained()
    for seed, (count, epochs) in enumerate(ROUNDS):
        train(weights, Contests(sequencer_with(packed(*weights)), *make_spectra(table[:count], seed)), epochs)
    return packed(*weights)


@cache
def tested(folder: Path, left_out: frozenset[str]) -> Tested:
    """Spectra that the bonds' network has not seen, sequenced."""
    table = library(folder, left_out)[-TESTED:]
    sequencer = sequencer_with(np.load(WEIGHTS / "de_novo_bonds.npy"))
    spectra, truth = make_spectra(table, len(ROUNDS), UNFIT_SHARE)
    reader = Reader(sequencer, None, pa.table({}))
    return Tested.against(reader.read(spectra), truth)


def _logistic(evidence: pa.ChunkedArray, is_right: Array) -> Array:
    values = flat_column(evidence)[1]
    return fit_logistic(values, is_right, np.ones(len(is_right)), np.zeros(len(values) // len(is_right)))


def sequences(folder: Path, left_out: frozenset[str]) -> Array:
    return _logistic(tested(folder, left_out).winners["evidence"], tested(folder, left_out).is_right)


def residues(folder: Path, left_out: frozenset[str]) -> Array:
    return _logistic(tested(folder, left_out).winners["residue_evidence"], tested(folder, left_out).residue_is_right)


def main() -> None:
    models = {"pairs": pairs, "bonds": bond_network, "sequences": sequences, "residues": residues}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", type=Path)
    parser.add_argument("models", nargs="*", default=list(models))
    parser.add_argument("--leave-out", type=Path, required=True)
    arguments = parser.parse_intermixed_args()
    left_out = frozenset(arguments.leave_out.read_text().replace("I", "L").split())
    for name in arguments.models:
        np.save(WEIGHTS / f"de_novo_{name}.npy", models[name](arguments.examples, left_out))
        print("trained", name, flush=True)


if __name__ == "__main__":
    main()
