import numpy as np
import pytest

from unbraid.statistics.set_network import ITEMS_PER_UNIT, SetNetwork, Sets, first_weights, logits, loss_gradient


def plain_logit(network, items, context):
    pooled = sum(np.maximum(np.maximum(item @ network.first, 0) @ network.second, 0) for item in items)
    summary = np.concatenate([pooled / ITEMS_PER_UNIT, context, [1]])
    return np.maximum(summary @ network.hidden, 0) @ network.output + summary @ network.bypass


@pytest.fixture
def made():
    random = np.random.default_rng(0)
    sets = Sets(random.standard_normal((20, 5, 4), np.float32), random.standard_normal((20, 3), np.float32))
    weights, network = first_weights(sets, random)
    weights += 0.05 * random.standard_normal(len(weights), np.float32)
    return sets, network, random


def test_logits_equal_the_formula_and_an_absent_item_adds_nothing(made):
    sets, network, _ = made
    expected = [plain_logit(network, *own) for own in zip(*sets, strict=True)]
    assert logits(network, sets) == pytest.approx(expected, abs=1e-4)
    padded = sets._replace(items=np.pad(sets.items, [(0, 0), (2, 0), (0, 0)]))
    assert logits(network, padded) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("layer", SetNetwork._fields)
def test_the_gradient_is_that_of_the_loss(made, layer):
    sets, network, random = made
    is_target = random.random(20) < 0.5
    direction = random.standard_normal(getattr(network, layer).shape)

    def loss(step):
        moved = network._replace(**{layer: getattr(network, layer) + step * direction})
        logit = np.array([plain_logit(moved, items.astype(float), own) for items, own in zip(*sets, strict=True)])
        return np.mean(np.logaddexp(0, logit) - is_target * logit)

    slope = (getattr(loss_gradient(network, sets, is_target), layer) * direction).sum()
    assert slope == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-3)
