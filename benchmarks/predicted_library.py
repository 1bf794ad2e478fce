"""Write a library of a whole proteome, with no protein column, to measure what a predicted one costs.

    python benchmarks/predicted_library.py human.fasta library.tsv

It holds every tryptic peptide (one missed cleavage, 7 to 30 residues) at the charges 2 to 4 with twelve fragments.
Times and intensities follow rules of thumb, far rougher than a real predictor's. So it shows time, memory and the
error rate, and understates what is found.
"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from unbraid.chemistry.fragments import MASS_OF_CODE, fragment_ions
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.formats.fasta import read_fasta
from unbraid.formats.libraries.peptidoforms import letters_of
from unbraid.tables.groups import ranks_in_groups

CARBAMIDOMETHYL = 57.021464
FRAGMENTS = 12
PEPTIDES_AT_ONCE = 50_000
LOWEST_MZ = 300
HIGHEST_MZ = 1800
# The retention coefficients at pH 2 of Guo, Mant, Taneja, Parker and Hodges (1986).
RETENTION = {
    "W": 8.8, "F": 8.1, "L": 8.1, "I": 7.4, "M": 5.5, "V": 5.0, "Y": 4.5, "C": 2.6, "P": 2.0, "A": 2.0,
    "E": 1.1, "T": 0.6, "D": 0.2, "Q": 0.0, "S": -0.2, "G": -0.2, "R": -0.6, "N": -0.6, "H": -2.1, "K": -2.1,
}  # fmt: skip
RETENTION_OF_CODE = np.array([RETENTION.get(chr(code), 0.0) for code in range(256)])


def tryptic_peptides(fasta: Path) -> list[str]:
    peptides = set()
    for protein in read_fasta([fasta]):
        pieces = re.split(r"(?<=[KR])(?!P)", protein.sequence)
        peptides.update(pieces, map(str.__add__, pieces, pieces[1:]))
    return sorted(text for text in peptides if re.fullmatch(r"[AC-IK-NP-TVWY]{7,30}", text))


def transitions(sequences: pa.Array) -> Iterator[pa.Table]:
    start, letters = letters_of(sequences)
    masses = MASS_OF_CODE[letters] + CARBAMIDOMETHYL * (letters == ord("C"))
    ions = fragment_ions(start, masses, [("y", 1), ("b", 1)])
    is_y = ions.series == 0
    length = np.diff(start)[ions.peptide]
    after_bond = letters[start[ions.peptide] + np.where(is_y, length - ions.number, ions.number)]
    # y ions of middling length are strong, short b ions less so, and a bond in front of proline breaks readily.
    middling = np.exp(-(((ions.number - np.minimum(0.6 * length, 8)) / 4) ** 2))
    intensity = np.where(is_y, middling, 0.8 / ions.number) * (1 + 3 * (after_bond == ord("P"))) * (ions.number >= 3)
    rows = np.flatnonzero((ranks_in_groups(ions.peptide, intensity) < FRAGMENTS) & (intensity > 0))
    names = pc.replace_substring(sequences, "C", "C(UniMod:4)")
    mass = np.add.reduceat(masses, start[:-1]) + WATER
    for charge in (2, 3, 4):
        mz = mass / charge + PROTON
        own = rows[((mz > LOWEST_MZ) & (mz < HIGHEST_MZ))[ions.peptide[rows]]]
        peptide = ions.peptide[own]
        yield pa.table(
            {
                "ModifiedPeptide": names.take(peptide),
                "PrecursorCharge": np.full(len(own), charge),
                "PrecursorMz": mz[peptide].round(5),
                "iRT": np.add.reduceat(RETENTION_OF_CODE[letters], start[:-1])[peptide].round(2),
                "FragmentMz": ions.mz[own].round(5),
                "RelativeIntensity": (intensity[own] + 1e-4).round(4),
                "FragmentType": pc.if_else(is_y[own], "y", "b"),
                "FragmentNumber": ions.number[own],
                "FragmentCharge": np.ones(len(own), np.int8),
            }
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fasta", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    peptides = pa.array(tryptic_peptides(arguments.fasta))
    with arguments.out.open("xb") as file:
        for first in range(0, len(peptides), PEPTIDES_AT_ONCE):
            for table in transitions(peptides[first : first + PEPTIDES_AT_ONCE]):
                options = pyarrow.csv.WriteOptions(include_header=not file.tell(), delimiter="\t", quoting_style="none")
                pyarrow.csv.write_csv(table, file, options)


if __name__ == "__main__":
    main()
