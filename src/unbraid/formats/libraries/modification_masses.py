"""Settling the mass of each modification in a library, from its label and from its entry's m/z values.

A label may be a name, a shift, the mass of the whole residue, any of those rounded, or a word that only its author
knows. All labels of one spelling on one kind of residue, a "kind" here, are expected to mean the same.
"""

from functools import cache
from itertools import product

import numpy as np
import pyarrow as pa

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.chemistry.modifications import COMMON
from unbraid.chemistry.unimod import specificities
from unbraid.formats.libraries.peptidoforms import (
    SAME_MASS,
    Meaning,
    Modifications,
    common_record,
    meaning_of,
    residue_of,
)
from unbraid.formats.libraries.stated_masses import StatedMasses, medians
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import numbers

N_TERMINUS, C_TERMINUS = b"nc"
HYDROGEN = PROTON + 0.000549  # with its electron
# What a total mass, as in C[160] or n[43], holds besides the modification.
CARRIER = MASS_OF_CODE.copy()
CARRIER[[N_TERMINUS, C_TERMINUS]] = HYDROGEN, WATER - HYDROGEN
SAME_RECORD = 0.005  # Da, between a mass worked out from m/z values and its record; GlyGly and glutaryl differ by 0.011
PLAINLY_OFF = 0.9  # Da; even an ion trap is nearer
# Unimod records that libraries leave unwritten: what alkylates cysteine, and SILAC labels on K and R.
UNWRITTEN_ON_C = (0, 4, 39, 24, 6, 108)
UNWRITTEN_ON_K_AND_R = ((0, 0), (259, 267), (481, 188), (188, 188), (188, 267), (259, 0), (188, 0), (0, 267), (0, 188))
MASS_OF_RECORD = {record: mass for _, record, mass in COMMON} | {0: 0.0}

Learned = dict[tuple[str, int], float]  # a kind's mass, by label and letter; it lasts from one batch to the next


def _at_face_value(meaning: Meaning, letter: int) -> tuple[float, int]:
    """A number is the mass of the whole residue if it then names a common modification, unless it has a sign."""
    as_total = None if np.isnan(meaning.written) else common_record(meaning.written - CARRIER[letter], meaning.rounding)
    return as_total if as_total and not (meaning.unimod and meaning.is_signed) else (meaning.mass, meaning.unimod)


@cache
def _records_on(letter: int) -> list[tuple[float, int]]:
    end = {N_TERMINUS: "n-term", C_TERMINUS: "c-term"}.get(letter)
    return [
        (site.mass, site.record)
        for site in specificities()
        if (site.terminus.endswith(end) if end else site.residue == chr(letter))
        if site.classification != "AA substitution"
    ]


def _named(mass: float, meaning: Meaning, letter: int) -> tuple[float, int] | None:
    """The exact mass and record for a mass that the m/z gave, or None if the label rules that mass out."""
    readings = [meaning.written, meaning.written - CARRIER[letter]]
    fitting = [one for one in readings if abs(one - mass) <= meaning.rounding + 2 * SAME_RECORD]
    if not (fitting or np.isnan(meaning.written)):
        return None
    if is_exact := bool(fitting) and meaning.rounding <= SAME_MASS:
        mass = fitting[0]
    if meaning.unimod and np.isnan(meaning.mass):  # a record that is newer than our Unimod
        return mass, meaning.unimod
    if common := common_record(mass, SAME_MASS if is_exact else SAME_RECORD):
        return common
    close = [known for known in _records_on(letter) if abs(known[0] - mass) <= SAME_MASS]
    if len({record for _, record in close}) == 1 and not is_exact:
        return close[0]
    # A rounded number that fits a common modification stays that, if the m/z is too rough to name another.
    return None if fitting and not is_exact and _at_face_value(meaning, letter)[1] else (round(mass, 5), 0)


def _from_own_entry(stated: StatedMasses, mods: Modifications, kind: Array) -> Array:
    """Each unknown (NaN) mass, as far as its own entry tells it.

    The unknowns cut a peptide into stretches, and a fragment that ends in a stretch weighs all unknowns before it:

        A C[?] D E M[?] K     b3 is 57 too heavy and the precursor 73, so C has 57 and M has 16.
    """
    residue = residue_of(mods, stated.start)
    is_unknown = np.isnan(mods.mass)
    entries = len(stated.plain)
    known = np.nan_to_num(mods.mass)
    owner = mods.peptide[is_unknown]
    left = stated.excess - stated.per_entry(residue, known)
    count = np.bincount(owner, minlength=entries)
    carried = stated.fragment_excess - stated.per_fragment(residue, known)
    unknowns = np.rint(stated.per_fragment(residue, is_unknown)).astype(np.int64)
    stretch = np.where(stated.y, count[stated.entry] - unknowns, unknowns)
    before = np.where(stated.y, left[stated.entry] - carried, carried)
    first = starts_of(count + 1)
    so_far = medians(first[stated.entry] + stretch, before, first[-1])
    so_far[first[:-1]] = 0
    so_far[first[1:] - 1] = left
    place = np.arange(len(owner)) + owner
    solved = so_far[place + 1] - so_far[place]
    # Unknowns that are all of one kind share equally what no fragment divides.
    mixed = np.bincount(owner, kind[is_unknown] != kind[is_unknown][starts_of(count)[owner]], entries) > 0
    undivided = np.bincount(owner, np.isnan(solved), entries) > 0
    masses = np.full(len(kind), np.nan)
    masses[is_unknown] = np.where((undivided & ~mixed)[owner], left[owner] / count[owner], solved)
    return masses


class _Solver:
    def __init__(self, stated: StatedMasses, mods: Modifications, labels: pa.DictionaryArray, learned: Learned) -> None:
        self.stated = stated
        self.learned = learned
        letter = stated.letters[residue_of(mods, stated.start)].astype(np.int64)
        letter[mods.site == 0] = N_TERMINUS
        letter[mods.site > np.diff(stated.start)[mods.peptide]] = C_TERMINUS
        codes, self.kind = np.unique(numbers(labels.indices).astype(np.int64) * 256 + letter, return_inverse=True)
        texts = labels.dictionary.to_pylist()
        self.kinds = [(texts[code // 256], code % 256) for code in codes.tolist()]
        self.meanings = [meaning_of(text) for text, _ in self.kinds]
        faces = [_at_face_value(meaning, kind[1]) for meaning, kind in zip(self.meanings, self.kinds, strict=True)]
        mass, record = np.array(faces).reshape(-1, 2)[self.kind].T
        self.mods = mods._replace(mass=mass, unimod=record.astype(np.int32))

    def disagrees(self, mods: Modifications) -> Array:
        stated = self.stated
        total = np.bincount(mods.peptide, mods.mass, len(stated.plain))
        carried = stated.per_fragment(residue_of(mods, stated.start), np.nan_to_num(mods.mass))
        stray = np.abs(stated.fragment_excess - carried) > PLAINLY_OFF
        mostly_stray = np.bincount(stated.entry, stray - 0.5, len(total)) > 0
        return mostly_stray | ~(np.abs(stated.excess - total) <= stated.tolerance)

    def solved(self, mods: Modifications) -> Modifications:
        """With the NaN masses filled in where they can be: by their kind's usual mass, or else by their own."""
        own = _from_own_entry(self.stated, mods, self.kind)
        for kind, mass in zip(self.kinds, medians(self.kind, own, len(self.kinds)), strict=True):
            if not np.isnan(mass):
                self.learned.setdefault(kind, mass)
        usual = np.array([self.learned.get(kind, np.nan) for kind in self.kinds])[self.kind]
        found = np.where(np.abs(own - usual) > 2 * self.stated.tolerance[mods.peptide], own.round(4), usual)
        rows = np.flatnonzero(np.isnan(mods.mass) & ~np.isnan(found))
        cases, case = np.unique(np.column_stack([self.kind[rows], found[rows]]), axis=0, return_inverse=True)
        named = [_named(mass, self.meanings[int(kind)], self.kinds[int(kind)][1]) for kind, mass in cases.tolist()]
        mass = mods.mass.copy()
        record = mods.unimod.copy()
        mass[rows], record[rows] = np.array([one or (np.nan, 0) for one in named]).reshape(-1, 2)[case.ravel()].T
        return mods._replace(mass=mass, unimod=record)

    def settled(self) -> Modifications:
        mods = self.mods
        for _ in range(2):  # a kind that one entry teaches may leave another entry with a single unknown
            mods = self.solved(mods) if np.isnan(mods.mass).any() else mods
        uncertain = ~np.array([meaning.is_certain for meaning in self.meanings], bool)[self.kind]
        if (doubted := uncertain & self.disagrees(mods)[mods.peptide]).any():
            other = self.solved(self.solved(mods._replace(mass=np.where(doubted, np.nan, mods.mass))))
            better = doubted & ~self.disagrees(other)[mods.peptide]
            mods = Modifications(*(np.where(better, new, old) for new, old in zip(other, mods, strict=True)))
        return mods


def _with_unwritten(stated: StatedMasses, mods: Modifications) -> Modifications:
    """Add the fixed modifications that explain a precursor which is too heavy. Its fragments must agree later."""
    left = stated.excess - np.bincount(mods.peptide, mods.mass, len(stated.plain))
    if not (is_open := left > stated.tolerance).any():
        return mods
    owner = np.repeat(np.arange(len(left)), np.diff(stated.start))
    is_free = is_open[owner]
    is_free[residue_of(mods, stated.start)[(mods.site > 0) & (mods.site <= np.diff(stated.start)[mods.peptide])]] = (
        False
    )
    places = [np.flatnonzero(is_free & (stated.letters == letter)) for letter in b"CKR"]
    counts = np.array([np.bincount(owner[place], minlength=len(left)) for place in places]).T
    chosen = np.zeros((len(left), 3), np.int32)
    for (on_k, on_r), on_c in product(UNWRITTEN_ON_K_AND_R, UNWRITTEN_ON_C):
        records = (on_c, on_k, on_r)
        fits = is_open & (np.abs(counts @ [MASS_OF_RECORD[record] for record in records] - left) <= stated.tolerance)
        chosen[fits] = records
        is_open = is_open & ~fits
    place = np.concatenate(places)
    record = np.concatenate([chosen[owner[own], column] for column, own in enumerate(places)])
    place = place[record > 0]
    record = record[record > 0]
    distinct, which = np.unique(record, return_inverse=True)
    mass = np.array([MASS_OF_RECORD[one] for one in distinct.tolist()], np.float64)[which]
    added = (owner[place], place - stated.start[owner[place]] + 1, mass, record)
    mods = Modifications(*(np.append(old, new) for old, new in zip(mods, added, strict=True)))
    return mods.take(np.lexsort((mods.site, mods.peptide)))


def settle_masses(
    stated: StatedMasses, peptide: Array, site: Array, labels: pa.DictionaryArray, learned: Learned
) -> Modifications:
    """The modifications that these labels mean. A mass stays NaN where nothing tells it."""
    unread = Modifications(peptide, site, np.full(len(site), np.nan), np.zeros(len(site), np.int32))
    mods = _Solver(stated, unread, labels, learned).settled()
    mods = mods.take(~(np.abs(mods.mass) < SAME_RECORD))  # the light channel's label, or K[128]
    # Formats that know no terminus put its acetyl on the first residue.
    moved = (mods.unimod == 1) & (mods.site == 1) & (stated.letters[stated.start[mods.peptide]] != ord("K"))
    return _with_unwritten(stated, mods._replace(site=np.where(moved, 0, mods.site)))
