"""Groups that break before the backbone does, so that fragments weigh less than the precursor implies."""

import re
from functools import cache
from itertools import accumulate, product
from typing import NamedTuple

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.chemistry.modifications import name_of, parse_rules
from unbraid.chemistry.unimod import specificities
from unbraid.errors import InputError

# Monosaccharide residues, by their formulas.
HEXNAC = 203.079373  # C8H13NO5
HEX = 162.052824  # C6H10O5
FUCOSE = 146.057909  # C6H10O4
NEUAC = 291.095417  # C11H17NO8
NEUGC = 307.090331  # C11H17NO9
SUGARS = {"HexNAc": HEXNAC, "Hex": HEX, "Fuc": FUCOSE, "NeuAc": NEUAC, "NeuGc": NEUGC}
# In lower case. The letters are pGlyco's, and S is common for A.
SUGAR_NAMES = {name.lower(): name for name in SUGARS} | {
    "dhex": "Fuc", "neu5ac": "NeuAc", "neu5gc": "NeuGc", "n": "HexNAc", "h": "Hex", "f": "Fuc", "a": "NeuAc",
    "s": "NeuAc", "g": "NeuGc",
}  # fmt: skip
SUGAR = rf"({'|'.join(sorted(SUGAR_NAMES, key=len, reverse=True))}) ?(?:\((\d{{1,2}})\)|(\d{{1,2}})) ?"
# The m/z of oxonium ions. The last three of HexNAc are C6H10NO3, C7H8NO2 and C6H8NO2.
HEXNAC_IONS = (
    HEXNAC + PROTON,
    HEXNAC - WATER + PROTON,
    HEXNAC - 2 * WATER + PROTON,
    144.065520,
    138.054955,
    126.054955,
)
LACNAC_ION = HEXNAC + HEX + PROTON
ADENOSINE_IONS = (136.061772, 250.093466, 348.070361, 428.036692)  # adenine, adenosine less water, AMP and ADP
CORE = tuple(accumulate((0.0, HEXNAC, HEXNAC, HEX, HEX, HEX)))  # what the ions Y0 to Y5 of an N-glycan keep
MOST_MARKERS = 12
SAME_FORMULA = 2e-4  # Da; Unimod rounds its masses
LABILE_FORM = "Write NAME@SITES/KEPT/MARKERS, as in Sulfo@Y, Phospho@ST/-18.0106 or +541.0611@R/0/136.0618+348.0704"
GLYCAN_FORM = f"Write each as in HexNAc(4)Hex(5)NeuAc(2) or N4H5A2, of {', '.join(SUGARS)}, and join them by commas"


class LabileGroup(NamedTuple):
    name: str
    unimod: int  # 0 for none
    mass: float  # on the precursor
    residues: str
    kept: float = 0.0  # on a b or y ion
    markers: tuple[float, ...] = ()  # m/z of the pieces that show as ions of their own
    stubs: tuple[float, ...] = (0.0,)  # what it leaves on the unbroken peptide

    @property
    def loss(self) -> float:
        return self.mass - self.kept


def _oxonium_ions(counts: dict[str, int]) -> tuple[float, ...]:
    sialic = [SUGARS[name] + PROTON - lost for name in ("NeuAc", "NeuGc") if counts.get(name) for lost in (0, WATER)]
    return (*HEXNAC_IONS, *[LACNAC_ION] * bool(counts.get("Hex")), *sialic)


def _mass_of(counts: dict[str, int]) -> float:
    return round(sum(SUGARS[name] * count for name, count in counts.items()), 6)


def _o_glycan(name: str, unimod: int, **counts: int) -> LabileGroup:
    return LabileGroup(name, unimod, _mass_of(counts), "ST", markers=_oxonium_ions(counts))


# Names, records and masses are Unimod's.
COMMON_GROUPS = (
    LabileGroup("Sulfo", 40, 79.956815, "Y"),
    LabileGroup("Phospho", 21, 79.966331, "ST", -WATER, stubs=(-WATER,)),  # it leaves as phosphoric acid
    LabileGroup("ADP-Ribosyl", 213, 541.06111, "DEKRS", markers=ADENOSINE_IONS),
    _o_glycan("HexNAc", 43, HexNAc=1),
    _o_glycan("Hex(1)HexNAc(1)", 793, HexNAc=1, Hex=1),
    _o_glycan("Hex(1)HexNAc(1)NeuAc(1)", 149, HexNAc=1, Hex=1, NeuAc=1),
    _o_glycan("Hex(1)HexNAc(1)NeuAc(2)", 160, HexNAc=1, Hex=1, NeuAc=2),
)


def _own_group(text: str) -> LabileGroup:
    """A common group keeps what is known of it, unless the text says otherwise."""
    head, at, tail = text.rpartition("@")
    sites, *details = tail.split("/")
    rule, *_ = parse_rules(head + at + sites, "--labile-mods") or [None]
    if rule is None or rule.terminus or len(details) > 2:
        raise InputError("--labile-mods", f"'{text}' is not a group on residues", LABILE_FORM)
    name = name_of(rule.unimod) if rule.unimod else f"{rule.mass:+.4f}"
    unknown = LabileGroup(name, rule.unimod, rule.mass, "")
    group = next((known for known in COMMON_GROUPS if known.unimod == rule.unimod), unknown)
    try:
        kept = float(details[0]) if details and details[0].strip() else group.kept
        markers = tuple(map(float, details[1].replace("+", " ").split())) if details[1:] else group.markers
    except ValueError:
        raise InputError("--labile-mods", f"'{text}' has no number where one belongs", LABILE_FORM) from None
    if not -SUGARS["Hex"] < kept < rule.mass:
        raise InputError("--labile-mods", f"'{text}' loses no part of itself", "Give a kept mass below its own")
    if len(markers) > MOST_MARKERS or not all(0 < mz < 2000 for mz in markers):
        raise InputError("--labile-mods", f"the markers of '{text}' do not fit", f"Give up to {MOST_MARKERS} m/z")
    return group._replace(residues=rule.residues, kept=kept, markers=markers, stubs=(kept,))


def _parts(text: str) -> list[str]:
    return [
        part.strip()
        for part in re.split(r"[,;\r\n]", text.lstrip("\ufeff"))
        if part.strip().lower() not in ("", "none")
    ]


def parse_labile(text: str) -> tuple[LabileGroup, ...]:
    groups = (COMMON_GROUPS if part.lower() == "common" else [_own_group(part)] for part in _parts(text))
    return tuple(dict.fromkeys(group for some in groups for group in some))


def _common_compositions() -> list[dict[str, int]]:
    """Mammalian N-glycans, by the rules of their synthesis (Essentials of Glycobiology, 4th edition, chapter 9)."""
    mannose = [{"HexNAc": 2, "Hex": hexoses} for hexoses in range(3, 10)]
    hybrid = [
        {"HexNAc": 3, "Hex": hexoses, "Fuc": fucoses, "NeuAc": acids}
        for hexoses, fucoses, acids in product(range(3, 7), range(2), range(2))
        if hexoses > 3 or not acids
    ]
    # Each antenna may get a galactose, and each galactose a sialic acid.
    branched = [
        {"HexNAc": 2 + antennae, "Hex": 3 + galactoses, "Fuc": fucoses, "NeuAc": acids}
        for antennae, fucoses in product(range(2, 5), range(2))
        for galactoses in range(antennae + 1)
        for acids in range(galactoses + 1)
    ]
    return mannose + hybrid + branched


def _composition(text: str) -> dict[str, int]:
    """Byonic's lists have a mass after a percent sign."""
    written = text.partition("%")[0].strip().lower()
    if not re.fullmatch(f"(?:{SUGAR})+", written):
        raise InputError("--glycans", f"'{text}' is not a composition", GLYCAN_FORM)
    counts = dict.fromkeys(SUGARS, 0)
    for name, in_brackets, bare in re.findall(SUGAR, written):
        counts[SUGAR_NAMES[name]] += int(in_brackets or bare)
    if not counts["HexNAc"]:
        raise InputError("--glycans", f"'{text}' has no HexNAc, and so is no N-glycan", "Give it to --labile-mods")
    return counts


def parse_compositions(text: str) -> list[dict[str, int]]:
    lists = (_common_compositions() if part.lower() == "common" else [_composition(part)] for part in _parts(text))
    return [counts for some in lists for counts in some]


@cache
def _n_glycan_records() -> list[tuple[float, int]]:
    return sorted({(known.mass, known.record) for known in specificities() if "N-linked" in known.classification})


def n_glycans(text: str) -> tuple[LabileGroup, ...]:
    """Of compositions with one formula, such as NeuAc with Hex and NeuGc with Fuc, the first stands for all."""
    groups: list[LabileGroup] = []
    for counts in parse_compositions(text):
        mass = _mass_of(counts)
        if any(abs(mass - known.mass) < SAME_FORMULA for known in groups):
            continue
        name = "".join(f"{sugar}({count})" for sugar, count in counts.items() if count)
        record = next((record for known, record in _n_glycan_records() if abs(known - mass) < SAME_FORMULA), 0)
        stubs = tuple(stub for stub in CORE if stub < mass - SAME_FORMULA)
        groups.append(
            LabileGroup(
                name_of(record) if record else name, record, mass, "N", markers=_oxonium_ions(counts), stubs=stubs
            )
        )
    return tuple(groups)
