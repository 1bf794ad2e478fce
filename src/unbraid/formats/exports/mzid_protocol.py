"""How a run was searched, as mzIdentML says it. What the run's summary does not tell is left out."""

from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

from unbraid.chemistry.enzymes import Cleavage, parse_enzyme
from unbraid.chemistry.labels import NO_LABELS, parse_labels
from unbraid.chemistry.modifications import Rule, parse_rules
from unbraid.formats.exports.mzid_terms import DALTONS, PPM, modification_term, term

ENZYME_TERMS = {
    "trypsin": (1001251, "Trypsin"), "trypsin/p": (1001313, "Trypsin/P"), "lys-c": (1001309, "Lys-C"),
    "lys-c/p": (1001310, "Lys-C/P"), "lys-n": (1003093, "Lys-N"), "arg-c": (1001303, "Arg-C"),
    "asp-n": (1001304, "Asp-N"), "asp-n/de": (1001305, "Asp-N_ambic"), "glu-c": (1001314, "V8-DE"),
    "glu-c/e": (1001315, "V8-E"), "chymotrypsin": (1001306, "Chymotrypsin"), "lysarginase": (1002708, "LysargiNase"),
    "pepsin-a": (1001311, "PepsinA"), "cnbr": (1001307, "CNBr"),
}  # fmt: skip
TERMINUS_TERMS = {
    "n-term": (1001189, "modification specificity peptide N-term"),
    "c-term": (1001190, "modification specificity peptide C-term"),
    "protein-n-term": (1002057, "modification specificity protein N-term"),
    "protein-c-term": (1002058, "modification specificity protein C-term"),
}
Search = Mapping[str, Any]


def _modification(rule: Rule, is_fixed: bool) -> str:
    terminus = f"<SpecificityRules>{term(*TERMINUS_TERMS[rule.terminus])}</SpecificityRules>" if rule.terminus else ""
    return (
        f'<SearchModification fixedMod="{str(is_fixed).lower()}" massDelta="{rule.mass:.6f}" '
        f'residues="{" ".join(rule.residues) or "."}">{terminus}{modification_term(rule.unimod)}</SearchModification>\n'
    )


def _modifications(search: Search) -> str:
    """A label is variable, as only some of a run's peptides have it."""
    fixed, variable = (parse_rules(search.get(name, "none"), name) for name in ("fixed_mods", "variable_mods"))
    labels = [rule for rules in parse_labels(search.get("labels", NO_LABELS)).values() for rule in rules]
    lines = [_modification(rule, True) for rule in fixed]
    lines += [_modification(rule, False) for rule in dict.fromkeys([*variable, *labels])]
    return f"<ModificationParams>\n{''.join(lines)}</ModificationParams>\n" if lines else ""


def _cleavage(cleavage: Cleavage) -> str:
    known = (term(*own) for name, own in ENZYME_TERMS.items() if parse_enzyme(name) == (cleavage,))
    name = next(known, '<userParam name="custom cleavage rule"/>')
    rule = escape(f"(?<=[{cleavage.left}])(?=[{cleavage.right}])")
    return f"<SiteRegexp>{rule}</SiteRegexp><EnzymeName>{name}</EnzymeName>"


def _enzymes(search: Search) -> str:
    if "enzyme" not in search:
        return ""
    cleavages = parse_enzyme(search["enzyme"])
    if search.get("specificity") == "none" or not cleavages:
        name = term(1001956, "unspecific cleavage") if cleavages else term(1001955, "no cleavage")
        return f'<Enzymes><Enzyme id="enzyme0"><EnzymeName>{name}</EnzymeName></Enzyme></Enzymes>\n'
    facts = f'semiSpecific="{str(search.get("specificity") == "semi").lower()}"'
    if "missed_cleavages" in search:
        facts += f' missedCleavages="{search["missed_cleavages"]}"'
    lines = (f'<Enzyme id="enzyme{at}" {facts}>{_cleavage(own)}</Enzyme>\n' for at, own in enumerate(cleavages))
    return f'<Enzymes independent="false">\n{"".join(lines)}</Enzymes>\n'


def _tolerance(tag: str, below: float, above: float, unit: str) -> str:
    plus = term(1001412, "search tolerance plus value", above, unit)
    minus = term(1001413, "search tolerance minus value", below, unit)
    return f"<{tag}>{plus}{minus}</{tag}>\n"


def _tolerances(search: Search) -> str:
    if not (ppm := search.get("tolerances")):
        return ""
    fragment = _tolerance("FragmentTolerance", ppm["fragment"], ppm["fragment"], PPM)
    if search.get("search") == "open":
        return fragment + _tolerance("ParentTolerance", -search["min_shift"], search["max_shift"], DALTONS)
    return fragment + _tolerance("ParentTolerance", ppm["precursor"], ppm["precursor"], PPM)


def _parameters(search: Search) -> Iterator[str]:
    yield term(1001211, "parent mass type mono")
    yield term(1001256, "fragment mass type mono")
    if search.get("search") == "offset":
        yield f'<userParam name="mass offsets" value="{escape(search["offsets"])}"/>'
    for kind in ("precursor", "fragment") if search.get("tolerances") else ():
        centre = search["tolerances"][f"{kind}_offset"]
        yield f'<userParam name="centre of the {kind} tolerance" value="{centre}"{PPM}/>'


def search_protocol(search: Search, fdr: float) -> str:
    """`search` is the run's summary from percolate."""
    return f"""<SpectrumIdentificationProtocol id="protocol" analysisSoftware_ref="software">
<SearchType>{term(1001083, "ms-ms search")}</SearchType>
<AdditionalSearchParams>{"".join(_parameters(search))}</AdditionalSearchParams>
{_modifications(search)}{_enzymes(search)}{_tolerances(search)}<Threshold>{term(1002350, "PSM-level global FDR", fdr)}\
{term(1001448, "pep:FDR threshold", fdr)}</Threshold>
</SpectrumIdentificationProtocol>"""
