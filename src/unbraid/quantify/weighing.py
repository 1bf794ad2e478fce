"""The evidence for library entries at the places proposed for them: that of an identification, and the library's.

Targets and decoys pass through the same code. What the search identified claims its ions first.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.expected_ions import UNPREDICTED
from unbraid.evidence.features import Evidence
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.locating import Located, cosine
from unbraid.evidence.measuring import Measured, Measurer
from unbraid.evidence.ms1 import precursor_support
from unbraid.evidence.relatives import IonOdds
from unbraid.evidence.sightings import expected_sightings, mark_shared, sightings_column, sightings_of
from unbraid.evidence.weighing import Standing, Stretch, Weighed, WeighedRun, share_peaks, summed_evidence
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SERIES, specific_slots
from unbraid.quantify.assays import Candidates, candidates_of
from unbraid.quantify.crosstalk import foreign_to_channel
from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.parcels import Shared
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.groups import group_numbers

FOR_RARITY = 5000  # decoys that tell what chance gives; a budget
BEST_IONS = 5
ISOTOPE_FITS = ("ms1_correlation", "ms1_second_correlation")
PRECURSOR_BONUS = 0.25  # for each of those
COSINE_CEILING = 1.01  # keeps the log finite for a perfect spectrum


class Proposals(NamedTuple):
    """Each is an entry or its decoy at a place."""

    entry: Array
    decoy: Array
    identified: Array
    takes_part: Array  # false for a decoy that is its target over again
    may_own: Array
    located: Located

    def take(self, rows: Array) -> "Proposals":
        flags = self.decoy[rows], self.identified[rows], self.takes_part[rows], self.may_own[rows]
        return Proposals(self.entry[rows], *flags, self.located.take(rows))


class Settled(NamedTuple):
    """A row for each proposal."""

    evidence: Evidence
    stays: Array  # false where the peak is another peptide's
    windows: Array  # the lowest and the highest precursor m/z that passed with it
    is_shared: Array  # for each of the assay's ions, whether a stronger peptide owns it
    sightings: Array


def _table(candidates: Candidates, rows: Array, located: Located) -> pa.Table:
    """What `Measurer` takes, of the candidates, which are some `rows` of the proposals."""
    return pa.table(
        {
            "time": located.time,
            "mobility": located.mobility.astype(np.float32),
            "faims": located.faims,
            "charge": candidates.assays.charge.astype(np.int8),
            "theoretical_mz": candidates.assays.mz,
            "feature": np.full(len(located.time), -1),
            "pair": candidates.pair,
            "proposal": rows,
            "residue_masses": list_column(candidates.start, candidates.masses),
        }
    )


def _sequences(candidates: Candidates) -> Sequences:
    charge = candidates.assays.charge.astype(np.int8)
    fold = candidates.assays.fold
    return Sequences(candidates.start, candidates.letters, candidates.masses, charge, fold)


def _library_heights(candidates: Candidates, unlisted: float) -> tuple[Array, Array]:
    """Where each candidate's slots begin, and their heights. An ion that the library lacks is `unlisted`."""
    start = _sequences(candidates).slot_start
    heights = np.full(start[-1], unlisted, np.float32)
    shares = candidates.assays.shares
    row, ion = np.nonzero(candidates.slots >= 0)
    heights[start[row] + candidates.slots[row, ion]] = np.sqrt(shares[row, ion] / (shares.max(axis=1)[row] + 1e-30))
    return start, heights


def _standing(entries: pa.Table, proposals: Proposals, order: Array, odds: IonOdds, ms1: Evidence) -> Standing:
    """The channels of one family take nothing from each other, as each stands on its labelled ions alone."""
    nothing = np.zeros(len(proposals.entry), bool)
    return Standing(
        order=order[proposals.takes_part[order]],
        odds=odds,
        may_own=proposals.may_own,
        competition=2 * numbers(entries["family"]) + proposals.decoy,
        peptidoform=2 * group_numbers(entries, ["modified_sequence"]) + proposals.decoy,
        peptide=2 * group_numbers(entries, ["sequence"]) + proposals.decoy,
        shifted=nothing,
        misplacement=np.zeros(len(nothing), np.float32),  # it was sought only where the library has it
        is_certain=proposals.identified,
        precursor=precursor_support(ms1, len(nothing)),
        modifications=np.zeros(len(nothing), np.int8),  # a library vouches for its own
    )


def _claims(proposals: Proposals, candidates: Candidates, measured: Measured, ms1: Evidence) -> tuple[Array, Measured]:
    """The order in which the proposals take their peaks, and their ions as they weigh in that."""
    count = len(proposals.entry)
    # The shortest ions are nearly always another's too, and would outweigh all that a faint peptide has of its own.
    sequences = _sequences(candidates)
    slot = sequences.slot_start[:-1].repeat(np.diff(measured.ions.start)) + measured.ions.slot
    weights = measured.weights * specific_slots(sequences.lengths)[slot]
    # Of two relatives, the one with more ions and with its precursor comes first, whatever the library expects.
    strength = np.bincount(np.arange(count).repeat(np.diff(measured.ions.start)), weights, count)
    strength = strength * (1 + sum(PRECURSOR_BONUS * ms1[name].clip(0) for name in ISOTOPE_FITS if name in ms1))
    return np.lexsort((~proposals.decoy, -strength, ~proposals.identified)), measured._replace(weights=weights)


def _assay_ions(candidates: Candidates, ions: MeasuredIons) -> Array:
    """For each of the assays' ions its row among the measured ones, or -1."""
    start = starts_of(SERIES * (np.diff(candidates.start) - 1))
    row = np.full(start[-1] + 1, -1)
    row[start[:-1].repeat(np.diff(ions.start)) + ions.slot] = np.arange(len(ions.slot))
    return row[np.where(candidates.slots >= 0, start[:-1, None] + candidates.slots, -1)]


def _library_evidence(shares: Array, height: Array, fit: Array, weight: Array) -> Evidence:
    """How the measured ions agree with the library's. All arrays are by candidate and ion of its assay."""
    roots = np.sqrt(shares)
    evidence = {
        "library_fit": (fit * shares).sum(axis=1) / (shares.sum(axis=1) + 1e-9),
        "library_weight": (weight * roots).sum(axis=1),
        "library_found": ((fit > 0) * roots).sum(axis=1) / (roots.sum(axis=1) + 1e-9),
        "library_cosine": -np.log(COSINE_CEILING - cosine(height, shares)),
        "library_root_cosine": -np.log(COSINE_CEILING - cosine(np.sqrt(height), roots)),
        "library_fit_cosine": -np.log(COSINE_CEILING - cosine(np.sqrt(height * fit), roots)),
        "log_library_ions": np.log1p((shares > 0).sum(axis=1)),
    }
    best = -np.sort(-weight, axis=1)
    return evidence | {f"library_ion_{rank + 1}": best[:, rank] for rank in range(BEST_IONS)}


@dataclass(frozen=True)
class _Weigher(Shared):
    measurer: Measurer
    entries: pa.Table  # one for each proposal
    proposals: Proposals
    most_shared: float

    def proposed(self, rows: Array) -> tuple[Proposals, pa.Table, Candidates]:
        proposals = self.proposals.take(rows)
        entries = self.entries.take(rows)
        return proposals, entries, candidates_of(entries, np.arange(len(rows)), proposals.decoy)

    def weigh(self, stretch: Stretch) -> Weighed:
        time = self.proposals.located.time
        rows = np.flatnonzero(stretch.holds(time))
        rows = rows[np.argsort(time[rows], kind="stable")]
        proposals, _, candidates = self.proposed(rows)
        table = _table(candidates, rows, proposals.located)
        sightings = expected_sightings(*_library_heights(candidates, 0.0))
        measured = self.measurer.ions(table, sightings)
        table = table.append_column("sightings", sightings_column(sightings))
        return Weighed(table, measured, self.measurer.envelopes(table))

    def settle(self, weighed: Weighed, stretch: Stretch) -> tuple[Array, Settled]:
        """The stretch's rows among the proposals, and what is left to each."""
        table, measured, ms1 = weighed
        rows = numbers(table["proposal"])
        proposals, entries, candidates = self.proposed(rows)
        sequences = _sequences(candidates)
        foreign = foreign_to_channel(candidates, 2 * numbers(entries["family"]) + proposals.decoy, measured.ions)
        measured = measured._replace(weights=measured.weights * ~foreign)
        order, claimed = _claims(proposals, candidates, measured, ms1)
        odds = IonOdds.of(measured.ions, measured.weights, *_library_heights(candidates, UNPREDICTED))
        standing = _standing(entries, proposals, order, odds, ms1)
        ownership = share_peaks(self.measurer, table, claimed, sequences, standing, self.most_shared)
        shared = ownership.shared | foreign
        sightings = sightings_of(table["sightings"])
        mark_shared(sightings, measured.ions.start, measured.ions.slot, shared)

        ion = _assay_ions(candidates, measured.ions)
        seen = measured.ions.values["height"], measured.ions.values["fit"], measured.weights
        shares = candidates.assays.shares * (candidates.slots >= 0) * ~np.append(shared, False)[ion]
        evidence = _library_evidence(shares, *(np.append(values * ~shared, 0)[ion] for values in seen))
        evidence |= summed_evidence(self.measurer, measured, sequences, shared)
        evidence |= ms1 | {"precursor_is_taken": ownership.precursor_is_taken}
        own = stretch.holds(proposals.located.time)
        return rows[own], Settled(
            {name: values[own].astype(np.float32) for name, values in evidence.items()},
            ownership.stays[own],
            measured.windows.T[own],
            np.append(ownership.shared, False)[ion][own],
            sightings[own],
        )


def with_ion_rarity(measurer: Measurer, entries: pa.Table, proposals: Proposals) -> Measurer:
    """A run whose model has no weights for ions learns them from the decoys among the proposals."""
    if len(measurer.model.ion_rarity):
        return measurer
    rows = np.flatnonzero(proposals.decoy)[:: 1 + len(proposals.entry) // (2 * FOR_RARITY)]
    sample = proposals.take(rows)
    return measurer.with_ion_rarity(_table(candidates_of(entries, sample.entry, True), rows, sample.located))[0]


def weigh(measurer: Measurer, entries: pa.Table, proposals: Proposals, most_shared: float, scratch: Path) -> Settled:
    """`entries` has a row for each proposal, of which there is at least one."""
    weigher = _Weigher(measurer, entries, proposals, most_shared)
    weighed = WeighedRun.of(measurer, proposals.located.time, weigher.weigh, scratch, "quantify")
    places, parts = zip(*weighed.settled(weigher.settle), strict=True)
    weighed.discard()
    back = np.argsort(np.concatenate(places))
    evidence = {name: np.concatenate([part.evidence[name] for part in parts])[back] for name in parts[0].evidence}
    others = (np.concatenate(columns)[back] for columns in list(zip(*parts, strict=True))[1:])
    return Settled(evidence, *others)
