"""Make whole spectra of known peptides, for the de novo models to learn from.

Public libraries list only the b and y ions of a peptide. Each is given here what a real spectrum also holds: minor
ions, the ions of other peptides, noise, and errors of mass and height. Their amounts vary widely from one spectrum to
the next, so that the models lean on none of them.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
from train import heights_of, sequences_of

from unbraid.chemistry.fragments import ion_mzs
from unbraid.chemistry.masses import AMMONIA, CARBON_MONOXIDE, ISOTOPE_SPACING, PROTON, WATER
from unbraid.de_novo.run_model import USUAL_ISOTOPE_ERRORS
from unbraid.models.intensities import predict_heights
from unbraid.models.predictors import shipped_models
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import list_column
from unbraid.tables.spectra import SPECTRA

PROLINE = ord("P")
LOSE_WATER = list(b"DEST")
LOSE_AMMONIA = list(b"KNQR")
WEAKEST_LISTED = 0.2  # libraries leave out ions under about this height
FRAGMENT_PPM = 2.0
PRECURSOR_PPM = 2.0
MOST_PEAKS = 300


def _full_heights(table: pd.DataFrame, sequences: Sequences, random: np.random.Generator) -> Array:
    """Listed heights where there are any, and scattered predictions for the ions that libraries leave out."""
    listed = heights_of(table)
    first = sequences.slot_start[:-1]
    listed = listed / np.repeat(np.maximum.reduceat(listed, first), np.diff(sequences.slot_start))
    guessed = predict_heights(shipped_models().intensities, sequences) * random.lognormal(-0.1, 0.45, len(listed))
    weak = np.minimum(guessed, WEAKEST_LISTED * random.random(len(listed)))
    return np.where(listed > 0, listed, np.where(listed < 0, guessed, weak))


def _ions(letters: Array, masses: Array, heights: Array, scatter: float, random: np.random.Generator) -> Array:
    """Rows of m/z and of height, which is the root of intensity."""
    bonds = len(masses) - 1
    prefix = np.cumsum(masses)[:-1]
    heights = (
        heights.reshape(-1, 4) * random.lognormal(0, scatter, (bonds, 4)) * random.lognormal(0, scatter, (bonds, 1))
    )
    heights = heights * random.lognormal(0, 0.25, 4)
    heights[0, 0] *= 0.3 if random.random() < 0.2 else 0.0  # b1 ions are seldom stable
    heights[0, 1] *= random.lognormal(0.2, 0.5)
    b, y, b2, y2 = (ion_mzs(prefix, masses.sum() + WATER, is_y, z) for z in (1, 2) for is_y in (False, True))
    # Deisotoping restates a doubly charged ion at charge 1, if it is high enough to show its isotope.
    restated = heights[:, 2:] * (heights[:, 2:] * random.lognormal(0, 1, (bonds, 2)) > random.uniform(0.05, 0.5))
    singly = np.hypot(heights[:, :2], restated)
    doubly = heights[:, 2:] - restated
    parts = [(b, singly[:, 0]), (y, singly[:, 1]), (b2, doubly[:, 0]), (y2, doubly[:, 1])]
    missing = -3.0 * (random.random() < 0.08)  # some tools keep only the main ions
    minor = random.normal(-1.45, 0.3) + missing
    for loss, prone in ((WATER, np.isin(letters, LOSE_WATER)), (AMMONIA, np.isin(letters, LOSE_AMMONIA))):
        in_b = np.cumsum(prone)[:-1] > 0
        in_y = prone[1:] * 1.0
        parts.append((b - loss, singly[:, 0] * random.lognormal(minor - 0.4 + 0.9 * in_b, 0.7)))
        parts.append((y - loss, singly[:, 1] * random.lognormal(minor - 0.5 + 0.6 * in_y, 0.7)))
    parts.append((b - CARBON_MONOXIDE, singly[:, 0] * random.lognormal(minor + 1.3 * (np.arange(bonds) == 1), 0.7)))
    internal = random.normal(-1.8, 0.55) + missing
    for size in (2, 3, 4):
        # An internal ion comes of a y ion, above all of one that begins with a proline.
        start = np.arange(max(bonds - size, 0))
        mean = internal - 0.3 * (size - 2) + 0.9 * (letters[start + 1] == PROLINE)
        parts.append(
            (prefix[start + size] - prefix[start] + PROTON, singly[start, 1] ** 0.5 * random.lognormal(mean, 0.7))
        )
    ions = np.concatenate([np.array(part) for part in parts], axis=1)
    ions[1] /= ions[1].max()
    return ions


def _spectrum(own: Array, others: list[Array], random: np.random.Generator) -> tuple[Array, Array]:
    """Heights are in units of the lowest that is recorded."""
    top = np.exp(random.uniform(np.log(3), np.log(40)))
    lost = random.random(own.shape[1]) < random.uniform(0, 0.12)
    dimmed = np.where(random.random(own.shape[1]) < random.uniform(0, 0.3), random.uniform(0.2, 1, own.shape[1]), 1)
    noise = int(150 ** random.random())
    level = random.uniform(np.log(2), np.log(8))
    stray = np.round(100 + random.gamma(2.5, 220, noise)) * 1.0005 + random.normal(0, 0.05, noise)
    parts = [[own[0], top * own[1] * dimmed * ~lost], [stray, 1 + random.exponential(0.4, noise)]]
    parts += [[other[0], other[1] * random.lognormal(level, 0.6)] for other in others]
    mz, height = np.concatenate(parts, axis=1)
    kept = (height * random.lognormal(0, 0.2, len(mz)) > 1) & (mz > random.uniform(100, 200))
    kept &= mz < random.uniform(1300, 2500)
    order = np.argsort(mz[kept])
    mz = mz[kept][order]
    intensity = height[kept][order] ** 2
    first = np.flatnonzero(np.diff(mz, prepend=0) > 15e-6 * mz)
    total = np.add.reduceat(intensity, first)
    mz = np.add.reduceat(mz * intensity, first) / total
    rank = np.argsort(np.argsort(-total))
    mz *= 1 + 1e-6 * FRAGMENT_PPM * (0.5 + 0.11 * np.sqrt(rank)) * random.standard_t(5, len(mz))
    kept = np.flatnonzero(rank < MOST_PEAKS)
    kept = kept[np.argsort(mz[kept])]
    return mz[kept], total[kept]


def make_spectra(table: pd.DataFrame, seed: int, shifted_share: float = 0.0) -> tuple[pa.Table, Sequences]:
    """A spectrum of each row of examples.py's spectra, and its peptide.

    A share of the peptides have an unknown mass on one residue, so that no sequence is right for them.
    """
    random = np.random.default_rng(seed)
    sequences = sequences_of(table)
    heights = _full_heights(table, sequences, random)
    start = sequences.start
    slots = sequences.slot_start
    count = len(table)
    shifted = np.flatnonzero(random.random(count) < shifted_share)
    shift = random.integers(-40, 200, len(shifted)) * 1.0005 + random.normal(0, 0.03, len(shifted))
    sequences.masses[random.integers(start[shifted], start[shifted + 1])] += shift
    # MS2PIP's labels lack the scatter of measured heights.
    scatter = np.where(table["source"] == "ms2pip", random.uniform(0.15, 0.45, count), random.uniform(0, 0.15, count))
    ions = [
        _ions(
            sequences.letters[first:end], sequences.masses[first:end], heights[slots[row] : slots[row + 1]], own, random
        )
        for row, (first, end, own) in enumerate(zip(start, start[1:], scatter, strict=False))
    ]
    peaks = [
        _spectrum(own, [ions[other] for other in random.integers(count, size=max(random.integers(-2, 13), 0))], random)
        for own in ions
    ]
    mass = np.add.reduceat(sequences.masses, start[:-1]) + WATER
    mass += ISOTOPE_SPACING * random.choice(3, count, p=USUAL_ISOTOPE_ERRORS[:3] / USUAL_ISOTOPE_ERRORS[:3].sum())
    peak_start = starts_of(np.array([len(mz) for mz, _ in peaks]))
    columns = dict.fromkeys(SPECTRA.schema.names, np.zeros(count, np.int8)) | {
        "spectrum": np.arange(count),
        "charge": sequences.charge,
        "precursor_mz": (mass / sequences.charge + PROTON) * (1 + 1e-6 * PRECURSOR_PPM * random.standard_t(5, count)),
        "mz": list_column(peak_start, np.concatenate([mz for mz, _ in peaks]).astype(np.float32)),
        "intensity": list_column(peak_start, np.concatenate([height for _, height in peaks]).astype(np.float32)),
    }
    return SPECTRA.table(columns), sequences
