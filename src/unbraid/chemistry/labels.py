"""Isotopic labels that tell the samples in one run apart. Each sample is a channel: L, M or H."""

import re

from unbraid.chemistry.modifications import Rule, parse_rules
from unbraid.errors import InputError

CHANNEL_NAMES = ("L", "M", "H")
NO_LABELS = "none"
# By Unimod record, in the form that users write their own in.
SCHEMES = {
    "silac": "L=none; H=UniMod:259@K,UniMod:267@R",
    "silac3": "L=none; M=UniMod:481@K,UniMod:188@R; H=UniMod:259@K,UniMod:267@R",
    "dimethyl": "L=UniMod:36@K,UniMod:36@n-term; M=UniMod:199@K,UniMod:199@n-term; H=UniMod:330@K,UniMod:330@n-term",
    "mtraq": "L=UniMod:888@K,UniMod:888@n-term; M=UniMod:889@K,UniMod:889@n-term; H=UniMod:1302@K,UniMod:1302@n-term",
}
FORM = f"Give one of {', '.join(SCHEMES)}, or each channel's modifications, as in 'L=none; H=+6.0201@KR'"

Labels = dict[str, tuple[Rule, ...]]


def channel_texts(text: str) -> dict[str, str]:
    """Each channel's modifications as NAME@SITES, in the order L, M, H. It is empty without labels."""
    name = text.strip().lower()
    if name in ("", NO_LABELS):
        return {}
    before, *parts = re.split(r"(?i)(?:^|[;,|\s])\s*([LMH])\s*=", SCHEMES.get(name, text.strip()))
    names = [name.upper() for name in parts[::2]]
    rules = [part.strip(" ;,|") or "none" for part in parts[1::2]]
    if before or len(names) < 2:
        raise InputError("--labels", f"'{text}' names neither a known label nor two channels", FORM)
    if len(set(names)) < len(names):
        raise InputError("--labels", "a channel is given twice", FORM)
    return {name: rules[names.index(name)] for name in CHANNEL_NAMES if name in names}


def sites_of_rules(rules: tuple[Rule, ...]) -> dict[str, Rule]:
    """The rule on each site, which is a residue's letter or a terminus."""
    return {site: rule for rule in rules for site in ([rule.terminus] if rule.terminus else rule.residues)}


def parse_labels(text: str) -> Labels:
    labels = {name: parse_rules(rules, "--labels") for name, rules in channel_texts(text).items()}
    masses = set()
    for name, rules in labels.items():
        if any(rule.terminus.startswith("protein") or (rule.terminus and rule.residues) for rule in rules):
            raise InputError("--labels", f"channel {name} labels only some termini", "Write n-term or c-term alone")
        if len(sites_of_rules(rules)) < sum(len(rule.residues) or 1 for rule in rules):
            raise InputError("--labels", f"channel {name} has two labels on one site", "Give their summed mass")
        masses.add(frozenset((site, round(rule.mass, 3)) for site, rule in sites_of_rules(rules).items()))
    if len(masses) < len(labels):
        raise InputError("--labels", "two channels have the same masses", "Give each channel its own")
    return labels


def check_labels(text: str, fixed: tuple[Rule, ...], variable: tuple[Rule, ...]) -> None:
    """Refuse labels that the search's other modifications would collide with.

    A variable modification takes a label's place. That is right for a reagent, which a modified site no longer
    reacts with, and which is in every channel. A label inside the residue, as in SILAC, stays under it.
    """
    labels = parse_labels(text).values()
    channels = [set(sites_of_rules(rules)) for rules in labels]
    labelled = set().union(*channels)
    if both := labelled & sites_of_rules(fixed).keys():
        raise InputError("--labels", f"--fixed-mods is on {min(both)} too", "Leave the label out of --fixed-mods")
    of_reagent = {site for rules in labels for site, rule in sites_of_rules(rules).items() if not rule.is_inside}
    if both := (of_reagent - set.intersection(*channels, labelled)) & sites_of_rules(variable).keys():
        cause = f"a variable modification on {min(both)} would take the place of a label that only some channels have"
        raise InputError("--labels", cause, "Leave it out of --variable-mods, or give a library with these forms")
