"""Modification rules as users write them: NAME@SITES."""

import difflib
import re
from dataclasses import dataclass
from functools import cache

from unbraid.chemistry.masses import RESIDUE_MASSES
from unbraid.chemistry.unimod import Record, records, records_by_name, specificities
from unbraid.errors import InputError

# Name, record number and monoisotopic mass, as Unimod (www.unimod.org) gives them.
COMMON = (
    ("Acetyl", 1, 42.010565), ("Amidated", 2, -0.984016), ("Biotin", 3, 226.077598),
    ("Carbamidomethyl", 4, 57.021464), ("Carbamyl", 5, 43.005814), ("Carboxymethyl", 6, 58.005479),
    ("Deamidated", 7, 0.984016), ("Phospho", 21, 79.966331), ("Propionamide", 24, 71.037114),
    ("Glu->pyro-Glu", 27, -18.010565), ("Gln->pyro-Glu", 28, -17.026549), ("Methyl", 34, 14.01565),
    ("Oxidation", 35, 15.994915), ("Dimethyl", 36, 28.0313), ("Trimethyl", 37, 42.04695),
    ("Methylthio", 39, 45.987721), ("Sulfo", 40, 79.956815), ("Hex", 41, 162.052824), ("HexNAc", 43, 203.079373),
    ("Propionyl", 58, 56.026215), ("Succinyl", 64, 100.016044), ("Nethylmaleimide", 108, 125.047679),
    ("GG", 121, 114.042927), ("Formyl", 122, 27.994915), ("Label:13C(6)", 188, 6.020129),
    ("Label:13C(6)15N(2)", 259, 8.014199), ("Label:13C(6)15N(4)", 267, 10.008269),
    ("Cysteinyl", 312, 119.004099), ("Nitro", 354, 44.985078), ("Dioxidation", 425, 31.989829),
    ("Label:2H(4)", 481, 4.025107), ("Dimethyl:2H(4)", 199, 32.056407), ("Dimethyl:2H(6)13C(2)", 330, 36.07567),
    ("mTRAQ:13C(3)15N(1)", 889, 144.102063), ("mTRAQ:13C(6)15N(2)", 1302, 148.109162),
    ("TMT6plex", 737, 229.162932), ("mTRAQ", 888, 140.094963), ("TMTpro", 2016, 304.207146),
)  # fmt: skip
ADDUCTS = (21.981943, 37.955882, 52.911464)  # Unimod's sodium, potassium and iron(III), in place of protons
ADDUCT_NAME = "Cation:"  # how Unimod's names of all such begin
# Those that a sample has without being labelled; then the loss of carbamidomethyl, and triple oxygen.
COMMON_OFFSETS = (
    *(mass for name, _, mass in COMMON if not name.startswith(("Label", "Dimethyl:", "TMT", "mTRAQ"))),
    *ADDUCTS,
    *(-57.021464, 47.984744),
)
# What a sample has most often without anyone asking for it, on the sites where Unimod calls it common.
USUAL_MODS = (
    "Oxidation@MW,Dioxidation@MW,Deamidated@NQ,Acetyl@K,Acetyl@n-term,Carbamyl@K,Carbamyl@n-term,Formyl@KST,"
    "Methyl@EKR,Dimethyl@KR,Trimethyl@K,Phospho@STY,Sulfo@Y,Gln->pyro-Glu@n-term:Q,Glu->pyro-Glu@n-term:E,+21.981943@DE"
)
LABEL_NAME = r"^(Label:|TMT|shTMT|iTRAQ|mTRAQ|DiLeu)|:(2H|13C|15N|18O)"
# Trypsin and Lys-C need a free, charged side chain. Acyl groups and remnants of ubiquitin take it away, as citrulline
# does on arginine; they still cut some methylated and hydroxylated lysines, which weigh under 40 Da more.
LIGHTEST_BLOCKING = 40.0
CITRULLINE = 0.984016
ACYLATIONS = (1, 58, 64, 136, 535)  # acetyl, propionyl, succinyl, benzoyl, LRGG: Unimod files these under other classes
SAME_RECORD = 0.005  # Da; a mass that is written with two decimals is this near
ISOTOPE_LABELS = 1.5, 11.5  # Da; no chemical group that a residue takes up weighs between these
TERMINI = ("n-term", "c-term", "protein-n-term", "protein-c-term")
FORM = "Write NAME@SITES, as in Oxidation@M, Phospho@STY, Acetyl@protein-n-term or +14.0157@K"


@dataclass(frozen=True)
class Rule:
    """A mass on any of `residues`, or on a terminus (of peptides that end in one of `residues`, if any are given)."""

    mass: float
    unimod: int  # the record; 0 for a bare mass
    residues: str
    terminus: str

    @property
    def is_inside(self) -> bool:
        """Whether it is heavy isotopes in the residue itself, which no modification takes the place of."""
        return not self.terminus and ISOTOPE_LABELS[0] < self.mass < ISOTOPE_LABELS[1]

    @property
    def label(self) -> str:
        return f"(UniMod:{self.unimod})" if self.unimod else f"[{self.mass:+.4f}]"


def find_record(name: str) -> Record | None:
    """By any name that Unimod gives it, or as UniMod:35. Unimod itself is only opened for an uncommon one."""
    name = " ".join(name.lower().split())
    numbered = re.fullmatch(r"(?:unimod|u) ?[:_] ?([0-9]{1,9})", name)
    number = int(numbered[1]) if numbered else None
    for known, record, mass in COMMON:
        if name == known.lower() or number == record:
            return Record(record, known, mass)
    return records_by_name().get(name) if number is None else records().get(number)


def name_of(record: int) -> str:
    """Unimod's name for a record number; UniMod:N for a record that is newer than the copy at hand."""
    found = find_record(f"UniMod:{record}")
    return found.name if found else f"UniMod:{record}"


def is_label(record: int) -> bool:
    """Whether a record is a stable-isotope label or a tag, and so says nothing about the protein."""
    name = name_of(record)
    return bool(re.search(LABEL_NAME, name)) and "+" not in name  # Label:13C(6)+GG is a site all the same


@cache
def _blocking_masses(residue: str) -> tuple[float, ...]:
    if residue != "K":
        return (CITRULLINE,) if residue == "R" else ()
    return tuple(
        known.mass
        for known in specificities()
        if known.residue == "K" and known.mass > LIGHTEST_BLOCKING
        if known.classification in ("Post-translational", "Other") or known.record in ACYLATIONS
    )


def blocks_cleavage(mass: float, residue: str) -> bool:
    """Whether a protein that carries this mass on this residue is no longer cut there.

    Labels and artefacts do not count, as they may come after the digest.
    """
    return any(abs(mass - blocking) < SAME_RECORD for blocking in _blocking_masses(residue))


def _mass_and_record(name: str, source: str) -> tuple[float, int]:
    if re.fullmatch(r"[+-]?\d{1,4}(\.\d+)?", name):
        return float(name), 0
    if found := find_record(name):
        return found.mass, found.number
    close = difflib.get_close_matches(name.capitalize(), [known for known, _, _ in COMMON], 1)
    close = close or difflib.get_close_matches(name, [known.name for known in records().values()], 1, 0.8)
    hint = f"Did you mean {close[0]}? Otherwise give" if close else "Give"
    remedy = f"{hint} its name or number in Unimod, or its mass, as in UniMod:34@K or +14.0157@K"
    raise InputError(source, f"the modification '{name}' is not known", remedy)


def _parse_rule(text: str, source: str) -> Rule:
    name, at, sites = (part.strip() for part in text.rpartition("@"))
    if not (name and at and sites):
        raise InputError(source, f"'{text}' is not a modification", FORM)
    terminus, _, residues = sites.partition(":")
    if terminus.lower() not in TERMINI:
        terminus = ""
        residues = sites
    if not set(residues.upper()) <= RESIDUE_MASSES.keys():
        raise InputError(source, f"'{sites}' names neither residues nor a terminus", FORM)
    mass, record = _mass_and_record(name, source)
    residues = "".join(sorted(set(residues.upper())))
    if any(RESIDUE_MASSES[residue] + mass <= 0 for residue in residues or "G"):
        raise InputError(source, f"'{text}' takes away more than a residue weighs", "Correct the mass")
    return Rule(mass, record, residues, terminus.lower())


def parse_rules(text: str, source: str) -> tuple[Rule, ...]:
    """The distinct rules in a comma-separated list. `source` names the setting in an error."""
    if text.strip().lower() == "none":
        return ()
    return tuple(dict.fromkeys(_parse_rule(part.strip(), source) for part in re.split("[,;]", text) if part.strip()))


def common_offsets(low: float, high: float) -> list[float]:
    return [mass for mass in COMMON_OFFSETS if low <= mass <= high]


def parse_offsets(text: str) -> tuple[float, ...]:
    """The distinct masses, in rising order, of a comma-separated list of masses, names, and the word common."""
    masses: list[float] = []
    for name in filter(None, map(str.strip, re.split("[,;]", text))):
        masses += COMMON_OFFSETS if name.lower() == "common" else [_mass_and_record(name, "--offsets")[0]]
    if not any(masses):
        raise InputError("--offsets", "it lists no shift", "Give masses or names, as in 79.9663,Acetyl")
    return tuple(sorted(set(masses) - {0.0}))
