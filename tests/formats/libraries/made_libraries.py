"""Small libraries whose m/z values are worked out here, by hand."""

from typing import NamedTuple

from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES, WATER

CAM, OXIDATION, PHOSPHO, ACETYL = 57.021464, 15.994915, 79.966331, 42.010565


class Entry(NamedTuple):
    written: str
    sequence: str
    shifts: dict  # by residue, from 0
    protein: str = "P1"
    off: float = 0.0  # Th, by which the precursor is wrong
    ions: tuple = ()  # numbers of the y ions; all from y3 by default

    @property
    def masses(self):
        return [RESIDUE_MASSES[letter] + self.shifts.get(at, 0) for at, letter in enumerate(self.sequence)]

    @property
    def mz(self):
        return (sum(self.masses) + WATER) / 2 + PROTON + self.off

    @property
    def peaks(self):
        """Number, m/z and intensity."""
        numbers = self.ions or range(3, len(self.sequence))
        return [(n, sum(self.masses[-n:]) + WATER + PROTON, 100.0 * n) for n in numbers]


def table_text(entries, annotated=True):
    lines = ["ModifiedPeptide\tPrecursorCharge\tPrecursorMz\tiRT\tProteinId\tProductMz\tLibraryIntensity"]
    lines[0] += "\tFragmentType\tFragmentNumber\tFragmentCharge" * annotated
    for time, entry in enumerate(entries, 1):
        for number, mz, intensity in entry.peaks:
            cells = f"{entry.written}\t2\t{entry.mz:.5f}\t{time}\t{entry.protein}\t{mz:.5f}\t{intensity}"
            lines.append(cells + f"\ty\t{number}\t1" * annotated)
    return "\n".join(lines) + "\n"


def write_table(folder, entries, annotated=True):
    (folder / "library.tsv").write_text(table_text(entries, annotated))
    return folder / "library.tsv"
