import numpy as np
import pytest
from made_peaks import sequences_of

from unbraid.chemistry.masses import PROTON
from unbraid.peptides.digest import HAS_DECOY, PeptideSpans
from unbraid.peptides.relatives import Hosts, find_relatives, made_up_residues


def common(one, other):
    pairs = list(zip(one.replace("I", "L"), other.replace("I", "L"), strict=False))
    return next((at for at, (left, right) in enumerate(pairs) if left != right), len(pairs))


@pytest.mark.parametrize("seed", range(5))
def test_relatives_are_those_of_a_plain_comparison(seed):
    random = np.random.default_rng(seed)
    texts = ["".join(random.choice(list("AIL"), random.integers(6, 11))) for _ in range(120)]
    hosts, forms = sequences_of(texts[:20]), sequences_of(texts)
    mass, low = random.uniform(1000, 1100, 120), random.uniform(480, 540, 20)
    spans = PeptideSpans(forms.start[:-1], forms.lengths, np.full(120, HAS_DECOY, np.uint8))
    found = find_relatives(Hosts(hosts.start, hosts.letters, hosts.charge, low, low + 25), forms.letters, spans, mass)
    expected = set()
    for host, form, decoy in np.ndindex(20, 120, 2):
        text = texts[form][0] + texts[form][-2:0:-1] + texts[form][-1] if decoy else texts[form]
        ends = common(texts[host], text), common(texts[host][::-1], text[::-1])
        shorter = min(len(text), len(texts[host]))
        is_inside = low[host] <= mass[form] / 2 + PROTON <= low[host] + 25
        if is_inside and max(ends) >= 4 and min(sum(ends), shorter) >= max(5, 0.6 * shorter):
            expected.add((host, form, decoy, 2, min(sum(ends), shorter)))
    assert len(expected) > 80 and sorted(found.tolist()) == sorted(expected)


@pytest.mark.parametrize(
    ("real", "host", "made_up"),
    [
        ("LGQEKGNHFDVR", "GNHFDVR", "KEQGLGNHFDVR"),
        ("GNHFDVR", "LGQEKGNHFDVR", "NGHFDVR"),
        ("AVPEGFGYR", "AAPEGFGYR", "VAPEGFGYR"),
        ("TAENEFVK", "ATENEFVK", "EATNEFVK"),
        ("TWPTEDDPK", "TWPTEDDPR", "TWPTEDPDK"),
    ],
)
def test_a_made_up_relative_keeps_the_mass_and_is_neither_of_the_two(real, host, made_up):
    own, other = sequences_of([real]), sequences_of([host])
    assert bytes(own.letters[made_up_residues(own.start, own.masses, other.start, other.masses)]).decode() == made_up
