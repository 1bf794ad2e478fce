"""From spectra to candidate sequences, ranked by all that is predicted of them."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, WATER
from unbraid.de_novo.alphabet import Alphabet, make_segments
from unbraid.de_novo.complements import complementary_masses
from unbraid.de_novo.gaps import make_gaps
from unbraid.de_novo.peaks import PeakLists
from unbraid.de_novo.run_model import SequencingModel, masses_of, nominal_masses, spectrum_folds
from unbraid.de_novo.search import Readings, SequenceScorer, propose
from unbraid.evidence.place import FREEDOM, predicted_place
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.tasks import in_order
from unbraid.runtime.vectors import aligned
from unbraid.settings import SearchSettings
from unbraid.statistics.folds import FOLDS
from unbraid.tables.columns import list_column, numbers

SPECTRA_PER_JOB = 200
USUAL_FRAGMENT_MZ = 900.0  # where a node's mass error is taken to be usual
USUAL_RANK = 2  # likewise, in RANK_KNOTS
FEWEST_PEAKS = 4  # of a spectrum that is sequenced
HEAVIEST = 6000.0  # Da
UNKNOWN_CHARGE_SHARES = {0: 1.0, 1: 0.1, 2: 0.6, 3: 0.25}  # usual; 0 stands for a stated charge
HIGH_CHARGE_SHARE = 0.05  # usual
PLACE_COLUMNS = ("spectrum", "time", "mobility", "faims", "feature", "precursor_mz", "window_low", "window_high")


def _proposed(
    lists: PeakLists, readings: Readings, engine: SequenceScorer, spectra: tuple[int, int]
) -> tuple[Array, Array]:
    return propose(lists, readings, engine, *spectra)


@dataclass(frozen=True)
class Sequencer:
    alphabet: Alphabet
    model: SequencingModel
    network: Array
    search: SearchSettings

    @cached_property
    def _engine(self) -> SequenceScorer:
        gaps = make_gaps(self.alphabet, 1e-6 * USUAL_FRAGMENT_MZ * self.model.ppm_by_rank[USUAL_RANK])
        intensities = self.model.predictors.models.intensities
        return SequenceScorer(self.alphabet, make_segments(self.alphabet), gaps, intensities, aligned(self.network))

    def _ways(self, spectra: pa.Table) -> tuple[Array, Array, Array, Array]:
        """Each charge and isotope error that a precursor may have: its spectrum's row, those two, and their chance."""
        search = self.search
        stated = numbers(spectra["charge"]).astype(np.int64)
        tried = range(search.lowest_tried_charge, search.highest_tried_charge + 1)
        charges, errors = np.array(list(product([0, *tried], range(search.max_isotope_error + 1)))).T
        is_measured = ~np.isnan(numbers(spectra["precursor_mz"]))
        row, way = np.nonzero(((charges > 0) == (stated <= 0)[:, None]) & ((errors == 0) | is_measured[:, None]))
        share = np.array([UNKNOWN_CHARGE_SHARES.get(charge, HIGH_CHARGE_SHARE) for charge in charges])
        return row, np.maximum(charges[way], stated[row]), errors[way], (share * self.model.isotope_errors[errors])[way]

    def _readings(self, spectra: pa.Table, lists: PeakLists) -> tuple[Readings, Array, Array]:
        """With the row of each one's spectrum, and its isotope error."""
        row, charge, error, chance = self._ways(spectra)
        calibration = self.model.precursors
        mz = numbers(spectra["precursor_mz"])
        mz = mz / (1 + 1e-6 * calibration.ppm(np.nan_to_num(mz), numbers(spectra["time"]), spectrum_folds(spectra)))
        mass = (mz[row] - PROTON) * charge - error * ISOTOPE_SPACING
        ppm = np.full(len(row), calibration.spread)
        unseen = np.flatnonzero(np.isnan(mass))
        low, high = (numbers(spectra[name])[row[unseen]] - PROTON for name in ("window_low", "window_high"))
        mass[unseen] = complementary_masses(lists, row[unseen], low * charge[unseen], high * charge[unseen])
        ppm[unseen] = self.model.ppm_by_rank[1]
        lightest = self.alphabet.shortest * self.alphabet.masses.min()
        usable = (mass > lightest) & (mass < HEAVIEST) & (np.diff(lists.start)[row] >= FEWEST_PEAKS)
        row, charge, error, mass, ppm, chance = (values[usable] for values in (row, charge, error, mass, ppm, chance))
        start = starts_of(np.bincount(row, minlength=len(mz)))
        fold = nominal_masses(mass) % FOLDS
        return Readings(start, mass - WATER, 1e-6 * ppm * mass, charge, fold, np.log(chance)), row, error

    def candidates(self, spectra: pa.Table, lists: PeakLists) -> pa.Table:
        """In order of spectrum, whose `row` they give. `score` is their log odds, and `fit` the ions' part of that."""
        readings, row, isotope_error = self._readings(spectra, lists)
        engine = self._engine
        count = spectra.num_rows
        ranges = [(first, min(first + SPECTRA_PER_JOB, count)) for first in range(0, max(count, 1), SPECTRA_PER_JOB)]
        parts = in_order(partial(_proposed, lists, readings, engine), ranges)
        found, tokens = map(np.concatenate, zip(*parts, strict=True))
        start = starts_of(found["size"])
        reading = found["reading"]
        masses = self.alphabet.masses[tokens]
        masses[start[:-1]] += self.alphabet.cap_masses[found["cap"]]
        letters = self.alphabet.letters[tokens]
        charge = readings.charge[reading].astype(np.int8)
        sequences = Sequences(start, letters, masses, charge, readings.fold[reading])
        placed = spectra.select(PLACE_COLUMNS).take(row[reading])
        columns = {name: placed[name] for name in PLACE_COLUMNS} | {
            "row": row[reading],
            "pair": sequences.fold,
            "sequence": pa.StringArray.from_buffers(
                len(found), pa.py_buffer(start.astype("i4")), pa.py_buffer(letters)
            ),
            "tokens": list_column(start, tokens),
            "cap": found["cap"],
            "residue_masses": list_column(start, masses),
            "charge": charge,
            "isotope_error": isotope_error[reading],
            "theoretical_mz": masses_of(sequences) / charge + PROTON,
            "precursor_error": (masses_of(sequences) - WATER - readings.mass[reading]) / readings.deviation[reading],
            "fit": found["fit"],
        }
        place = predicted_place(self.model.predictors, pa.table(columns), sequences)
        misfit = (FREEDOM + 1) / 2 * (place["retention_error"] + place["mobility_error"]) - place["log_charge_share"]
        return pa.table(columns | {"misfit": misfit, "score": found["score"] - misfit})
