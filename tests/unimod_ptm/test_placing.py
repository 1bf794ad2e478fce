import numpy as np
import pytest
from made_peaks import ladder, plain_masses
from scipy.stats import binom

from unbraid.chemistry.masses import RESIDUE_MASSES
from unbraid.evidence.ptmrs import binomial_score, ranked
from unbraid.peptides.forms import tabulate
from unbraid.settings import IndexSettings
from unbraid.statistics.tempering import TEMPERINGS, calibrated_tempering, tempering_likelihood
from unbraid.unimod_ptm.catalogue import as_arrays, catalogue
from unbraid.unimod_ptm.placing import MOST_MODS, SHIFT, UNUSED, Modified, Tables, place_modifications

SEARCH = IndexSettings(variable_mods="Phospho@STY")
PEPTIDE, PHOSPHO = "AGSLNEKFCDTVYR", 79.966331


@pytest.fixture(scope="module")
def known():
    entries, losses = catalogue(SEARCH, "+333.333@F"), np.zeros((1, 128))
    losses[0, list(b"ST")] = 97.976896
    return entries, Tables(
        tabulate(SEARCH), losses, as_arrays(entries), np.array([RESIDUE_MASSES.get(chr(c), 0.0) for c in range(128)])
    )


def ions_with(site, shift):
    masses = plain_masses(PEPTIDE)
    masses[PEPTIDE.index("C")] += 57.021464
    masses[site] += shift
    return ladder(masses)


USUAL = np.searchsorted(TEMPERINGS, 0.25)


def moved(tables, ions, rule, shift=0.0, slot=3, is_variant=False):
    mz = np.unique(np.append(ions, np.random.default_rng(0).uniform(150, 1700, 50))).astype(np.float32)
    heights = np.where(np.isin(mz, np.float32(ions)), 50, 20).astype(np.float32)
    rules, letters = np.array([[rule] + [UNUSED] * (MOST_MODS - 1)]), np.frombuffer(PEPTIDE.encode(), np.uint8).copy()
    peptides = Modified(
        np.array([0, len(PEPTIDE)]),
        letters,
        np.array([2]),
        np.zeros(1, np.uint8),
        rules,
        0 * rules + slot,
        np.array([shift]),
        np.array([0.008]),
        np.array([is_variant]),
        np.array([0]),
        np.array([True]),
    )
    return place_modifications(tables, peptides, np.array([0, len(mz)]), mz, heights, 1e-5)


def placed(known, ions, rule, shift=0.0, slot=3):
    """Slots and probabilities of the isomers, and the shift's name. `slot` is where the search has put it."""
    entries, tables = known
    slot, _, probability, entry, _ = moved(tables, ions, rule, shift, slot)
    probability = probability[..., USUAL]
    isomers = probability[0, :, 0] >= 0
    return (
        slot[0, isomers, 0].tolist(),
        probability[0, isomers, 0].tolist(),
        entries[entry[0, 0]].name if entry[0, 0] >= 0 else None,
    )


@pytest.mark.parametrize(
    ("site", "shift", "slot", "name"),
    [
        (6, 42.010565, 7, "Acetyl"),
        (0, 43.005814, 0, "Carbamyl"),
        (4, 0.984016, 5, "Deamidated"),
        (12, 44.985078, 13, "Nitro"),
        (8, -57.021464, 9, "No Carbamidomethyl"),
        (11, RESIDUE_MASSES["W"] - RESIDUE_MASSES["V"], 12, "Val->Trp"),
        (7, 333.333, 8, "+333.3330"),
        (3, 211.7, 4, None),
    ],
)
def test_a_shift_gets_its_site_and_its_name(known, site, shift, slot, name):
    slots, probabilities, found = placed(known, ions_with(site, shift), SHIFT, shift)
    assert (slots, found) == ([slot], name)
    assert probabilities[0] > 0.6


@pytest.mark.parametrize(("is_variant", "name"), [(False, "Oxidation"), (True, "Phe->Tyr")])
def test_a_shift_that_was_sought_as_a_substitution_stays_one(known, is_variant, name):
    entries, tables = known
    oxygen = 15.994915
    found = moved(tables, ions_with(7, oxygen), SHIFT, oxygen, is_variant=is_variant)
    assert (found.slot[0, 0, 0], entries[found.entry[0, 0]].name) == (8, name)


@pytest.mark.parametrize(("enzyme", "may_be_last"), [("trypsin", False), ("lys-c", True)])
def test_citrulline_is_not_put_on_an_arginine_that_was_cut(known, enzyme, may_be_last):
    search = IndexSettings(enzyme=enzyme, variable_mods="Deamidated@NR")
    entries, ions = catalogue(search, "none"), ions_with(len(PEPTIDE) - 1, 0.984016)
    own = entries, known[1]._replace(chemistry=tabulate(search), names=as_arrays(entries))
    assert (len(PEPTIDE) in placed(own, ions, 0, slot=5)[0]) == may_be_last
    slots, _, name = placed(own, ions, SHIFT, 0.984016)
    assert ((slots, name) == ([len(PEPTIDE)], "Deamidated")) == may_be_last


def test_a_site_is_as_sure_as_the_ions_between_the_choices(known):
    ions = ions_with(10, PHOSPHO)
    slots, (sure,), _ = placed(known, ions, 0)
    _, (unsure,), _ = placed(known, ions[:10], 0)
    assert slots == [11]
    assert sure > 0.95
    assert unsure == pytest.approx(0.5, abs=0.1)


def with_rules(known, variable_mods, **more):
    search = IndexSettings(variable_mods=variable_mods, **more)
    return known[1]._replace(chemistry=tabulate(search), rule_loss=np.zeros((variable_mods.count("@"), 128)))


def test_a_terminus_and_its_residue_share_their_probability(known):
    found = moved(with_rules(known, "Acetyl@n-term,Acetyl@AS"), ions_with(0, 42.010565), 1)
    assert found.slot[0, 0, 0] in (0, 1) and found.rule[0, 0, 0] == found.slot[0, 0, 0]
    assert found.probability[0, 0, 0, -1] == pytest.approx(0.5, abs=0.01)


def test_no_modification_moves_to_where_it_would_change_the_mass(known):
    tables = with_rules(known, "Acetyl@SC")  # on C it would replace the alkyl group
    assert moved(tables, ions_with(8, 42.010565), 0).slot[0, 0, 0] == 3


def test_decoy_residues_get_what_the_ions_give_them(known):
    on_real, on_decoy = (moved(known[1], ions_with(site, PHOSPHO), 0).on_real_site[0] for site in (10, 5))
    assert on_real[-1] > 0.95 and on_decoy[-1] < 0.05


@pytest.mark.parametrize("true", [0.15, 0.5])
def test_the_tempering_is_learned_from_decoy_residues_and_is_low_without_them(true):
    random = np.random.default_rng(0)
    score = random.normal(0, 8, (3000, 10))
    site = (true * score + random.gumbel(size=score.shape)).argmax(axis=1)
    is_real = (random.random(score.shape) < 0.2) | (np.arange(10) == site[:, None])
    odds = np.exp(score[..., None] * TEMPERINGS)
    on_real_site = (odds * is_real[..., None]).sum(axis=1) / odds.sum(axis=1)
    assert 0.7 * true < TEMPERINGS[calibrated_tempering(tempering_likelihood(on_real_site))] < true
    assert TEMPERINGS[calibrated_tempering(tempering_likelihood(0 * on_real_site))] < 0.07


def test_neutral_losses_place_a_site(known):
    ions = ions_with(10, PHOSPHO)
    ions[10:, 0] -= 97.976896
    ions[:10, 1] -= 97.976896
    slots, (probability,), _ = placed(known, np.append(ions[10:, 0], ions[:10, 1]), 0)
    assert slots == [11]
    assert probability > 0.75


def test_co_eluting_isomers_are_both_reported(known):
    slots, _, _ = placed(known, np.append(ions_with(2, PHOSPHO), ions_with(10, PHOSPHO)), 0)
    assert sorted(slots) == [3, 11]


@pytest.mark.parametrize(("matches", "trials", "chance"), [(1, 5, 0.1), (7, 30, 0.02), (20, 20, 0.5), (2, 40, 0.3)])
def test_binomial_score(matches, trials, chance):
    assert binomial_score(matches, trials, chance) == pytest.approx(-binom.logsf(matches - 1, trials, chance))


def test_peaks_are_ranked_within_their_hundred():
    spectrum = ranked(np.float32([110, 150, 190, 210, 290]), np.float32([5, 9, 7, 1, 2]), 1e-5)
    assert spectrum.depth.tolist() == [2, 0, 1, 1, 0]
