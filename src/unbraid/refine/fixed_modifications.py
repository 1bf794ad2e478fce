"""Noticing a fixed modification that the sample does not have, and finding the one that it has.

Peptides with the residue are then missing among the confident matches. Those of the proteins that were found are tried
with every mass that Unimod gives the residue, wherever a clear precursor has such a mass.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES
from unbraid.chemistry.unimod import specificities
from unbraid.evidence.ion_sums import ion_evidence
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.precursor_search import MASS_DEVIATIONS
from unbraid.models.sequences import Sequences
from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.digest import FULLY_SPECIFIC
from unbraid.peptides.forms import MODS_MASK, RESIDUE, Picks
from unbraid.peptides.index import Forms, PeptideIndex
from unbraid.runtime.kernels import Array, pairs_within, starts_of
from unbraid.tables.columns import numbers

# Real samples show cysteine peptides at a third to a half of their share in the database.
FEWEST_EXPECTED = 20
SCARCE = 0.2
ABSENT = 0.05
MOST_PEPTIDES = 5000  # a budget of time
MOST_PRECURSORS = 5000  # a budget of time
MOST_CANDIDATES = 30_000  # a budget of time
FEWEST_HITS = 3
HIT_QUANTILE = 0.15  # a hit scores as this quantile of the confident matches does
SAME_MODIFICATION = 0.002  # Da


class Misfit(NamedTuple):
    residue: str
    warning: str


def _with_residue(index: PeptideIndex, confident: pa.Table, residue: str) -> tuple[Picks, Array, float]:
    """The found proteins' plain peptides that hold the residue once, their masses, and the share with it at all."""
    found = np.unique(index.parent_proteins(numbers(confident["position"])))
    is_residue = index.proteome.letters == ord(residue)
    parts = []
    for forms in index.slices():
        plain = np.flatnonzero((forms.flags & FULLY_SPECIFIC > 0) & (forms.mods & MODS_MASK == 0))
        plain = plain[np.isin(index.parent_proteins(forms.position[plain]), found, kind="table")]
        parts.append([column[plain] for column in forms])
    forms = Forms._make(np.concatenate(column) for column in zip(*parts, strict=True))
    before = starts_of(is_residue)
    counts = before[forms.position + forms.length] - before[forms.position]
    rows = np.flatnonzero(counts == 1)
    rows = rows[:: 1 + len(rows) // MOST_PEPTIDES]
    position, length, flags, mods = (column[rows].astype(np.int64) for column in forms[1:])
    site = np.flatnonzero(is_residue)[before[position]] - position
    none = np.zeros(len(rows), np.int64)
    picks = Picks(position, length, flags, mods, none, none, np.zeros(len(rows)), site)
    return picks, forms.mass[rows], np.count_nonzero(counts) / max(len(counts), 1)


def _ion_scores(candidates: pa.Table, measurer: Measurer) -> Array:
    ions, weights, _ = measurer.ions(candidates)
    return ion_evidence(ions, weights, np.zeros(len(weights), bool), Sequences.of(candidates).lengths)["ion_score"]


def _hits_by_shift(
    index: PeptideIndex, measurer: Measurer, confident: pa.Table, picks: Picks, mass: Array, shifts: Array
) -> Array:
    """For each shift, how many of the peptides are found with it as surely as the confident matches are."""
    known = measurer.precursors.filter(numbers(measurer.precursors["charge"]) > 1)
    known = known.take(np.argsort(-numbers(known["intensity"]), kind="stable")[:MOST_PRECURSORS])
    mz, time, charge = (numbers(known[name]) for name in ("mz", "time", "charge"))
    calibration = measurer.precursor_calibration
    measured = (mz / (1 + 1e-6 * calibration.ppm(mz, time, np.zeros(len(mz), np.int64))) - PROTON) * charge
    reach = 1e-6 * MASS_DEVIATIONS * calibration.spread * measured
    feature, form = pairs_within(measured - reach, measured + reach, (mass[:, None] + shifts).ravel())
    feature = feature[:MOST_CANDIDATES]
    peptide, shift = np.divmod(form[:MOST_CANDIDATES], len(shifts))
    if len(feature) == 0:
        return np.zeros(len(shifts), np.int64)
    picks = Picks._make(column[peptide] for column in picks)
    picks = picks._replace(charge=charge[feature].astype(np.int64), shift=shifts[shift])
    columns = form_columns(index, picks, spell_out(index, picks)) | {"feature": np.full(len(feature), -1)}
    columns |= {name: known[name].take(feature) for name in ("time", "mobility", "faims")}
    sample = confident.take(np.arange(0, len(confident), 1 + len(confident) // MOST_PEPTIDES))
    names = [name for name in columns if name in sample.column_names]
    tried = pa.table({name: columns[name] for name in names}).cast(sample.select(names).schema)
    scores = _ion_scores(pa.concat_tables([tried, sample.select(names)]), measurer)
    is_hit = scores[: len(tried)] >= np.quantile(scores[len(tried) :], HIT_QUANTILE)
    return np.bincount(np.unique(np.c_[peptide, shift][is_hit], axis=0)[:, 1], minlength=len(shifts))


def _modifications_of(residue: str) -> tuple[list[str], Array]:
    """No modification, then Unimod's for the residue. Of those with one mass, the first entry names them."""
    names = [""]
    masses = [0.0]
    for site in specificities():
        is_new = np.abs(np.array(masses) - site.mass).min() > SAME_MODIFICATION
        if site.residue == residue and not site.terminus and site.classification != "AA substitution" and is_new:
            names.append(site.name)
            masses.append(site.mass)
    return names, np.array(masses)


def _fixed_shift(index: PeptideIndex, residue: str) -> float:
    return round(index.chemistry.fixed_mass[RESIDUE, ord(residue)] - RESIDUE_MASSES[residue], 6)


def _misfit(index: PeptideIndex, measurer: Measurer, confident: pa.Table, residue: str) -> Misfit | None:
    searched = _fixed_shift(index, residue)
    has_precursor = ~np.isnan(numbers(confident["precursor_mz"]))
    counted = confident.filter(has_precursor) if has_precursor.any() else confident
    holding = np.count_nonzero(numbers(pc.match_substring(counted["sequence"], residue)))
    picks, mass, share = _with_residue(index, confident, residue)
    expected = share * len(counted)
    is_modified = abs(searched) > SAME_MODIFICATION
    if expected < FEWEST_EXPECTED or holding > SCARCE * expected:
        return None
    finding = f"Only {holding} of {len(counted):,} clear matches hold a {residue}, where about {expected:.0f} could."
    if not measurer.is_dda:
        names, masses = _modifications_of(residue)
        hits = _hits_by_shift(index, measurer, confident, picks, mass, masses - searched)
        best = int(np.argmax(hits))
        as_searched = hits[np.abs(masses - searched) < SAME_MODIFICATION].sum()
        if hits[best] >= max(FEWEST_HITS, 2 * as_searched):
            fits = f"{names[best]} ({masses[best]:+.4f} Da)" if best else "no modification"
            remedy = (
                f"with {names[best]}@{residue} in --fixed-mods" if best else f"with none on {residue} in --fixed-mods"
            )
            return Misfit(residue, f"{finding} {hits[best]} more fit with {fits} there. Search again {remedy}.")
    if is_modified and holding <= ABSENT * expected:
        advice = f"Check that --fixed-mods names what the sample has on {residue}; --preset open can show it."
        return Misfit(residue, f"{finding} {advice}")
    return None


def find_misfits(index: PeptideIndex, measurer: Measurer, confident: pa.Table) -> list[Misfit]:
    """For each residue with a fixed modification, and for cysteine, which nearly always has one."""
    if index.settings.specificity == "none" or len(confident) < FEWEST_EXPECTED:  # no enzyme, no expected share
        return []
    residues = [residue for residue in RESIDUE_MASSES if residue == "C" or _fixed_shift(index, residue)]
    return [misfit for residue in residues if (misfit := _misfit(index, measurer, confident, residue))]
