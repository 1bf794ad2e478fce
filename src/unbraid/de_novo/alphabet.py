"""What a sequence may be made of, and how likely it is before any spectrum is seen."""

from itertools import product
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.enzymes import parse_enzyme, specific_residues
from unbraid.chemistry.masses import RESIDUE_MASSES
from unbraid.chemistry.modifications import Rule, parse_rules
from unbraid.models.shipped import shipped
from unbraid.runtime.kernels import Array, leaf
from unbraid.settings import IndexSettings

LETTERS = "ACDEFGHKLMNPQRSTVWY"  # I weighs what L does, and is written L
LONGEST_SEGMENT = 3  # residues that one step of the search puts in; a budget
SAME_MASS = 1e-3  # Da; a modified residue that weighs what a plain one does is read as the plain one
IMPOSSIBLE = -1e4
# Usual shares: of modified residues and N-termini, of sites that an enzyme misses, and of ends that it has cut.
MODIFIED_SHARE = 0.15
CAPPED_SHARE = 0.01
MISSED_SHARE = 0.25
CUT_SHARE = {"full": 0.95, "semi": 0.7}


class Alphabet(NamedTuple):
    """A token is a residue with its modification, and a cap is a state of the N-terminus. Chances are logs."""

    letters: Array  # by token
    masses: Array
    anywhere: Array  # the chance of a token inside a peptide
    first: Array  # [cap, token]
    following: Array  # [token, next token]
    last: Array
    cap_masses: Array
    shortest: int
    longest: int


class Spelling(NamedTuple):
    """How tokens and caps are written in a modified sequence."""

    tokens: list[str]
    caps: list[str]


class Segments(NamedTuple):
    """All strings of up to LONGEST_SEGMENT tokens, in rising mass."""

    masses: Array
    tokens: Array  # [segment, place]
    sizes: Array
    chances: Array


def _tokens(fixed: tuple[Rule, ...], variable: tuple[Rule, ...]) -> list[tuple[str, float, str, float]]:
    """The letter, mass and label of each, and its share of that letter."""
    tokens = []
    for letter in LETTERS:
        rule = next((rule for rule in fixed if letter in rule.residues and not rule.terminus), None)
        tokens.append((letter, RESIDUE_MASSES[letter] + (rule.mass if rule else 0), rule.label if rule else "", 1.0))
    for rule, letter in product(variable, LETTERS):
        mass = RESIDUE_MASSES[letter] + rule.mass
        if letter in rule.residues and not rule.terminus and all(abs(mass - own[1]) > SAME_MASS for own in tokens):
            tokens.append((letter, mass, rule.label, MODIFIED_SHARE))
    return tokens


def _caps(fixed: tuple[Rule, ...], variable: tuple[Rule, ...]) -> list[tuple[float, str, Array]]:
    """The mass and label of each, and its share of the peptides that begin with each letter."""
    caps = []
    free = np.ones(len(LETTERS))
    for rules, share in ((fixed, 1.0), (variable, CAPPED_SHARE)):
        for rule in rules:
            if rule.terminus.endswith("n-term"):
                allowed = np.array([letter in (rule.residues or LETTERS) for letter in LETTERS])
                caps.append((rule.mass, rule.label, share * allowed))
                free = free * (1 - share * allowed)
    return [(0.0, "", free), *caps] if free.any() else caps


def _letter_chances(settings: IndexSettings) -> tuple[Array, Array, Array, Array]:
    """Anywhere, first, following and last. The shipped counts are of tryptic peptides, and are bent to the enzyme."""
    counts = shipped("de_novo_pairs").astype(np.float64)
    first = counts[-1]
    following = counts[:-1]
    after, before = ("", "") if settings.specificity == "none" else specific_residues(parse_enzyme(settings.enzyme))
    is_cut, is_tryptic = (np.array([letter in named for letter in LETTERS]) for named in (after + before, "KR"))
    following[is_tryptic & ~is_cut] = following.mean(axis=0)
    following = following * MISSED_SHARE ** (is_cut.astype(int) - is_tryptic)
    anywhere = following.sum(axis=0) / following.sum()

    def at_end(cut: str, otherwise: Array) -> Array:
        if not cut:
            return otherwise / otherwise.sum()
        cuts = anywhere * [letter in cut for letter in LETTERS]
        share = CUT_SHARE[settings.specificity]
        share /= bool(after) + bool(before)  # of two enzymes, each cuts about half of the ends
        return share * cuts / max(cuts.sum(), 1e-9) + (1 - share) * anywhere

    following /= following.sum(axis=1, keepdims=True)
    return anywhere, at_end(before, first if after else anywhere), following, at_end(after, anywhere)


def make_alphabet(settings: IndexSettings) -> tuple[Alphabet, Spelling]:
    rules = parse_rules(settings.fixed_mods, "--fixed-mods"), parse_rules(settings.variable_mods, "--variable-mods")
    letters, masses, labels, shares = zip(*_tokens(*rules), strict=True)
    cap_masses, cap_labels, cap_shares = zip(*_caps(*rules), strict=True)
    plain = [LETTERS.index(letter) for letter in letters]
    anywhere, first, following, last = _letter_chances(settings)

    def logs(chances: Array) -> Array:
        chances = np.ascontiguousarray(chances[..., plain] * shares)
        return np.log(chances, out=np.full(chances.shape, IMPOSSIBLE), where=chances > 0).round(4)

    alphabet = Alphabet(
        np.frombuffer("".join(letters).encode(), np.uint8).copy(),
        np.array(masses),
        logs(anywhere),
        logs(first * np.array(cap_shares)),
        logs(following[plain]),
        logs(last),
        np.array(cap_masses),
        settings.min_length,
        settings.max_length,
    )
    return alphabet, Spelling([letter + label for letter, label in zip(letters, labels, strict=True)], [*cap_labels])


def make_segments(alphabet: Alphabet) -> Segments:
    count = len(alphabet.masses)
    tokens = np.indices((count, *[count + 1] * (LONGEST_SEGMENT - 1))).reshape(LONGEST_SEGMENT, -1).T
    is_empty = tokens == count
    tokens = tokens[(is_empty[:, 1:] >= is_empty[:, :-1]).all(axis=1)]
    masses, chances = (np.append(values, 0)[tokens].sum(axis=1) for values in (alphabet.masses, alphabet.anywhere))
    order = np.argsort(masses.round(6), kind="stable")
    sizes = (tokens < count).sum(axis=1)
    return Segments(masses[order].round(6), tokens[order].astype(np.int8), sizes[order], chances[order])


@leaf
def sequence_chance(alphabet: Alphabet, tokens: Array, size: int, cap: int) -> float:
    chance = alphabet.first[cap, tokens[0]] + alphabet.last[tokens[size - 1]]
    for site in range(size - 2):
        chance += alphabet.following[tokens[site], tokens[site + 1]]
    return chance
