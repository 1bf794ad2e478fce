"""What is injected: precursors, with their charges, abundances, retention times and mobilities."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from unbraid.chemistry.modifications import COMMON
from unbraid.runtime.kernels import Array
from unbraid.simulate.proteome import MAX_LENGTH, DigestedProteins, codes

MZ_RANGE = (400.0, 1000.0)
OXIDISED_SHARE = 0.3  # of peptides with a methionine
OXIDISED = ord("m")
MEDIAN_IONS = 900.0  # of a precursor in one scan, at its apex
SHIFTS = {name: mass for name, _, mass in COMMON}
PHOSPHO = 21  # its record in Unimod
HYDROPHOBICITY = {
    "W": 10.0, "F": 9.5, "L": 8.5, "I": 7.5, "M": 5.5, "V": 4.5, "Y": 4.0, "P": 2.0, "A": 1.2, "m": 1.0, "C": 0.8,
    "E": 0.7, "T": 0.6, "D": 0.2, "G": -0.2, "S": -0.3, "Q": -0.4, "N": -0.8, "R": -1.5, "H": -2.0, "K": -2.4,
}  # fmt: skip
# 1/K0 at m/z 700, and its slope, for the charges 1 to 4.
MOBILITY_AT_700 = np.array([1.24, 1.00, 0.92, 0.89])
MOBILITY_SLOPE = np.array([8.5e-4, 6.8e-4, 5.2e-4, 4.6e-4])


def lookup(values: Mapping[str, float]) -> Array:
    """A table by letter code, with 0 for other letters and for padding."""
    table = np.zeros(128)
    table[codes("".join(values))] = list(values.values())
    return table


MASSES = lookup(
    RESIDUE_MASSES
    | {"C": RESIDUE_MASSES["C"] + SHIFTS["Carbamidomethyl"], "m": RESIDUE_MASSES["M"] + SHIFTS["Oxidation"]}
)


@dataclass(frozen=True)
class Sample:
    """One row for each precursor."""

    letters: Array  # padded with zeros; an oxidised methionine is in lower case
    protein: Array  # -1 for a peptide that is in no database
    charge: Array
    mz: Array
    ions: Array
    time: Array  # of the apex, as a share of the run
    width: Array  # relative to the run's typical peak
    mobility: Array
    unimod: Array  # the record of one more modification, or 0
    shift: Array  # its mass
    site: Array  # its residue, counted from 0
    semi: Array  # whether one end is not tryptic
    fold: Array  # by which this run changes the protein

    def __len__(self) -> int:
        return len(self.mz)

    def take(self, rows: Array) -> "Sample":
        return Sample(*(getattr(self, field.name)[rows] for field in fields(self)))

    def join(self, other: "Sample") -> "Sample":
        return Sample(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def residue_masses(self) -> Array:
        masses = MASSES[self.letters]
        masses[np.arange(len(self)), self.site] += self.shift
        return masses


def retention_of(letters: Array) -> Array:
    weight = 1 - 0.4 * np.exp(-np.arange(MAX_LENGTH) / 1.5)  # the charged N-terminus hides its neighbours
    return (lookup(HYDROPHOBICITY)[letters] @ weight) * (1 - 0.008 * (letters > 0).sum(axis=1))


def usual_mobility(mz: Array, charge: Array) -> Array:
    return MOBILITY_AT_700[charge - 1] + MOBILITY_SLOPE[charge - 1] * (mz - 700)


def strongest(peptides: DigestedProteins, count: int, rng: np.random.Generator) -> Sample:
    """The precursors that ionise best. Their `time` is still a hydrophobicity."""
    amount = rng.normal(0, 1.0, peptides.protein.max(initial=0) + 1)[peptides.protein]
    amount += rng.normal(0, 1.1, len(amount))
    best = np.argsort(-amount)[: 3 * count]
    letters = peptides.letters[best]
    protein = peptides.protein[best]
    amount = amount[best]
    scatter = rng.normal(0, 1.5, len(best))

    source = np.flatnonzero((letters == ord("M")).any(axis=1) & (rng.random(len(best)) < OXIDISED_SHARE))
    oxidised = letters[source]
    site = ((oxidised == ord("M")) * (1 + rng.random(oxidised.shape))).argmax(axis=1)
    oxidised[np.arange(len(source)), site] = OXIDISED
    letters = np.concatenate([letters, oxidised])
    protein = np.append(protein, protein[source])
    scatter = np.append(scatter, scatter[source])
    amount = np.append(amount, amount[source] - rng.uniform(0.3, 1.3, len(source)))

    length = (letters > 0).sum(axis=1)
    retention = retention_of(letters) + scatter
    mean_charge = 0.45 + 0.75 * np.isin(letters, codes("KRH")).sum(axis=1) + 0.06 * length
    mean_charge = np.clip(mean_charge + rng.normal(0, 0.15, len(length)), 1, 4)
    charges = np.arange(1, 5)
    all_mz = (MASSES[letters].sum(axis=1)[:, None] + WATER) / charges + PROTON
    all_amounts = amount[:, None] - 0.5 * ((charges - mean_charge[:, None]) / 0.5) ** 2
    form, column = np.nonzero((all_mz >= MZ_RANGE[0]) & (all_mz < MZ_RANGE[1]))
    kept = np.argsort(-all_amounts[form, column])[:count]
    form = form[kept]
    column = column[kept]

    mz = all_mz[form, column]
    strength = all_amounts[form, column]
    strength = 2.0 * (strength - np.median(strength)) if len(kept) else strength
    bulk = lookup(HYDROPHOBICITY)[letters[form]].sum(axis=1) / length[form] - 2.3
    mobility = usual_mobility(mz, column + 1)
    mobility *= 1 + 0.015 * bulk + rng.normal(0, 0.012, len(mz))
    ions = MEDIAN_IONS * np.exp(np.minimum(strength + rng.normal(0, 0.3, len(mz)), 7))
    width = rng.lognormal(0, 0.15, len(letters))[form]
    unimod, site = np.zeros((2, len(mz)), np.int64)
    unchanged = unimod, np.zeros(len(mz)), site, np.zeros(len(mz), np.bool_), np.ones(len(mz))
    return Sample(letters[form], protein[form], column + 1, mz, ions, retention[form], width, mobility, *unchanged)
