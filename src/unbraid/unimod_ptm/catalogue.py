"""Everything that a modification can be called, with how likely each is before any evidence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.chemistry import modifications
from unbraid.chemistry.labile import SAME_FORMULA
from unbraid.chemistry.masses import RESIDUE_MASSES
from unbraid.chemistry.modifications import COMMON, Rule, parse_rules
from unbraid.chemistry.unimod import Specificity, neutral_losses, specificities
from unbraid.models.study_shifts import StudyShift
from unbraid.peptides.forms import RESIDUE, blocked_ends, sites_of
from unbraid.runtime.kernels import Array
from unbraid.settings import IndexSettings

# Judged, not fitted: only their ratios matter, and only between names that fit one mass and one spectrum.
OWN_PRIOR = 4.0
COMMON_PRIOR = 1.0
COMMON_ON_RARE_SITE = 0.3
SUBSTITUTION_PRIOR = 0.02
RARE_PRIOR = 0.004
LEFT_OUT = ("Isotopic label", "AA substitution", "Synth. pep. protect. gp.", "Non-standard residue")
THREE_LETTERS = {
    "A": "Ala", "C": "Cys", "D": "Asp", "E": "Glu", "F": "Phe", "G": "Gly", "H": "His", "K": "Lys", "L": "Xle",
    "M": "Met", "N": "Asn", "P": "Pro", "Q": "Gln", "R": "Arg", "S": "Ser", "T": "Thr", "V": "Val", "W": "Trp",
    "Y": "Tyr",
}  # fmt: skip
NATURAL = ("Post-translational", "Co-translational", "Artefact", "Multiple")


class Entry(NamedTuple):
    mass: float  # over the plain residue, in place of any fixed modification
    kind: int
    letter: int
    prior: float
    loss: float
    new_letter: int  # 0 unless this is a substitution
    name: str
    label: str
    unimod: int
    blocked_ends: tuple[bool, bool] = (False, False)  # it cannot be on the first, or on the last, residue


class Names(NamedTuple):
    """The entries that a shift can take, in rising mass."""

    mass: Array
    kind: Array
    letter: Array
    prior: Array
    loss: Array
    new_letter: Array
    blocked_ends: Array  # [entry, FIRST or LAST]


def _entries(rule: Rule, name: str, prior: float, losses: dict[tuple[int, str], float]) -> list[Entry]:
    kind, letters = sites_of(rule)
    names = (name, rule.label, rule.unimod)
    return [
        Entry(rule.mass, kind, code, prior, losses.get((rule.unimod, chr(code)), 0.0), 0, *names) for code in letters
    ]


def name_of(rule: Rule) -> str:
    return modifications.name_of(rule.unimod) if rule.unimod else f"{rule.mass:+.4f}"


def _prior(known: Specificity, is_common: bool) -> float:
    natural = not known.is_rare or known.classification in NATURAL or "glycosylation" in known.classification
    if not is_common:
        prior = RARE_PRIOR * (4 if natural else 1)
    elif known.is_rare:
        prior = COMMON_ON_RARE_SITE * (1 if natural else 0.1)
    else:
        prior = COMMON_PRIOR
    return prior * (0.1 if known.terminus.startswith("protein") else 1)


def _of_study(shift: StudyShift, entries: list[Entry]) -> list[Entry]:
    """A shift that recurs is as likely as a common one on the sites that it shows, under its likeliest name."""
    known = [entry for entry in entries if abs(entry.mass - shift.mass) < SAME_FORMULA and not entry.new_letter]
    best = max(known, key=lambda entry: (entry.prior, chr(entry.letter) in shift.residues), default=None)
    rule = Rule(shift.mass, best.unimod if best else 0, shift.residues, "")
    rules = [rule] * bool(shift.residues) + [replace(rule, residues="", terminus="n-term")] * shift.at_start
    if best and best.prior >= COMMON_ON_RARE_SITE:
        return []
    return [entry for own in rules for entry in _entries(own, name_of(rule), COMMON_PRIOR, {})] + _entries(
        replace(rule, residues=""), name_of(rule), RARE_PRIOR, {}
    )


def catalogue(search: IndexSettings, own_mods: str, study: Sequence[StudyShift] = ()) -> list[Entry]:
    """Unimod, substitutions, the loss of each fixed modification, the user's list and the study's, in rising mass."""
    losses = neutral_losses()
    common = {record for _, record, _ in COMMON}
    entries = [
        entry
        for rule in parse_rules(own_mods, "--own-mods")
        for entry in _entries(rule, name_of(rule), OWN_PRIOR, losses)
    ]
    for known in specificities():
        if (
            known.classification in LEFT_OUT
            or "ross-link" in known.classification
            or known.residue not in {"", *RESIDUE_MASSES}
        ):
            continue
        prior = _prior(known, known.record in common)
        entries += _entries(Rule(known.mass, known.record, known.residue, known.terminus), known.name, prior, losses)

    fixed = parse_rules(search.fixed_mods, "--fixed-mods")
    for rule in fixed:
        entries += [
            e._replace(mass=0.0, label="", unimod=0) for e in _entries(rule, f"No {name_of(rule)}", COMMON_PRIOR, {})
        ]
    on_residue = {letter: rule for rule in fixed if not rule.terminus for letter in rule.residues}
    for old, old_name in (THREE_LETTERS | {"I": "Xle"}).items():
        for new, new_name in THREE_LETTERS.items():
            extra, label = (on_residue[new].mass, on_residue[new].label) if new in on_residue else (0.0, "")
            if old_name != new_name:
                mass = RESIDUE_MASSES[new] + extra - RESIDUE_MASSES[old]
                entries.append(
                    Entry(
                        mass, RESIDUE, ord(old), SUBSTITUTION_PRIOR, 0.0, ord(new), f"{old_name}->{new_name}", label, 0
                    )
                )
    entries += [entry for shift in study if shift.is_sought for entry in _of_study(shift, entries)]
    return sorted(
        entry._replace(blocked_ends=blocked_ends(entry.mass, chr(entry.letter), search))
        if entry.kind == RESIDUE and not entry.new_letter
        else entry
        for entry in entries
    )


def as_arrays(entries: list[Entry]) -> Names:
    return Names(*(np.array([getattr(entry, name) for entry in entries]) for name in Names._fields))
