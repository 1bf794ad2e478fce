import numpy as np
import pytest
from made_peaks import random_peptides, sequences_of

from unbraid.models import site_network as layout
from unbraid.models.composition import TERMS, term_matrix
from unbraid.models.intensities import Intensities, predict_heights
from unbraid.models.residues import ACETYL, FREE_C, OUTSIDE, OXIDISED_M, PADDING, PHOSPHO_S, TOKENS, encode
from unbraid.models.summed import Summed, corrected_predictions, summed_predictions
from unbraid.models.training import LINEAR_FROM, SUM_SCALE, Examples, add_gradient


def random_network(seed):
    return np.random.default_rng(seed).normal(0, 0.1, (layout.ROWS, 32)).astype(np.float32)


def plain_outputs(network, letters, charge, sites):
    """[site, output], in float64 and with none of the kernels' layout tricks."""
    inputs = np.hstack(np.split(network[: layout.DENSE].astype(float), layout.BLOCKS))
    tokens, size, outputs = [letter - ord("A") for letter in letters.tolist()], len(letters), []
    for site in range(sites):
        window = [tokens[at] if 0 <= at < size else OUTSIDE for at in range(site - 3, site + 5)]
        rows = [layout.NEIGHBOUR + place * TOKENS + token for place, token in enumerate(window)]
        rows += [layout.SO_FAR + token for token in tokens[: site + 1]] + [layout.ANYWHERE + token for token in tokens]
        rows += [layout.FIRST + tokens[0], layout.LAST + tokens[-1], layout.BEFORE_FIRST + OUTSIDE, layout.STYLE]
        rows += [layout.FROM_START + min(site, 15), layout.FROM_END + min(size - 1 - site, 15)]
        first = np.maximum(inputs[[*rows, layout.LENGTH + size, layout.CHARGE + charge]].sum(axis=0), 0)
        second = np.maximum(first @ network[layout.DENSE : layout.DENSE_BIAS] + network[layout.DENSE_BIAS], 0)
        outputs.append(network[layout.OUTPUT :] @ second)
    return np.array(outputs)


def sought(size):
    """For charge 2: no doubly charged b ion, and no doubly charged y ion of under four residues."""
    return np.array([[1, 1, 0, size - 1 - bond >= 4] for bond in range(size - 1)], bool)


@pytest.mark.parametrize("seed", range(3))
def test_predictions_are_those_of_a_plain_network(seed):
    network, peptides = random_network(seed), random_peptides(np.random.default_rng(seed), 6)
    sums = summed_predictions(network, peptides)
    heights = predict_heights(Intensities(np.array([network] * 3), np.zeros(3, np.int64)), peptides)
    for row, letters in enumerate(np.split(peptides.letters, peptides.start[1:-1])):
        outputs = plain_outputs(network, letters, 2, len(letters))
        assert sums[row] == pytest.approx(SUM_SCALE * outputs[:, 0].sum(), abs=1e-5)
        plain = np.exp(outputs[:-1]) * sought(len(letters))
        assert heights[peptides.slots_of(np.array([row]))] == pytest.approx((plain / plain.max()).ravel(), abs=1e-5)


@pytest.mark.parametrize("task", ["heights", "sum"])
def test_the_gradient_is_the_slope_of_the_loss(task):
    random, network, peptide = np.random.default_rng(0), random_network(0), sequences_of(["ADEFGHLMNPQSTVWYAK"])
    heights, values = random.random(17 * 4).astype(np.float32), summed_predictions(network, peptide) + 0.01

    def loss(weights):
        outputs = plain_outputs(weights, peptide.letters, 2, 18)
        if task == "sum":
            return (SUM_SCALE * outputs[:, 0].sum() - values[0]) ** 2 / (2 * LINEAR_FROM)
        logs, seen = outputs[:-1][sought(18)], heights.reshape(-1, 4)[sought(18)]
        return np.log(np.exp(logs).sum()) - seen @ logs / seen.sum()

    gradient, wanted = np.zeros_like(network), (heights, np.empty(0)) if task == "heights" else (heights[:0], values)
    add_gradient(network, Examples(peptide, np.zeros(1, np.int64), *wanted), np.arange(1), gradient)
    for _ in range(5):
        step = 1e-7 * random.normal(size=network.shape)
        assert (gradient * step).sum() == pytest.approx((loss(network + step) - loss(network - step)) / 2, rel=0.01)


def test_modifications_are_told_by_their_masses():
    peptide, tokens = sequences_of(["MSCCK"]), np.empty(5 + 2 * PADDING, np.int64)
    encode(peptide.letters, peptide.masses + np.array([58.0055, 79.9663, 57.0215, 0, 8.0142]), 0, 5, tokens)
    assert tokens[PADDING - 1 : PADDING + 6].tolist() == [ACETYL, OXIDISED_M, PHOSPHO_S, 2, FREE_C, 10, OUTSIDE]


def test_the_correction_is_a_product_with_the_terms():
    random = np.random.default_rng(0)
    peptides, model = random_peptides(random, 30), Summed.of(random_network(0))
    peptides.masses[::7] += 28.03
    model.weights[:] = random.normal(size=(3, TERMS))
    terms = term_matrix(peptides, summed_predictions(model.networks[0], peptides))
    assert corrected_predictions(model, peptides) == pytest.approx((terms * model.weights[peptides.fold]).sum(axis=1))
