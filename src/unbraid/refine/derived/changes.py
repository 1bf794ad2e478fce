"""What can make a derived form of a peptide, and the false masses of their decoys.

A derived form has most of its parent's ions, and so would any wrong form on the same peak. A reversed decoy has none,
and cannot show that error. So the decoy of a form is the same form with a false mass where it differs from its parent:

    parent    A D E F G H K
    form      A D E F[+16] G H K     b2, b3, y1, y2 and y3 are the parent's
    decoy     A D E F[+39] G H K     and so are they here

A labile form can also be wrong in its peptide alone, as any of that mass has the same marker and Y ions. So it has a
second decoy, with the right group on a reversed peptide that holds the false mass.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.enzymes import parse_enzyme, specific_residues
from unbraid.chemistry.labile import SAME_FORMULA, LabileGroup, n_glycans, parse_labile
from unbraid.chemistry.masses import AMMONIA, ISOTOPE_SPACING, RESIDUE_MASSES, WATER
from unbraid.chemistry.modifications import (
    ADDUCTS,
    COMMON_OFFSETS,
    USUAL_MODS,
    common_offsets,
    parse_offsets,
    parse_rules,
)
from unbraid.chemistry.unimod import specificities
from unbraid.evidence.relatives import PRECURSOR_ISOTOPES
from unbraid.models.study_shifts import StudyShift
from unbraid.peptides.columns import VARIANT
from unbraid.peptides.forms import N_TERM, RESIDUE
from unbraid.peptides.index import PeptideIndex
from unbraid.runtime.kernels import Array
from unbraid.settings import DERIVED_KINDS, RefineSettings, derived_kinds
from unbraid.tables.parquet import Metadata

RAGGED, SHIFT, SUBSTITUTION, LABILE, GLYCAN = range(len(DERIVED_KINDS))
CLASSES = ("semi-specific", "derived shift", VARIANT, "labile", "glycan")
# A residue's token is its role times CODES, plus its letter or SEQUON.
FIRST, INNER, LAST = range(3)
SEQUON = ord("n")  # an asparagine in N-X-S or N-X-T
CODES = 128
ANY = "".join(RESIDUE_MASSES)
# Minus the log of how often a peptide has such a form, on a scale where a likely one has 1. Judged, and not fitted.
LIKELY_COST = 1.0
UNLIKELY_COST = 2.5
RARE_COST = 4.0
FALSE_MASSES = 8  # for each change, among which its forms are dealt out
# A false mass is that of exchanging one of these residues, which make up four fifths of proteins, for another. A form
# then weighs what real peptides do, and meets their precursors and their ions by chance as often as its target.
FREQUENT = "ADEFGKLNPQRSTV"
FALSE_RANGE = 4.0, 60.0  # Da: clear of isotopes, and mostly in the same window or the next
CLEAR_OF_REAL = 0.012  # Da
NEAR_ISOTOPE = 0.06  # Da; a time-of-flight analyser hardly parts two peptides that differ less


class Change(NamedTuple):
    kind: int
    cost: float
    shift: float = 0.0  # on one residue, as fragments have it
    residues: str = ANY
    at_start: bool = False  # on the N-terminus; for a ragged form, that end is the new one
    cuts: range = range(0)  # residues that a ragged form lacks; under 0 for those that it has more
    is_likely: bool = False  # it is sought in the raw points, and not only at precursor features
    in_source: bool = False  # it peaks with its parent
    seconds: float = 0.0  # from its parent, if the study has shown that
    new_letter: int = 0
    group: LabileGroup | None = None

    @property
    def lost(self) -> float:
        """What only the precursor has."""
        return self.group.loss if self.group else 0.0

    @property
    def to_isotope(self) -> float:
        """The mass from this form to an isotope peak of its parent that may hide it, or 0."""
        neutrons = round(self.shift)
        gap = neutrons * ISOTOPE_SPACING - self.shift
        return gap if 1 <= neutrons <= PRECURSOR_ISOTOPES and abs(gap) < NEAR_ISOTOPE else 0.0

    @property
    def is_hidden(self) -> bool:
        """Whether its parent's own isotopes, or the water and ammonia that its ions lose, look like it."""
        is_loss = min(abs(self.shift + WATER), abs(self.shift + AMMONIA)) < CLEAR_OF_REAL and not self.group
        return is_loss or self.to_isotope != 0


def _ragged(longest: int) -> Iterator[Change]:
    """Exopeptidases take few residues, so those forms are learned apart."""
    for at_start in (True, False):
        for cuts in (range(1, 2), range(2, 4), range(4, longest)):
            yield Change(RAGGED, LIKELY_COST, at_start=at_start, cuts=cuts, is_likely=True)
        yield Change(RAGGED, UNLIKELY_COST, at_start=at_start, cuts=range(-longest, 0))
    yield Change(RAGGED, LIKELY_COST, at_start=True, cuts=range(1, longest), is_likely=True, in_source=True)


def _unimod_sites(masses: Sequence[float]) -> set[tuple[float, str, bool]]:
    """Each is a mass, a residue or any, and whether it is on the N-terminus."""
    return {
        (mass, site.residue or ANY, bool(site.terminus))
        for site in specificities()
        for mass in masses
        if abs(site.mass - mass) < SAME_FORMULA
        and site.terminus in ("", "n-term")
        and site.classification != "AA substitution"
    }


def _shifts(search: Metadata, study: Sequence[StudyShift], named: bool) -> Iterator[Change]:
    """A shift that the search has `named` is likely on all of Unimod's sites, or on any if it is not in Unimod."""
    listed = list(parse_offsets(search["offsets"])) if search["search"] == "offset" else None
    masses = listed or common_offsets(search["min_shift"], search["max_shift"])
    sites = _unimod_sites(masses)
    sites |= {(mass, ANY, False) for mass in set(masses) - {site[0] for site in sites} - set(COMMON_OFFSETS)}
    likely = {
        (rule.mass, residues, bool(rule.terminus))
        for rule in parse_rules(USUAL_MODS, "the usual modifications")
        for residues in rule.residues or [ANY]
    }
    likely |= {site for site in sites if named or site[0] in ADDUCTS}
    seconds = {}
    for own in (own for own in study if own.is_sought):
        shown = {(own.mass, residue, False) for residue in own.residues}
        shown |= {(own.mass, ANY, True)} if own.at_start else set()
        shown = shown or {site for site in sites if site[0] == own.mass} or {(own.mass, ANY, False)}
        sites |= shown
        likely |= shown
        seconds[own.mass] = own.seconds
    for site in sorted(sites):
        mass, residues, at_start = site
        cost = LIKELY_COST if site in likely else UNLIKELY_COST
        change = Change(SHIFT, cost, mass, residues, at_start, is_likely=site in likely, in_source=mass in ADDUCTS)
        yield change._replace(seconds=seconds.get(mass, 0.0) * (not change.in_source))


def _substitutions(index: PeptideIndex) -> Iterator[Change]:
    mass = index.chemistry.fixed_mass[RESIDUE]
    for old, new in permutations(ANY.replace("I", ""), 2):
        if set(old + new) <= set("ACDEFGHKLMNPQRSTVWY"):
            residues = "IL" if old == "L" else old
            yield Change(SUBSTITUTION, RARE_COST, mass[ord(new)] - mass[ord(old)], residues, new_letter=ord(new))


def _is_lone_twin(change: Change, substitutions: Sequence[Change]) -> bool:
    """Whether a shift that the study does not show has the formula of a substitution, as formyl on T has of T to E.

    A modification would have come on many peptides, and a variant comes alone.
    """
    twins = (own for own in substitutions if abs(own.shift - change.shift) < SAME_FORMULA)
    return change.kind == SHIFT and not change.is_likely and any(change.residues in own.residues for own in twins)


def _is_searched(change: Change, index: PeptideIndex) -> bool:
    """Whether the database has such forms already, as variable modifications."""
    chemistry = index.chemistry
    deltas = chemistry.delta[chemistry.needs == 0, N_TERM if change.at_start else RESIDUE]
    return bool((np.abs(deltas[:, list(change.residues.encode())] - change.shift) < SAME_FORMULA).any(axis=0).all())


def wanted_kinds(settings: RefineSettings, search: Metadata, index: PeptideIndex) -> set[str]:
    kinds = derived_kinds(settings.derived_forms)
    if "auto" in kinds:
        kinds |= {"ragged"} if index.settings.specificity == "semi" else set()
        kinds |= {"open": {"shifts", "substitutions", "labile"}, "offset": {"shifts"}}.get(search["search"], set())
        own = {"labile": settings.labile_mods, "glycans": settings.glycans}
        kinds |= {kind for kind, text in own.items() if text.strip().lower() not in ("common", "none")}
    return kinds - {"auto"} - ({"ragged"} if index.settings.specificity == "none" else set())


@dataclass(frozen=True)
class Changes:
    index: PeptideIndex
    each: list[Change]

    @staticmethod
    def of(
        kinds: set[str], index: PeptideIndex, settings: RefineSettings, search: Metadata, study: Sequence[StudyShift]
    ) -> "Changes":
        changes: list[Change] = []
        if "ragged" in kinds:
            changes += _ragged(index.settings.max_length)
        if "shifts" in kinds:
            named = search["search"] == "offset" and "common" not in search["offsets"].lower()
            changes += (own for own in _shifts(search, study, named) if not _is_searched(own, index))
        if "substitutions" in kinds:
            substitutions = [own for own in _substitutions(index) if not _is_searched(own, index)]
            changes = [own for own in changes if not _is_lone_twin(own, substitutions)] + substitutions
        for group in parse_labile(settings.labile_mods) if "labile" in kinds else ():
            changes.append(Change(LABILE, UNLIKELY_COST, group.kept, group.residues, is_likely=True, group=group))
        for group in n_glycans(settings.glycans) if "glycans" in kinds else ():
            changes.append(Change(GLYCAN, UNLIKELY_COST, residues=chr(SEQUON), group=group))
        return Changes(index, changes)

    def column(self, name: str) -> Array:
        return np.array([getattr(own, name) for own in self.each])

    @cached_property
    def allowed(self) -> Array:
        """By change and token. A fixed modification takes a site, and the residue that the enzyme cut after stays."""
        index = self.index
        allowed = np.zeros((len(self.each), 3, CODES), bool)
        for own, change in zip(allowed, self.each, strict=True):
            if change.kind != RAGGED:
                own[: INNER if change.at_start else None, list(change.residues.encode())] = True
            if change.kind != SUBSTITUTION:
                own[:, index.chemistry.fixed_label[N_TERM if change.at_start else RESIDUE] > 0] = False
        allowed[:, :, SEQUON] |= allowed[:, :, ord("N")]
        if index.settings.specificity != "none":
            allowed[:, LAST, list(specific_residues(parse_enzyme(index.settings.enzyme))[0].encode())] = False
        return allowed.reshape(len(self.each), -1)

    def _clearest(self, mass: float, options: Array, real: Array, seed: int) -> Array:
        """FALSE_MASSES of the options, chosen at random among those that give no `real` change."""
        gaps = np.abs(mass + options[:, None] - real).min(axis=1).clip(0, CLEAR_OF_REAL)
        gaps = gaps * (np.abs(options) > FALSE_RANGE[0])
        is_clear = gaps >= min(gaps.max(), CLEAR_OF_REAL)
        return np.resize(np.random.default_rng(seed).permutation(options[is_clear]), FALSE_MASSES)

    @cached_property
    def _common_masses(self) -> Array:
        masses = self.column("shift") + self.column("lost")
        common = np.r_[0, COMMON_OFFSETS, masses[self.column("is_likely") | (self.column("lost") > 0)]]
        return (common[:, None] + ISOTOPE_SPACING * np.arange(-1, 3)).ravel()

    @cached_property
    def false_masses(self) -> Array:
        """By change. None gives the mass of a substitution, of a residue, or of a common shift or its isotope.

        A form beside an isotope of its parent, as a deamidated one is, has its decoy as far on the other side.
        """
        residues, frequent = (np.array([RESIDUE_MASSES[letter] for letter in own]) for own in (ANY, FREQUENT))
        options = (frequent[:, None] - frequent).ravel()
        options = options[np.abs(options) < FALSE_RANGE[1]]
        real = np.r_[self._common_masses, (residues[:, None] - residues).ravel(), residues, -residues]
        masses = self.column("shift") + self.column("lost")
        false_masses = np.array([self._clearest(mass, options, real, number) for number, mass in enumerate(masses)])
        to_isotope = self.column("to_isotope")[:, None]
        return np.where(to_isotope != 0, 2 * to_isotope, false_masses)

    @cached_property
    def false_ends(self) -> Array:
        """By the letter at the new end of a ragged form, which its decoy has exchanged."""
        frequent = np.array([RESIDUE_MASSES[letter] for letter in FREQUENT])
        own = self.index.chemistry.fixed_mass[RESIDUE]
        return np.array([self._clearest(0, frequent - own[code], self._common_masses, code) for code in range(CODES)])
