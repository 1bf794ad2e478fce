"""The enzyme, modifications and labels that an SDRF declares, as settings."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from unbraid.chemistry.enzymes import canonical_name, parse_enzyme
from unbraid.chemistry.labels import CHANNEL_NAMES, parse_labels
from unbraid.chemistry.modifications import find_record, is_label, parse_rules
from unbraid.chemistry.unimod import specificities
from unbraid.errors import InputError
from unbraid.formats.design.sdrf import LABEL, SdrfRow, channel_of, sdrf_rows
from unbraid.formats.design.sheet_text import sheet_text

# A value, or why it cannot be told. That only stops an analysis in which no flag takes its place.
Declared = dict[str, str | InputError]

AGENT = "comment[cleavage agent details]"
MODIFICATION = "comment[modification parameters]"
UNSPECIFIC = "unspecific cleavage"
# Cleavage agents by their PSI-MS accession.
AGENTS = {
    "1001251": "trypsin", "1001313": "trypsin/p", "1001309": "lys-c", "1001310": "lys-c/p", "1003093": "lys-n",
    "1001303": "arg-c", "1001304": "asp-n", "1001305": "asp-n/de", "1001306": "chymotrypsin", "1001307": "cnbr",
    "1001311": "pepsin-a", "1001312": "trypsin,chymotrypsin", "1001314": "glu-c", "1001315": "glu-c/e",
    "1001917": "glu-c/e", "1002708": "lysarginase", "1001915": "[AILV]|{P}", "1003434": "[ASTV]|[X]",
    "1001918": "[W]|[X]", "1001308": "[D]|[X],[X]|[D]", "1003983": "[N]|[G]", "1001956": UNSPECIFIC,
    "1001091": UNSPECIFIC,
}  # fmt: skip
LIGHT_DIMETHYL = 36  # its Unimod record; it is a label only where the SDRF says so


def _keys(cell: str) -> dict[str, str]:
    """NT=Oxidation;TA=M as a dictionary. A cell without keys is a name."""
    pairs = (part.partition("=") for part in " ".join(cell.split()).split(";") if part.strip())
    return {(key.strip().upper() if sign else "NT"): (value if sign else key).strip(' "') for key, sign, value in pairs}


def _agent(cell: str) -> str:
    keys = _keys(cell)
    name = keys.get("NT", "")
    by_accession = AGENTS.get(re.sub(r"(?i)^MS[:_] ?", "", keys.get("AC", "")))
    if re.fullmatch(r"(?i)(un|non-?)specific( cleavage)?|no ?enzyme", name):
        return UNSPECIFIC
    # Names are right more often than accessions, but only the accession tells which Glu-C is meant.
    named = canonical_name(name)
    if by_accession == "glu-c/e" and named == "glu-c":
        return by_accession
    for rule in filter(None, (keys.get("CS"), named, by_accession)):
        try:
            if rule == UNSPECIFIC or parse_enzyme(rule):
                return rule
        except InputError:
            continue
    raise ValueError(f"the cleavage agent '{cell}' is not known")


def _enzyme(row: SdrfRow) -> str:
    agents = sorted({_agent(cell) for cell in row.values(AGENT)})
    return UNSPECIFIC if UNSPECIFIC in agents else ",".join(agents)


def _sites(keys: dict[str, str], record: int) -> str:
    places = f"{keys.get('PP', '')} {keys.get('TA', '')}".lower()
    end = re.search(r"\b([nc])[- ]?term", places)
    terminus = f"{'protein-' * ('protein' in places)}{end[1]}-term" if end else ""
    targets = re.sub(r"(?i)(any |protein )?\b[nc][- ]?term\w*|not available|not applicable", "", keys.get("TA", ""))
    residues = re.sub(r"""[\s,|/\[\]'"]|X""", "", targets.upper())
    if not (terminus or residues):
        sites = (site for site in specificities() if site.record == record and not site.is_rare)
        usual = {(site.terminus, site.residue) for site in sites}
        if len(usual) != 1:
            raise ValueError("it does not say which residues carry it (TA)")
        terminus, residues = usual.pop()
    return ":".join(filter(None, (terminus, residues)))


def _modification(cell: str, labelled: bool) -> tuple[str, str]:
    """Its kind (fixed, variable, label, or annotated for one that is not searched), and NAME@SITES."""
    keys = _keys(cell)
    kind = keys.get("MT", "variable").lower()
    if kind == "annotated":
        return kind, ""
    record = next(filter(None, (find_record(keys[key]) for key in ("AC", "NT") if keys.get(key))), None)
    try:
        if not (record or keys.get("MM")):
            raise ValueError("it is not in Unimod, and has no mass (MM)")
        name, number = (record.name, record.number) if record else (keys["MM"].replace(",", "."), 0)
        text = f"{name}@{_sites(keys, number)}"
        (rule,) = parse_rules(text, MODIFICATION)
    except (ValueError, InputError) as error:
        cause = error.cause if isinstance(error, InputError) else error
        raise ValueError(f"the modification '{cell}' cannot be used, as {cause}") from None
    if labelled and number and (is_label(number) or number == LIGHT_DIMETHYL):
        return "label", text
    # Only some peptides have a protein's terminus, so a modification there is searched as a variable one.
    return "fixed" if kind == "fixed" and not rule.terminus.startswith("protein") else "variable", text


def _modifications(path: Path, row: SdrfRow, wanted: str) -> str:
    cells = row.values(MODIFICATION)
    # The other kind is not read, so that a flag for one kind gets round a fault in it.
    unread = {"fixed": "variable", "variable": "fixed"}.get(wanted)
    cells = [cell for cell in cells if _keys(cell).get("MT", "variable").lower() != unread or "protein" in cell.lower()]
    found = (_modification(cell, bool(channel_of(path, row).name)) for cell in cells)
    texts = dict.fromkeys(text for kind, text in found if kind == wanted)
    return (",".join(texts) or "none") if row.values(MODIFICATION) else ""


def _channels(path: Path, rows: list[SdrfRow], labelling: str) -> str:
    """The name of the usual scheme, unless the rows' modifications tell of other labels."""
    declared: dict[str, str] = {}
    for row in rows:
        with suppress(ValueError):  # that modification is named when the others are read
            declared[channel_of(path, row).name] = _modifications(path, row, "label") or "none"
    scheme = "silac3" if labelling == "silac" and "M" in declared else labelling
    if labelling == "silac":
        declared["L"] = "none"  # light rows often repeat the heavy ones' modifications
    own = "; ".join(f"{name}={declared[name]}" for name in CHANNEL_NAMES if name in declared)
    try:
        usual = parse_labels(scheme)
        channels = parse_labels(own)
    except InputError:  # they do not tell the channels apart
        return scheme
    agrees = all(not rules or set(rules) == set(usual[name]) for name, rules in channels.items())
    return scheme if agrees else own


def _shared(path: Path, rows: list[SdrfRow], name: str, read: Callable[[SdrfRow], str]) -> str | InputError:
    """What all rows that say anything agree on. Variable modifications need not agree, and are pooled."""
    flag = "--" + name.replace("_", "-")
    values = dict[frozenset[str], tuple[int, str]]()
    for row in rows:
        try:
            if value := read(row):
                values.setdefault(frozenset(value.split(",")), (row.number, value))
        except ValueError as error:
            return InputError(path, f"row {row.number}: {error}", f"Correct it, or give {flag}")
    found = list(values.values())
    if name == "variable_mods" and found:
        pooled = dict.fromkeys(text for _, value in found for text in value.split(",") if text != "none")
        return ",".join(pooled) or "none"
    if len(found) > 1:
        cause = "row {} declares {} for {flag}, and row {} {}".format(*found[0], *found[1], flag=flag)
        return InputError(path, cause, f"Analyse those runs apart, or give {flag} for all")
    return found[0][1] if found else ""


def declared_settings(path: Path) -> Declared:
    """Empty for a samplesheet that is no SDRF, or that declares nothing."""
    rows = sdrf_rows(sheet_text(path)) or []
    readers: dict[str, Callable[[SdrfRow], str]] = {
        "enzyme": _enzyme,
        "fixed_mods": lambda row: _modifications(path, row, "fixed"),
        "variable_mods": lambda row: _modifications(path, row, "variable"),
        "labels": lambda row: channel_of(path, row).labelling if row.first(LABEL) else "",
    }
    declared = {name: value for name, read in readers.items() if (value := _shared(path, rows, name, read))}
    if isinstance(labelling := declared.get("labels"), str) and labelling != "none":
        declared["labels"] = _channels(path, rows, labelling)
    if declared.get("enzyme") == UNSPECIFIC:
        del declared["enzyme"]
        declared["specificity"] = "none"
    return declared
