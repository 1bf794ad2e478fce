"""Where proteases cut: the usual ones by name, several at once, or a user's own rule."""

import difflib
import re
from functools import cache
from string import ascii_uppercase as ANY
from typing import NamedTuple

from unbraid.errors import InputError


class Cleavage(NamedTuple):
    """A bond is cut if the residue before it is in `left` and the one after it is in `right`."""

    left: str
    right: str


Enzyme = tuple[Cleavage, ...]  # it cuts wherever one of these does

# In X!Tandem's notation: the bar is the cut, [..] lists residues, {..} excludes them, and X is any.
ENZYMES = {
    "trypsin": "[KR]|{P}",
    "trypsin/p": "[KR]|[X]",
    "lys-c": "[K]|{P}",
    "lys-c/p": "[K]|[X]",
    "lys-n": "[X]|[K]",
    "arg-c": "[R]|{P}",
    "arg-c/p": "[R]|[X]",
    "asp-n": "[X]|[D]",
    "asp-n/de": "[X]|[DE]",
    "glu-c": "[DE]|{P}",
    "glu-c/e": "[E]|{P}",
    "chymotrypsin": "[FLWY]|{P}",
    "chymotrypsin/p": "[FLWY]|[X]",
    "lysarginase": "[X]|[KR]",
    "pepsin-a": "[FL]|[X]",
    "cnbr": "[M]|[X]",
}
# Other names, most of them from the PSI-MS vocabulary.
SYNONYMS = {
    "V8-DE": "glu-c",
    "V8-E": "glu-c/e",
    "glutamyl endopeptidase": "glu-c/e",
    "Glu-C bicarbonate": "glu-c/e",
    "Asp-N_ambic": "asp-n/de",
    "TrypChymo": "trypsin,chymotrypsin",
    "Trypsin/Lys-C": "trypsin,lys-c/p",
}
SIDE = r"(\[[A-Z]+\]|\{[A-Z]+\})"
LOOKAROUND = r"\(\?(<?)([=!])(?:\[([A-Z]+)\]|([A-Z]))\)"
FORM = f"Choose from {', '.join(ENZYMES)} and none; join several with commas; or give a rule such as [KR]|{{P}}"


def _letters(listed: str, excluded: bool) -> str:
    listed = ANY if "X" in listed and not excluded else listed
    return "".join(letter for letter in ANY if (letter in listed) != excluded)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def _rule(text: str) -> Enzyme | None:
    """A rule as X!Tandem writes it, or as the regular expressions of PSI-MS do: (?<=[KR])(?!P)."""
    if sides := re.fullmatch(rf"{SIDE}\|{SIDE}", text):
        return (Cleavage(*(_letters(side[1:-1], side[0] == "{") for side in sides.groups())),)
    if not re.fullmatch(rf"(?:{LOOKAROUND})+(?:\|(?:{LOOKAROUND})+)*", text):
        return None
    cleavages = []
    for alternative in text.split("|"):
        allowed = {"<": ANY, "": ANY}
        for side, sign, several, single in re.findall(LOOKAROUND, alternative):
            letters = _letters(several or single, sign == "!")
            allowed[side] = "".join(letter for letter in allowed[side] if letter in letters)
        cleavages.append(Cleavage(allowed["<"], allowed[""]))
    return tuple(cleavages)


def canonical_name(name: str) -> str | None:
    """Our spelling of an enzyme's name, whatever its case, spaces and hyphens."""
    names = {known: known for known in ENZYMES} | SYNONYMS
    return next((ours for known, ours in names.items() if _plain(known) == _plain(name)), None)


def _one_enzyme(text: str) -> Enzyme:
    if _plain(text) in ("none", "nocleavage"):
        return ()
    if name := canonical_name(text):
        return parse_enzyme(ENZYMES.get(name, name))
    enzyme = _rule("".join(text.upper().split()))
    if enzyme is None:
        close = difflib.get_close_matches(text.lower(), ENZYMES, 1)
        raise InputError("--enzyme", f"'{text}' is not known", f"Did you mean {close[0]}? {FORM}" if close else FORM)
    if not all(left and right for left, right in enzyme):
        raise InputError("--enzyme", f"the rule '{text}' can never cut", "Allow a residue on each side of the bar")
    if Cleavage(ANY, ANY) in enzyme:
        raise InputError("--enzyme", f"the rule '{text}' cuts everywhere", "Give --specificity none in its place")
    return enzyme


@cache
def parse_enzyme(text: str) -> Enzyme:
    """The cleavages of names and rules joined by commas, as in a digest with all of these enzymes together."""
    parts = [part.strip() for part in re.split("[,;+]", text) if part.strip()]
    if not parts:
        raise InputError("--enzyme", "it names no enzyme", FORM)
    return tuple(sorted({cleavage for part in parts for cleavage in _one_enzyme(part)}))


def specific_residues(enzyme: Enzyme) -> tuple[str, str]:
    """The residues that an enzyme knows its sites by: those that it cuts after, and those that it cuts before."""
    after = {letter for left, right in enzyme if len(left) <= len(right) for letter in left}
    before = {letter for left, right in enzyme if len(left) > len(right) for letter in right}
    return "".join(sorted(after)), "".join(sorted(before))
