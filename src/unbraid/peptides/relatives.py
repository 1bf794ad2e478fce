"""Finding a peptide's relatives among many others, and making up relatives that cannot be there.

Two peptides are relatives if their common ends hold most of the shorter one, so that they share most of its ions:

    peptide       G N H F D I V I R
    relative    L G Q L K G N H F D I V I R     a missed cleavage; they have nine residues in common
    made up     K L Q G L G N H F D I V I R     the same mass and the same common ions, and in no protein

Decoys are searched beside their targets, and no label has a say.
"""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.peptides.digest import HAS_DECOY, PEPTIDES_AHEAD, PeptideSpans, decoy_site
from unbraid.peptides.proteome import CODES, LETTER_CODE
from unbraid.runtime.kernels import Array, kernel, leaf, signed, starts_of
from unbraid.runtime.machine import prefetch

END_RESIDUES = (
    4  # that relatives have in common at one end at least; with fewer, looking them up costs twenty times more
)
FEWEST_IN_COMMON = 5
LEAST_COMMON_SHARE = 0.6  # of the shorter peptide's residues
USUAL_CHARGES = 2, 4  # the lowest and the highest that a relative is tried at, unless its host has another
SAME_RESIDUE = 1e-3  # Da
USUAL_RELATIVES = 4  # of a host; where they have more on average, they are looked up a second time
MOST_MADE_UP = 10_000  # in a run; a budget
RELATIVES_MEASURED = "{made_up:,} made-up relatives show {allowance:.2f} wrong relatives for each decoy"
RELATIVE = np.dtype([("host", "i4"), ("form", "i4"), ("decoy", "i1"), ("charge", "i1"), ("common", "i1")])


class Hosts(NamedTuple):
    """Found peptides, on whose ions a relative could live. Host i has letters[start[i]:start[i + 1]]."""

    start: Array
    letters: Array
    charge: Array
    low: Array  # the range of precursor m/z that passed with it
    high: Array


class _HostsByEnd(NamedTuple):
    """By end, 0 for the N-terminus: the hosts whose residues there have the key k are rows[start[k]:start[k + 1]]."""

    start: Array
    rows: Array

    @staticmethod
    def of(hosts: Hosts) -> "_HostsByEnd":
        steps = np.arange(END_RESIDUES)
        ends = hosts.start[:-1, None] + steps, hosts.start[1:, None] - 1 - steps
        keys = [LETTER_CODE[hosts.letters[places]] @ CODES ** steps[::-1] for places in ends]
        start = [starts_of(np.bincount(own, minlength=CODES**END_RESIDUES)) for own in keys]
        return _HostsByEnd(np.array(start, np.int32), np.array([np.argsort(own, kind="stable") for own in keys]))


@leaf
def _code(letters: Array, first: int, size: int, decoy: int, end: int, step: int) -> int:
    """That of the residue `step` places from one end of a peptide, or of its decoy."""
    site = size - 1 - step if end else step
    return LETTER_CODE[letters[first + (decoy_site(site, size) if decoy else site)]]


@leaf
def _in_common(hosts: Hosts, host: int, letters: Array, first: int, size: int, decoy: int, end: int) -> int:
    host_first = hosts.start[host]
    host_size = hosts.start[host + 1] - host_first
    for step in range(min(size, host_size)):
        of_host = _code(hosts.letters, host_first, host_size, signed(0), end, step)
        if of_host != _code(letters, first, size, decoy, end, step):
            return step
    return min(size, host_size)


@leaf
def _charge_in_window(hosts: Hosts, host: int, mass: float) -> int:
    """The charge nearest to the host's that brings a mass into its window, or 0."""
    own = signed(hosts.charge[host])
    best = 0
    for charge in range(min(USUAL_CHARGES[0], own), max(USUAL_CHARGES[1], own) + 1):
        is_inside = hosts.low[host] <= mass / charge + PROTON <= hosts.high[host]
        if is_inside and (best == 0 or abs(charge - own) < abs(best - own)):
            best = charge
    return best


@leaf
def _find(hosts: Hosts, by_end: _HostsByEnd, letters: Array, forms: PeptideSpans, mass: Array, found: Array) -> int:
    """Count all relatives, and store as many as `found` holds."""
    count = 0
    for form in range(len(mass)):
        prefetch(letters, forms.position[min(form + PEPTIDES_AHEAD, len(mass) - 1)])
        first = signed(forms.position[form])
        size = signed(forms.length[form])
        for decoy in range(2 if forms.flags[form] & HAS_DECOY else 1):
            for end in range(2):
                key = 0
                for step in range(END_RESIDUES):
                    key = key * CODES + _code(letters, first, size, decoy, end, step)
                for at in range(by_end.start[end, key], by_end.start[end, key + 1]):
                    host = by_end.rows[end, at]
                    charge = _charge_in_window(hosts, host, mass[form])
                    if charge == 0:
                        continue
                    head = _in_common(hosts, host, letters, first, size, decoy, signed(0))
                    tail = _in_common(hosts, host, letters, first, size, decoy, signed(1))
                    shorter = min(size, hosts.start[host + 1] - hosts.start[host])
                    common = min(head + tail, shorter)
                    is_new = end == 0 or head < END_RESIDUES
                    if not is_new or common < max(FEWEST_IN_COMMON, LEAST_COMMON_SHARE * shorter):
                        continue
                    if count < len(found):
                        found[count].host = host
                        found[count].form = form
                        found[count].decoy = decoy
                        found[count].charge = charge
                        found[count].common = common
                    count += 1
    return count


def find_relatives(hosts: Hosts, letters: Array, forms: PeptideSpans, mass: Array) -> Array:
    """A record of RELATIVE for each of the `forms`, or its decoy, that passes the window of a host and is related to
    it.

    A host that is among the forms is listed as its own relative.
    """
    by_end = _HostsByEnd.of(hosts)
    found = np.empty(USUAL_RELATIVES * len(hosts.charge), RELATIVE)
    count = _find(hosts, by_end, letters, forms, mass, found)
    if count > len(found):
        found = np.empty(count, RELATIVE)
        _find(hosts, by_end, letters, forms, mass, found)
    return found[:count]


@leaf
def common_ends(one: Array, other: Array) -> tuple[int, int]:
    """How many residue masses two peptides have in common at their start, and at their end."""
    shorter = min(len(one), len(other))
    head = 0
    tail = 0
    while head < shorter and abs(one[head] - other[head]) < SAME_RESIDUE:
        head += 1
    while tail < shorter and abs(one[len(one) - 1 - tail] - other[len(other) - 1 - tail]) < SAME_RESIDUE:
        tail += 1
    return head, tail


@leaf
def _reads_as(masses: Array, first: int, end: int, other: Array) -> bool:
    """Whether a peptide is the `other`, once its residues first:end are reversed."""
    if len(masses) != len(other):
        return False
    for site in range(len(masses)):
        source = first + end - 1 - site if first <= site < end else site
        if abs(masses[source] - other[site]) >= SAME_RESIDUE:
            return False
    return True


@kernel
def made_up_residues(start: Array, masses: Array, host_start: Array, host_masses: Array) -> Array:
    """For each residue of the made-up relatives, its place among those of the real ones. Relative i has host i.

    What a real relative does not share with its host is reversed. Where that gives either of the two again, as with a
    single substitution, the stretch grows into the shorter common end. The last residue, which is the enzyme's, stays.
    """
    source = np.arange(start[-1])
    for row in range(len(start) - 1):
        own = masses[start[row] : start[row + 1]]
        host = host_masses[host_start[row] : host_start[row + 1]]
        head, tail = common_ends(own, host)
        last = len(own) - 1
        first = min(head, last)
        end = max(min(len(own) - tail, last), first)
        while (first > 0 or end < last) and (_reads_as(own, first, end, own) or _reads_as(own, first, end, host)):
            if first > 0 and (head <= tail or end == last):
                first -= 1
            else:
                end += 1
        for site in range(first, end):
            source[start[row] + site] = start[row] + first + end - 1 - site
    return source
