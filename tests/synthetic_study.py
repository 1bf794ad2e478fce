"""A small study with a known truth: run stores, and the tables that a search of them would give."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.build_lib import ENTRIES, build_lib
from unbraid.chemistry.fragments import fragment_ions
from unbraid.chemistry.isotopes import envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, RESIDUE_MASSES, WATER
from unbraid.formats.design.samplesheet import RunInput
from unbraid.quantify import merge_quantities, quantify
from unbraid.settings import QuantifySettings
from unbraid.tables.candidates import ION_SERIES
from unbraid.tables.parquet import table_writer, write_table
from unbraid.tables.precursors import PRECURSORS
from unbraid.tables.psms import PSMS
from unbraid.tables.scan import Scan
from unbraid.tables.store import Lane
from unbraid.tables.store_writer import write_store

COUNT, LENGTH, SECONDS, DEVIATION = 600, 10, 240, 2.0
NAMES = {0: "<script>alert(1)</script>", 1: "=1+1"}


class Sample:
    """Protein p holds the peptides 3p to 3p + 2. In B, a tenth of the proteins is absent and a fifth doubled."""

    def __init__(self, seed=0):
        random = np.random.default_rng(seed)
        self.sequence = ["".join(random.choice(list("ADEFGHLNPQSTVY"), LENGTH - 1)) + "K" for _ in range(COUNT)]
        self.masses = np.array([[RESIDUE_MASSES[letter] for letter in sequence] for sequence in self.sequence])
        self.modified, self.protein = list(self.sequence), np.arange(COUNT) // 3
        for row, label, mass in ((6, "(UniMod:21)", 79.966331), (7, "[+12.3456]", 12.3456)):
            self.modified[row] = self.sequence[row][:3] + label + self.sequence[row][3:]
            self.masses[row, 2] += mass
        self.mz = (self.masses.sum(axis=1) + WATER) / 2 + PROTON
        self.ions = fragment_ions(np.arange(COUNT + 1) * LENGTH, self.masses.ravel(), ION_SERIES).mz.reshape(COUNT, -1)
        self.shares = random.lognormal(0, 0.8, self.ions.shape) * (np.arange(self.ions.shape[1]) % 4 < 2)
        self.amount, self.place = random.lognormal(8, 0.8, COUNT), random.uniform(0.08, 0.88, COUNT)
        self.mobility = 0.5 + self.mz / 1500 + random.normal(0, 0.01, COUNT)
        self.in_b = np.select([self.protein % 10 == 9, self.protein % 5 == 3], [0.0, 2.0], 1.0)

    def times(self, number):
        return SECONDS * (self.place + 0.015 * number * np.sin(3 * self.place) + 0.005 * number)


def write_run(path, run, sample, amount, time, mobile, dda=False):
    random = np.random.default_rng(list(run.encode()))
    isotopes = sample.mz[:, None] + np.arange(3) * ISOTOPE_SPACING / 2, 3 * envelope(2 * sample.mz, 3)
    limits = (0.6, 1.3) if mobile else (0, 0)
    lanes = [Lane("ms1", 0, 0, *limits), *(Lane("dia", low, low + 150, *limits) for low in (350, 500, 650) if not dda)]
    with write_store(path, {"run": run, "acquisition": "dda" if dda else "dia"}) as store:
        store.lanes = lanes
        for number, lane in enumerate(lanes):
            ions, shares = (sample.ions, sample.shares) if number else isotopes
            inside = (sample.mz >= lane.low) & (sample.mz < lane.high) | (number == 0)
            for now in np.arange(SECONDS) + number / 4:
                height = shares * (inside * amount * np.exp(-0.5 * ((now - time) / DEVIATION) ** 2))[:, None]
                row, ion = np.nonzero(height > 60)
                mz, intensity, mobility = ions[row, ion], height[row, ion], sample.mobility[row] * 1.01
                if mobile:
                    offset = np.linspace(-2, 2, 7)
                    mz, mobility = mz.repeat(7), np.outer(mobility, 1 + 0.008 * offset).ravel()
                    intensity = np.outer(intensity, np.exp(-0.5 * offset**2)).ravel()
                mz = np.append(mz * (1 + 1e-6 * random.normal(6, 2, len(mz))), random.uniform(200, 1200, 600))
                intensity = np.append(
                    intensity * random.lognormal(0, 0.08, len(intensity)), random.uniform(60, 200, 600)
                )
                mobility, order = np.append(mobility, random.uniform(0.6, 1.3, 600)), np.argsort(mz)
                mz, intensity, mobility = (values[order].astype(np.float32) for values in (mz, intensity, mobility))
                store.add(
                    number,
                    Scan(
                        number=0,
                        level=1 + (number > 0),
                        time=now,
                        mz=mz,
                        intensity=intensity,
                        mobility=mobility if mobile else None,
                    ),
                )


def search_rows(run, sample, found, time, mobile):
    psms, precursors = [], []
    for row in np.flatnonzero(found).tolist():
        protein, mobility = NAMES.get(row // 3, f"P{row // 3}"), 1.01 * sample.mobility[row] * mobile
        psms.append(
            {name: 0.001 for name in PSMS.schema.names if name.endswith(("_q", "_pep"))}
            | dict.fromkeys(("protein_group", "protein_ids", "group_names", "group_genes"), protein)
            | dict.fromkeys(("precursor_mz", "theoretical_mz"), sample.mz[row])
            | {"run": run, "spectrum": row + 1, "time": time[row], "mobility": mobility, "charge": 2, "decoy": False}
            | {"sequence": sample.sequence[row], "modified_sequence": sample.modified[row], "isotope_error": 0}
            | {"residue_masses": sample.masses[row], "fragment_intensity": sample.shares[row].astype(np.float32)}
            | {"score": 2 + row / COUNT, "proteotypic": True}
        )
        precursors.append(
            {name: 0.001 for name in PRECURSORS.schema.names if name.endswith(("Q.Value", "PEP"))}
            | dict.fromkeys(("Protein.Group", "Protein.Ids", "Protein.Names", "Genes"), protein)
            | {"Run": run, "Precursor.Id": f"{sample.modified[row]}2", "Modified.Sequence": sample.modified[row]}
            | {"Stripped.Sequence": sample.sequence[row], "Precursor.Charge": 2, "Precursor.Mz": sample.mz[row]}
            | {"RT": time[row] / 60, "IM": mobility, "Proteotypic": 1, "CScore": 2.0, "MS2.Scan": row + 1}
            | {"Novel": f"note {row}", "PTM.Site.Confidence": 0.5 if row == 7 else 1.0}
        )
    return psms, precursors


class Study(NamedTuple):
    folder: Path
    sample: Sample
    design: list
    found: dict  # by run, the peptides that the search identified

    def store(self, run):
        return self.folder / "work" / "runs" / run / "store.parquet"

    def quantified(self, out=None, settings=QuantifySettings(), library=None, runs=None, threads=1):
        """With `library`, the search's results are not used."""
        out, search = out or self.folder, self.folder / "search"
        psms, precursors = (None, None) if library else (search / "psms.parquet", search / "precursors.parquet")
        library, paths = library or self.folder / "library" / ENTRIES, []
        for run in runs or self.found:
            paths.append(out / "work" / f"{run}.parquet")
            quantify(self.store(run), library, paths[-1], settings, psms=psms, threads=threads)
        merge_quantities(paths, library, out, settings, precursors=precursors, design=self.design, threads=threads)
        return out / "precursors.parquet"


def make_study(folder, runs, *, mobile=False, only=None):
    """A run's name starts with A or B for its condition, D for DDA, or X for a blank. Later runs are loaded higher.

    The search finds two thirds of what is there. `only` limits some runs to a slice of the peptides.
    """
    sample, psms, precursors = Sample(), [], []
    study = Study(
        folder, sample, [RunInput(Path(f"{run}.mzML"), sample=f"s{run}", condition=run[0]) for run in runs], {}
    )
    for number, run in enumerate(runs):
        amount, time = np.zeros(COUNT), sample.times(number)
        own = (only or {}).get(run, slice(None))
        amount[own] = (sample.amount * 1.2**number * {"B": sample.in_b, "X": 0}.get(run[0], 1))[own]
        write_run(study.store(run), run, sample, amount, time, mobile, run[0] == "D")
        study.found[run] = (amount > 0) & ((np.arange(COUNT) + number) % 3 > 0)
        rows = search_rows(run, sample, study.found[run], time, mobile)
        psms.append(rows[0])
        precursors += rows[1]
    metadata = {"settings": {"fdr": 0.01}, "runs": [{"run": run} for run in runs]}
    with table_writer(folder / "search" / "psms.parquet", PSMS, metadata) as writer:
        for rows in psms:
            writer.write_table(pa.Table.from_pylist(rows, PSMS.schema))
    extra = [("Novel", pa.string()), ("PTM.Site.Confidence", pa.float64())]
    extra = [column for column in extra if column[0] not in PRECURSORS.schema.names]
    table = pa.Table.from_pylist(precursors, pa.schema([*PRECURSORS.schema, *extra]))
    write_table(folder / "search" / "precursors.parquet", PRECURSORS, table, metadata)
    build_lib(folder / "search" / "psms.parquet", folder / "library")
    return study
