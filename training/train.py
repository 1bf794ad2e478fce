"""Train the shipped predictors on the examples that examples.py gathered, leaving out the held-out ones.

python training/train.py EXAMPLES [intensities] [retention] [mobility] [charges]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.models import residues, site_network
from unbraid.models.charges import charge_classes, charge_shares
from unbraid.models.intensities import KNOWN_STYLES
from unbraid.models.sequences import Sequences
from unbraid.models.shipped import WEIGHTS
from unbraid.models.slots import SERIES, specific_slots
from unbraid.models.summed import MOBILITY_UNIT, summed_predictions, usual_log_mobility
from unbraid.models.training import Examples, trained
from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.vectors import LANES
from unbraid.statistics.curves import fit_curve
from unbraid.statistics.folds import FOLDS

STYLE_OF_SOURCE = {
    "ms2pip": "ms2pip",
    "rpe1-dia": "orbitrap-dia",
    "dilution-dia": "orbitrap-dia",
    "u2os-dia": "orbitrap-dia",
    "rpe1-dda": "orbitrap-dda",
    "spyogenes": "tripletof",
}
# A lower-case letter stands for a modification while sequences are taken apart.
MARKS = {
    "1": ("a", residues.ACETYLATION),
    "4": ("c", residues.CARBAMIDOMETHYL),
    "21": ("p", residues.PHOSPHATE),
    "35": ("o", residues.OXIDATION),
}
# Mason and Schamp's equation for nitrogen at 305 K, from Å² and Da to 1/K0.
NITROGEN = 28.013
MASON_SCHAMP = 305**0.5 / 18509.8632
RATE = 3e-3
DECAY = 0.03


def sequences_of(table: pd.DataFrame, charge: int | None = None) -> Sequences:
    marked = table["peptide"].str.replace(r"^(\(UniMod:1\))(.)", r"\2\1", regex=True)
    delta = np.zeros(256)
    for number, (mark, mass) in MARKS.items():
        marked = marked.str.replace(f"(UniMod:{number})", mark)
        delta[ord(mark)] = mass
    text = np.frombuffer("".join(marked).encode(), np.uint8)
    is_residue = text < ord("a")
    masses = MASS_OF_CODE[text[is_residue]] + np.bincount(np.cumsum(is_residue) - 1, delta[text])
    charges = (table["charge"].to_numpy() if charge is None else np.full(len(table), charge)).astype(np.int8)
    start = starts_of(table["sequence"].str.len().to_numpy())
    return Sequences(start, text[is_residue], masses, charges, np.arange(len(table)) % FOLDS)


def heights_of(table: pd.DataFrame, column: str = "heights") -> Array:
    """Libraries list no ion of under three residues, so those count as unknown."""
    heights = np.sqrt(np.concatenate(table[column].to_numpy()))
    lengths = table["sequence"].str.len().to_numpy()
    is_library = (table["source"] != "ms2pip").to_numpy().repeat(SERIES * (lengths - 1))
    heights[is_library & ~specific_slots(lengths)] = -1
    return heights


def mz_and_mobility(table: pd.DataFrame, sequences: Sequences) -> tuple[Array, Array]:
    mass = np.add.reduceat(sequences.masses, sequences.start[:-1]) + WATER + PROTON * sequences.charge
    reduced = mass * NITROGEN / (mass + NITROGEN)
    return mass / sequences.charge, table["ccs"].to_numpy() * np.sqrt(reduced) * MASON_SCHAMP / sequences.charge


def untrained() -> Array:
    scale = np.full(site_network.ROWS, 0.1)
    for block in range(site_network.BLOCKS):
        scale[block * site_network.INPUTS :][site_network.SO_FAR : site_network.FIRST] = 0.02
    return (np.random.default_rng(0).standard_normal((len(scale), LANES)) * scale[:, None]).astype(np.float32)


def intensities(folder: Path) -> Array:
    table = pd.read_parquet(folder / "spectra.parquet").query("not held_out")
    style = table["source"].map(STYLE_OF_SOURCE).map(KNOWN_STYLES.index).to_numpy(np.int64, copy=True)
    examples = Examples(sequences_of(table), style, heights_of(table), np.empty(0))
    return trained(untrained(), examples, np.arange(len(table)), 30, RATE, DECAY)


def _summed(sequences: Sequences, values: Array, network: Array, epochs: int) -> Array:
    examples = Examples(sequences, np.zeros(len(values), np.int64), np.empty(0, np.float32), values)
    return trained(network, examples, np.arange(len(values)), epochs, RATE, DECAY)


def retention(folder: Path) -> Array:
    """Each source has a scale of its own. A first round gives a common one, onto which each is then bent."""
    table = pd.read_parquet(folder / "retention.parquet").query("not held_out")
    sequences = sequences_of(table, 0)
    by_source = table.groupby("source")["irt"]
    values = ((table["irt"] - by_source.transform("mean")) / by_source.transform("std")).to_numpy(float, copy=True)
    is_reference = (table["source"] == "deeplc").to_numpy()
    network = _summed(sequences.take(np.flatnonzero(is_reference)), values[is_reference], untrained(), 4)
    for epochs in (4, 30):
        predicted = summed_predictions(network, sequences)
        for rows in by_source.indices.values():
            if not is_reference[rows[0]]:
                values[rows] = fit_curve(values[rows], predicted[rows], most_knots=8)(values[rows])
        network = _summed(sequences, values, network, epochs)
    return network


def mobility(folder: Path) -> Array:
    table = pd.read_parquet(folder / "cross_sections.parquet").query("not held_out")
    sequences = sequences_of(table)
    mz, measured = mz_and_mobility(table, sequences)
    values = (np.log(measured) - usual_log_mobility(mz, sequences.charge)) / MOBILITY_UNIT
    return _summed(sequences, values, untrained(), 5)


def charges(folder: Path) -> Array:
    sequences = sequences_of(pd.read_parquet(folder / "cross_sections.parquet").query("not held_out"))
    return charge_shares(charge_classes(sequences), sequences.charge).astype(np.float32)


def main() -> None:
    models = {model.__name__: model for model in (intensities, retention, mobility, charges)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", type=Path)
    parser.add_argument("models", nargs="*", default=list(models))
    arguments = parser.parse_args()
    for name in arguments.models:
        np.save(WEIGHTS / f"{name}.npy", models[name](arguments.examples))
        print("trained", name, flush=True)


if __name__ == "__main__":
    main()
