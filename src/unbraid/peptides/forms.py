"""The modified forms of a peptide: how they are listed, packed into one integer, weighed and spelt.

A site is a slot: 0 is the N-terminus, 1 to n the residues, and n + 1 the C-terminus. Each variable modification of a
form takes 12 bits, five for its rule (from 1) and seven for its slot, so 0 is the unmodified form. Above those
bits lies the number of the form's channel, which is 0 for the first and without labels.

    rules: 1 is Oxidation@M, 2 is Acetyl@protein-n-term
    (Acetyl)AM(Oxidation)K   slot 0 has rule 2, slot 2 has rule 1   (2 << 7 | 0) | (1 << 7 | 2) << 12
"""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.enzymes import parse_enzyme, specific_residues
from unbraid.chemistry.labels import parse_labels
from unbraid.chemistry.masses import RESIDUE_MASSES, WATER
from unbraid.chemistry.modifications import Rule, blocks_cleavage, parse_rules
from unbraid.errors import InputError
from unbraid.peptides.digest import PROTEIN_C_TERM, PROTEIN_N_TERM, decoy_site
from unbraid.runtime.kernels import Array, kernel, leaf, signed, starts_of, unsigned
from unbraid.settings import IndexSettings

N_TERM = 0
RESIDUE = 1
C_TERM = 2
FIRST = 0
LAST = 1
SLOT_BITS = 7
MOD_BITS = 12
SLOT_MASK = 127
RULE_MASK = 31
CHANNEL_SHIFT = 5 * MOD_BITS
MODS_MASK = (1 << CHANNEL_SHIFT) - 1
MAX_SLOTS = 66
DOT, ZERO, PLUS, MINUS, OPENING, CLOSING = b".0+-[]"


class Chemistry(NamedTuple):
    """Modification rules as tables by kind of site (N_TERM, RESIDUE, C_TERM) and letter."""

    fixed_mass: Array  # [kind, letter], the residue's own mass included
    fixed_label: Array  # [kind, letter]; label 0 is empty
    delta: Array  # [rule, kind, letter]: the change from the fixed state; NaN where the rule does not apply
    needs: Array  # [rule]: flags that a peptide must have
    label_start: Array  # variable rule r, counted from 0, has label r + 1
    label_text: Array
    uncut: Array  # [rule, end, letter]: the rule blocks the cut that makes this letter a FIRST or LAST residue
    channel_mass: Array  # [channel, kind, letter]: the change from the first channel, whose labels count as fixed
    channel_label: Array  # [channel, kind, letter]: takes the place of fixed_label
    inside_mass: Array  # [channel, kind, letter]: of a label inside the residue, which stays under a modification


class Picks(NamedTuple):
    """Chosen forms or their decoys, each at a charge and perhaps with a mass shift on the residue `site`."""

    position: Array
    length: Array
    flags: Array
    mods: Array
    decoy: Array
    charge: Array
    shift: Array
    site: Array


def count_mods(mods: Array) -> Array:
    """Modifications fill the bits from the lowest on."""
    return np.searchsorted(1 << np.arange(0, CHANNEL_SHIFT, MOD_BITS), mods & MODS_MASK, "right")


def unpacked(mods: Array) -> tuple[Array, Array]:
    """The rule, from 0, and the slot of each form's modifications, in a row each. The rule is -1 after the last."""
    own = (mods[:, None] & MODS_MASK) >> np.arange(0, CHANNEL_SHIFT, MOD_BITS)
    return (own >> SLOT_BITS & RULE_MASK) - 1, own & SLOT_MASK


def repacked(mods: Array, rule: Array, slot: Array) -> Array:
    """The inverse of `unpacked`, where a rule of -1 may stand anywhere. The channel is that of `mods`."""
    is_used = rule >= 0
    place = MOD_BITS * (is_used.cumsum(axis=1) - is_used)
    return np.asarray(mods & ~MODS_MASK | ((((rule + 1) << SLOT_BITS | slot) * is_used) << place).sum(axis=1))


def sites_of(rule: Rule) -> tuple[int, list[int]]:
    """The kind of site that a rule names, and the letters that may stand there."""
    kind = N_TERM if rule.terminus.endswith("n-term") else C_TERM if rule.terminus else RESIDUE
    return kind, [ord(letter) for letter in rule.residues or RESIDUE_MASSES]


def tabulate(settings: IndexSettings) -> Chemistry:
    """A variable modification replaces a fixed one on the same site, unless that is inside the residue."""
    fixed = parse_rules(settings.fixed_mods, "--fixed-mods")
    variable = parse_rules(settings.variable_mods, "--variable-mods")
    if len(variable) > RULE_MASK:
        raise InputError("--variable-mods", f"there are {len(variable)}", f"Give at most {RULE_MASK}")
    fixed_mass = np.zeros((3, 128))
    fixed_label = np.zeros((3, 128), np.int64)
    for label, rule in enumerate(fixed, len(variable) + 1):
        sites = sites_of(rule)
        if rule.terminus.startswith("protein"):
            raise InputError("--fixed-mods", "one is on a protein terminus", "Move it to --variable-mods")
        if fixed_label[sites].any():
            raise InputError("--fixed-mods", "two of them are on the same site", "Keep one, or give their summed mass")
        fixed_mass[sites] = rule.mass
        fixed_label[sites] = label
    channels = list(parse_labels(settings.labels).values()) or [()]
    channel_mass = np.zeros((len(channels), 3, 128))
    channel_label = np.tile(fixed_label, (len(channels), 1, 1))
    inside_mass = np.zeros_like(channel_mass)
    for inside, rules in zip(inside_mass, channels, strict=True):
        for rule in (*fixed, *rules):
            inside[sites_of(rule)] = rule.mass * rule.is_inside
    for channel, rules in enumerate(channels):
        for rule in rules:
            fixed += (rule,)
            channel_mass[channel][sites_of(rule)] = rule.mass
            channel_label[channel][sites_of(rule)] = len(variable) + len(fixed)
    fixed_mass = fixed_mass + channel_mass[0]
    fixed_label = channel_label[0]
    delta = np.full((len(variable), 3, 128), np.nan)
    needs = np.zeros(len(variable), np.int64)
    for number, rule in enumerate(variable):
        change = rule.mass - (fixed_mass - inside_mass[0])[sites_of(rule)]
        delta[number][sites_of(rule)] = np.where(np.abs(change) < 1e-4, np.nan, change)
        needs[number] = {"protein-n-term": PROTEIN_N_TERM, "protein-c-term": PROTEIN_C_TERM}.get(rule.terminus, 0)
    fixed_mass[RESIDUE, [ord(letter) for letter in RESIDUE_MASSES]] += list(RESIDUE_MASSES.values())
    labels = ["", *(rule.label for rule in variable + fixed)]
    label_text = np.frombuffer("".join(labels).encode(), np.uint8).copy()
    label_start = starts_of(np.array([*map(len, labels)]))
    uncut = _uncut(variable, settings)
    channel_mass = channel_mass - channel_mass[0]
    return Chemistry(
        fixed_mass, fixed_label, delta, needs, label_start, label_text, uncut, channel_mass, channel_label, inside_mass
    )


def blocked_ends(mass: float, residue: str, settings: IndexSettings) -> tuple[bool, bool]:
    """Whether a modification would stop the cut that makes its residue a peptide's first, and its last."""
    if settings.specificity == "none" or not blocks_cleavage(mass, residue):
        return False, False
    after, before = specific_residues(parse_enzyme(settings.enzyme))
    return residue in before, residue in after


def _uncut(variable: tuple[Rule, ...], settings: IndexSettings) -> Array:
    uncut = np.zeros((len(variable), 2, 128), bool)
    for number, rule in enumerate(variable):
        for residue in "" if rule.terminus else rule.residues:
            uncut[number, :, ord(residue)] = blocked_ends(rule.mass, residue, settings)
    return uncut


@leaf
def is_blocked(chemistry: Chemistry, rule: int, slot: int, size: int, letter: int, flags: int) -> bool:
    """Whether a variable rule, counted from 0, would have stopped the enzyme from making this end of a peptide."""
    if slot == 1 and flags & PROTEIN_N_TERM == 0:
        return chemistry.uncut[rule, FIRST, letter]
    return slot == size and flags & PROTEIN_C_TERM == 0 and chemistry.uncut[rule, LAST, letter]


@leaf
def site_of(slot: int, length: int) -> tuple[int, int]:
    """A slot's kind, and the residue that it belongs to."""
    if slot == 0:
        return N_TERM, 0
    return (C_TERM, length - 1) if slot > length else (RESIDUE, slot - 1)


@leaf
def _label_change(chemistry: Chemistry, letters: Array, first: int, size: int, form: int, slot: int) -> float:
    """What the channel of a packed `form` adds to a slot. A modification there takes a reagent's place."""
    kind, site = site_of(slot, size)
    channel = form >> CHANNEL_SHIFT
    letter = letters[first + site]
    mods = form & MODS_MASK
    while mods:
        if mods & SLOT_MASK == slot:
            return chemistry.inside_mass[channel, kind, letter] - chemistry.inside_mass[0, kind, letter]
        mods >>= MOD_BITS
    return chemistry.channel_mass[channel, kind, letter]


@kernel
def list_forms(
    chemistry: Chemistry,
    letters: Array,
    position: Array,
    length: Array,
    flags: Array,
    most_mods: int,
    limit: int,
    mass: Array,
    peptide: Array,
    mods: Array,
) -> int:
    """Count the forms of all peptides, stopping soon after `limit`, and store as many as the last three arrays hold.

    position, length, flags: [peptides], as in Peptides.
    mass, peptide, mods: [capacity]; each form's neutral mass in Da, its peptide's number, and its packed modifications.

    An option is a rule on a slot. With the options a, b and c, and most_mods 2, the forms come as: none, a, ab, ac, b,
    bc, c. Two options on one slot never join.
    """
    fixed_mass = chemistry.fixed_mass
    delta = chemistry.delta
    needs = chemistry.needs
    option_mod = np.empty(MAX_SLOTS * RULE_MASK, np.int64)
    option_delta = np.empty(MAX_SLOTS * RULE_MASK)
    chosen = np.empty(most_mods + 1, np.int64)
    count = 0
    for number in range(len(position)):
        size = signed(length[number])
        first = position[number]
        options = 0
        base = WATER
        for slot in range(size + 2):
            kind, site = site_of(slot, size)
            letter = letters[first + site]
            base += fixed_mass[kind, letter]
            for rule in range(len(needs)):
                if np.isnan(delta[rule, kind, letter]) or flags[number] & needs[rule] != needs[rule]:
                    continue
                if not is_blocked(chemistry, rule, slot, size, letter, flags[number]):
                    option_mod[options] = (rule + 1) << SLOT_BITS | slot
                    option_delta[options] = delta[rule, kind, letter]
                    options += 1
        depth = 0
        option = 0
        while option < options or depth == 0:
            weight = base
            packed = 0
            for level in range(depth):
                weight += option_delta[chosen[level]]
                packed |= option_mod[chosen[level]] << (MOD_BITS * level)
            for channel in range(len(chemistry.channel_mass)):
                form = packed | channel << CHANNEL_SHIFT
                change = 0.0
                for slot in range(size + 2 if channel else 0):
                    change += _label_change(chemistry, letters, first, size, form, slot)
                if channel and change == 0:  # nothing in it is labelled
                    continue
                if count < len(mass):
                    mass[count] = weight + change
                    peptide[count] = number
                    mods[count] = form
                count += 1
            if count > limit:
                return count
            # Walk the combinations depth first: add a later slot if there is room, otherwise move the last one on.
            option = chosen[depth - 1] + 1 if depth else 0
            while True:
                while (
                    depth and option < options and (option_mod[option] ^ option_mod[chosen[depth - 1]]) & SLOT_MASK == 0
                ):
                    option += 1
                if (depth < most_mods and option < options) or depth == 0:
                    break
                depth -= 1
                option = chosen[depth] + 1
            if depth == most_mods or option == options:
                break
            chosen[depth] = option
            depth += 1
    return count


@leaf
def weigh(chemistry: Chemistry, letters: Array, first: int, size: int, mods: int, masses: Array) -> None:
    """Put in masses[:size] the residue masses, in Da, of the target form letters[first:][:size] with packed `mods`."""
    for site in range(size):
        masses[site] = chemistry.fixed_mass[RESIDUE, letters[unsigned(first + site)]]
    masses[0] += chemistry.fixed_mass[N_TERM, letters[first]]
    masses[size - 1] += chemistry.fixed_mass[C_TERM, letters[first + size - 1]]
    for slot in range(size + 2 if mods >> CHANNEL_SHIFT else 0):
        masses[site_of(slot, size)[1]] += _label_change(chemistry, letters, first, size, mods, slot)
    mods &= MODS_MASK
    while mods:
        kind, site = site_of(mods & SLOT_MASK, size)
        masses[site] += chemistry.delta[(mods >> SLOT_BITS & RULE_MASK) - 1, kind, letters[first + site]]
        mods >>= MOD_BITS


@leaf
def added_mass(fixed_mass: Array, letters: Array, masses: Array, site: int) -> float:
    """What variable modifications, labels and shifts add to one residue of a peptide with these letters and masses."""
    letter = letters[site]
    of_termini = fixed_mass[N_TERM, letter] * (site == 0) + fixed_mass[C_TERM, letter] * (site == len(masses) - 1)
    return masses[site] - fixed_mass[RESIDUE, letter] - of_termini


@leaf
def accumulate(masses: Array, size: int, decoy: int, prefix: Array) -> float:
    """Put the mass before each bond of a target, or of its decoy, in `prefix`, and return the peptide's mass.

    masses [1, 2, 3, 4] give the prefix [1, 3, 6]; the decoy, with its inner residues reversed, gives [1, 4, 6].
    """
    running = prefix[0] = masses[0]
    for bond in range(1, size - 1):
        running += masses[unsigned(size - 1 - bond if decoy else bond)]
        prefix[bond] = running
    return running + masses[size - 1] + WATER


@leaf
def _write_shift(shift: float, text: Array, end: int) -> int:
    digits = round(abs(shift) * 10_000)
    place = 10_000
    text[end] = OPENING
    text[end + 1] = PLUS if shift > 0 else MINUS
    end += 2
    while place * 10 <= digits:
        place *= 10
    while place:
        text[end] = ZERO + digits // place % 10
        text[end + 1] = DOT
        end += 2 if place == 10_000 else 1
        place //= 10
    text[end] = CLOSING
    return end + 1


@kernel
def spell(chemistry: Chemistry, letters: Array, picks: Picks) -> tuple[Array, Array, Array, Array]:
    """Letters and masses of the picks' residues end to end, and their modified sequences with the start of each."""
    label_start = chemistry.label_start
    label_text = chemistry.label_text
    residues = picks.length.sum()
    spelt = np.empty(residues, np.uint8)
    masses = np.empty(residues)
    text = np.empty((residues + 4 * len(picks.length)) * 32, np.uint8)
    text_start = np.zeros(len(picks.length) + 1, np.int64)
    target_masses = np.empty(MAX_SLOTS)
    labels = np.empty((MAX_SLOTS, 2), np.int64)  # that inside the residue, and that on it
    written = 0
    end = 0
    for pick in range(len(picks.length)):
        first = picks.position[pick]
        size = picks.length[pick]
        packed = picks.mods[pick]
        weigh(chemistry, letters, first, size, packed, target_masses)
        for slot in range(size + 2):
            kind, site = site_of(slot, size)
            place = packed >> CHANNEL_SHIFT, kind, letters[first + site]
            labels[slot, 0] = chemistry.channel_label[place] * (chemistry.inside_mass[place] != 0)
            labels[slot, 1] = chemistry.channel_label[place] - labels[slot, 0]
        packed &= MODS_MASK
        while packed:
            labels[packed & SLOT_MASK, 1] = packed >> SLOT_BITS & RULE_MASK
            packed >>= MOD_BITS
        for slot in range(size + 2):
            source = slot
            shift = picks.shift[pick] if slot == picks.site[pick] + 1 else 0.0
            if 0 < slot <= size:
                site = decoy_site(slot - 1, size) if picks.decoy[pick] else slot - 1
                spelt[written] = text[end] = letters[first + site]
                masses[written] = target_masses[site] + shift
                source = site + 1
                written = written + 1
                end = end + 1
            elif slot > size and labels[slot, 1]:
                text[end] = DOT
                end += 1
            for label in labels[source]:
                for at in range(label_start[label], label_start[label + 1]):
                    text[end] = label_text[at]
                    end += 1
            if shift:
                end = _write_shift(shift, text, end)
        text_start[pick + 1] = end
    return spelt, masses, text_start, text[:end]
