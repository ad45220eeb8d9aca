"""The written-out gradient of the mixture density network, against autograd."""

import pytest
import torch

from torchdelfi.core import networks
from torchdelfi.core.seeding import Random
from torchdelfi.estimators.network import pairs, residual_log_prob
from torchdelfi.estimators.network_gradient import residual_gradient

MEMBERS, ROWS, INPUTS, TERMS = 2, 30, 3, 4


def some_weights(parts, size, components, hidden, random):
    def noise(*shape):
        return 0.3 * random.normal(*shape).float()

    weights = {"mixture": tuple(noise(MEMBERS, components, *[size] * axes) for axes in (0, 1, 1, 2))}
    outputs = {"shift": size, "scale": size + len(pairs(size, random.device)[0]), "gate": components * (1 + 2 * size)}
    for part in parts:
        layers = networks.new_layers(INPUTS, hidden, outputs[part], MEMBERS, random, TERMS * (part == "shift"))
        weights[part] = tuple(layer + 0.3 * noise(*layer.shape) for layer in layers)
    return weights


def both_gradients(weights, size, random):
    x, r = (random.normal(MEMBERS, ROWS, width).float() for width in (INPUTS + TERMS, size))
    expected = networks.by_autograd(lambda leaves, _: residual_log_prob(leaves, x, r), weights, None)
    return residual_gradient(weights, x, r), expected


@pytest.mark.parametrize("parts", [(), ("shift",), ("scale",), ("shift", "gate"), ("shift", "scale", "gate")])
@pytest.mark.parametrize(("size", "components", "hidden"), [(1, 1, (5,)), (3, 2, (6, 4)), (15, 3, (4, 5, 6))])
def test_it_equals_autograd(parts, size, components, hidden, device):
    random = Random(0, torch.device(device))
    found, expected = both_gradients(some_weights(parts, size, components, hidden, random), size, random)
    assert list(found) == list(expected)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("part", ["scale", "gate"])
def test_a_scale_at_its_limit_is_pushed_no_further(part):
    random = Random(0, torch.device("cpu"))
    weights = some_weights(("shift", part), 1, 1, (5,), random)
    weights[part][-1][..., -1] = -40.0
    found, expected = both_gradients(weights, 1, random)
    assert not found[part][-1][..., -1].any()
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
