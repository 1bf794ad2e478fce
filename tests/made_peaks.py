"""Raw points with a known content."""

import numpy as np

from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import starts_of
from unbraid.tables.store import Peaks

NOTHING = np.empty(0, np.float32)


def peaks_of(scans, scan, mz, intensity, mobility=None, isolated=None):
    """Points in any order as Peaks, with a scan a second."""
    order = np.lexsort((mz, scan))
    columns = [mz, intensity, np.zeros(len(mz)) if mobility is None else mobility, *(isolated or ())]
    columns = [np.asarray(column, np.float32)[order] for column in columns] + [NOTHING] * 2
    return Peaks(np.arange(scans, dtype=float), starts_of(np.bincount(scan, minlength=scans)), *columns[:5])


def random_peaks(random, count=3000, scans=20, mobility=True):
    """Crowded into a narrow range, so that points have neighbours."""
    drift = random.uniform(0.95, 1.05, count) if mobility else None
    return peaks_of(
        scans,
        random.integers(scans, size=count),
        random.uniform(500, 500.2, count),
        random.uniform(1, 99, count),
        drift,
    )


def ion_peaks(random, ions, scans=60, seconds=2.0, width=0.01, ppm=5.0, noise=2000):
    """Ion by ion; `ions` has rows of m/z, apex time, mobility and count."""
    mz, apex, mobility, count = np.array(ions, float).T
    mz, apex, mobility = (np.repeat(column, count.astype(int)) for column in (mz, apex, mobility))
    scan = (
        np.append(np.rint(random.normal(apex, seconds)), random.integers(scans, size=noise))
        .astype(int)
        .clip(0, scans - 1)
    )
    mz = np.append(mz * (1 + 1e-6 * random.normal(0, ppm, len(mz))), random.uniform(200, 1400, noise))
    mobility = np.append(mobility * random.normal(1, width, len(mobility)), random.uniform(0.7, 1.3, noise))
    return peaks_of(scans, scan, mz, random.uniform(40, 60, len(mz)), mobility)


def ladder(masses, charge=1):
    """b and y for each bond."""
    prefix = np.cumsum(masses)[:-1]
    return np.column_stack([prefix, sum(masses) + WATER - prefix]) / charge + PROTON


def plain_masses(sequence):
    return np.array([RESIDUE_MASSES[letter] for letter in sequence])


def write_fasta(path, sequences):
    path.write_text(
        "".join(f">sp|P{number}|N{number}_TEST GN=G{number}\n{text}\n" for number, text in enumerate(sequences))
    )
    return path


def random_proteins(random, count=8, length=120):
    return ["M" + "".join(random.choice(list("ACDEFGHIKLMNPQRSTVWYKRL"), length)) for _ in range(count)]


def sequences_of(texts, charge=2, fold=0):
    letters, start = np.frombuffer("".join(texts).encode(), np.uint8).copy(), starts_of(np.array(list(map(len, texts))))
    charges, folds = np.full(len(texts), charge, np.int8), np.full(len(texts), fold, np.int64)
    return Sequences(start, letters, plain_masses("".join(texts)), charges, folds)


def random_peptides(random, count):
    texts = ["".join(random.choice(list("ADEFGHLMNPQSTVWY"), random.integers(7, 20))) + "K" for _ in range(count)]
    return sequences_of(texts, 2, random.integers(3, size=count))
