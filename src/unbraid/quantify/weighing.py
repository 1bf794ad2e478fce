"""The evidence for library entries at the places proposed for them: that of an identification, and the library's.

Targets and decoys pass through the same code. What the search identified claims its ions first.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.features import Evidence
from unbraid.evidence.ion_sums import ion_evidence
from unbraid.evidence.ions import MeasuredIons
from unbraid.evidence.locating import Located, cosine
from unbraid.evidence.mass_support import span_evidence
from unbraid.evidence.measuring import Measured, Measurer
from unbraid.evidence.ownership import Ownership, share_out
from unbraid.evidence.rivals import FLANKS, Rivals
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SERIES, SHORTEST_SPECIFIC
from unbraid.quantify.assays import Candidates, candidates_of
from unbraid.quantify.crosstalk import foreign_to_channel
from unbraid.quantify.sites import Moves, carriers, possible_moves, site_support
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.runtime.progress import track
from unbraid.settings import RefineSettings
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.groups import group_numbers

PER_STRETCH = 30_000  # candidates; each takes about 5 kB while it is weighed
BEST_IONS = 5
ISOTOPE_FITS, PRECURSOR_BONUS = ("ms1_correlation", "ms1_second_correlation"), 0.25  # for each of the two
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


class Weighed(NamedTuple):
    evidence: Evidence
    stays: Array  # false where the peak is another peptide's
    site_confidence: Array
    is_shared: Array  # for each of the assay's ions, whether a stronger peptide owns it


def _table(candidates: Candidates, located: Located, moves: Moves) -> pa.Table:
    """What `Measurer` takes: the candidates, and then the site isomers."""
    row = np.append(np.arange(len(located.time)), moves.candidate)
    length = np.diff(candidates.start)[row]
    start, masses = starts_of(length), candidates.masses[gather_ranges(candidates.start[row], length)]
    masses[start[len(located.time) : -1] + moves.source] -= moves.mass
    masses[start[len(located.time) : -1] + moves.destination] += moves.mass
    columns = {
        "time": located.time,
        "mobility": located.mobility.astype(np.float32),
        "faims": located.faims,
        "charge": candidates.assays.charge.astype(np.int8),
        "theoretical_mz": candidates.assays.mz,
        "feature": np.full(len(located.time), -1),
        "pair": candidates.pair,
    }
    return pa.table(
        {name: values[row] for name, values in columns.items()} | {"residue_masses": list_column(start, masses)}
    )


def _first_rows(measured: Measured, count: int) -> Measured:
    ions, end = measured.ions, measured.ions.start[count]
    first = MeasuredIons(ions.start[: count + 1], ions.slot[:end], ions.values[:end])
    return Measured(first, measured.weights[:end], np.ascontiguousarray(measured.windows[:, :count]))


def _sequences(candidates: Candidates) -> Sequences:
    charge, fold = candidates.assays.charge.astype(np.int8), candidates.assays.fold
    return Sequences(candidates.start, candidates.letters, candidates.masses, charge, fold)


def _share_out(
    measurer: Measurer,
    entries: pa.Table,
    proposals: Proposals,
    candidates: Candidates,
    measured: Measured,
    ms1: Evidence,
) -> Ownership:
    """The channels of one family take nothing from each other, as each stands on its labelled ions alone."""
    located, assays, nothing = proposals.located, candidates.assays, np.zeros(len(proposals.entry), bool)
    charge = assays.charge.astype(np.int8)
    family = 2 * numbers(entries["family"]) + proposals.decoy
    peptidoform, peptide = (
        2 * group_numbers(entries, [name]) + proposals.decoy for name in ("modified_sequence", "sequence")
    )
    rivals = Rivals(
        *(located.time, located.mobility.astype(np.float32), assays.mz, charge, family),
        window_low=measured.windows[0],
        window_high=measured.windows[1],
        peptidoform=peptidoform,
        peptide=peptide,
        shifted=nothing,
        doubtful=nothing,
        may_own=proposals.may_own,
        seconds=measurer.widths(located.time),
        is_isolation_sharp=measurer.is_isolation_sharp,
    )
    limits = measurer.shape, 1e-6 * measurer.fragment_ppm, RefineSettings().max_shared_evidence
    # The shortest ions are nearly always another's too, and would outweigh all that a faint peptide has of its own.
    bond, series = np.divmod(measured.ions.slot, SERIES)
    length = np.diff(candidates.start).repeat(np.diff(measured.ions.start))
    weights = measured.weights * (np.where(series % 2, length - 1 - bond, bond + 1) >= SHORTEST_SPECIFIC)
    # Of two relatives, the one with more ions and with its precursor comes first, whatever the library expects.
    strength = np.bincount(np.arange(len(nothing)).repeat(np.diff(measured.ions.start)), weights, len(nothing))
    strength = strength * (1 + sum(PRECURSOR_BONUS * ms1[name].clip(0) for name in ISOTOPE_FITS if name in ms1))
    order = np.lexsort((~proposals.decoy, -strength, ~proposals.identified))
    order = order[proposals.takes_part[order]]
    return share_out(rivals, _sequences(candidates), measured.ions, weights, order, *limits, measurer.threads)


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


def _weigh_stretch(measurer: Measurer, entries: pa.Table, allowed: Array, proposals: Proposals) -> Weighed:
    """`proposals` are in order of time."""
    candidates, own = candidates_of(entries, proposals.entry, proposals.decoy), entries.take(proposals.entry)
    matches, count = np.flatnonzero(~proposals.decoy & ~proposals.identified), len(own)
    moves = possible_moves(own.take(matches), allowed)
    moves = moves._replace(candidate=matches[moves.candidate])
    table = _table(candidates, proposals.located, moves)
    with_isomers = measurer.ions(table)
    measured = _first_rows(with_isomers, count)
    foreign = foreign_to_channel(candidates, 2 * numbers(own["family"]) + proposals.decoy, measured.ions)
    measured = measured._replace(weights=measured.weights * ~foreign)
    ms1 = measurer.envelopes(table.slice(0, count))
    ownership = _share_out(measurer, own, proposals, candidates, measured, ms1)
    shared = ownership.shared | foreign

    ion = _assay_ions(candidates, measured.ions)
    is_shared = np.append(shared, False)[ion]
    seen = (measured.ions.values["height"], measured.ions.values["fit"], measured.weights)
    shares = candidates.assays.shares * (candidates.slots >= 0) * ~is_shared
    evidence = _library_evidence(shares, *(np.append(values * ~shared, 0)[ion] for values in seen))
    evidence |= ion_evidence(measured.ions, measured.weights, shared, np.diff(candidates.start))
    evidence |= span_evidence(measured.ions, measured.weights, shared, _sequences(candidates))
    evidence |= ms1 | {"precursor_is_taken": ownership.precursor_is_taken}
    fits = with_isomers.ions.values["fit"] * np.pad(
        ~shared, (0, len(with_isomers.weights) - len(shared)), constant_values=True
    )
    site_confidence, is_isomers = site_support(with_isomers, fits, moves, count)
    return Weighed(evidence, ownership.stays & ~is_isomers, site_confidence, np.append(ownership.shared, False)[ion])


def weigh(measurer: Measurer, entries: pa.Table, proposals: Proposals) -> Weighed:
    """A stretch of the run at a time; the rivals just outside a stretch take part. There is at least one proposal."""
    order = np.argsort(proposals.located.time, kind="stable")
    time, margin = proposals.located.time[order], 2 * FLANKS * measurer.widths.seconds.max()
    allowed, parts = carriers(entries), []
    stretches = np.array_split(np.arange(len(order)), -(-len(order) // PER_STRETCH))
    for rows in track(stretches, f"{measurer.store.run}: quantify", len(stretches)):
        first, end = np.searchsorted(time, [time[rows[0]] - margin, time[rows[-1]] + margin])
        parts.append((_weigh_stretch(measurer, entries, allowed, proposals.take(order[first:end])), rows - first))
    back = np.argsort(order)

    def joined(columns: list[Array]) -> Array:
        return np.concatenate([column[rows] for column, (_, rows) in zip(columns, parts, strict=True)])[back]

    names, weighed = parts[0][0].evidence, [part for part, _ in parts]
    evidence = {name: joined([part.evidence[name].astype(np.float32) for part in weighed]) for name in names}
    return Weighed(evidence, *(joined([getattr(part, name) for part in weighed]) for name in Weighed._fields[1:]))
