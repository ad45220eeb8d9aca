"""The closed form against which the worked example is measured."""

import numpy as np
import pytest
import supernova_population as example
import torch
from scipy import special, stats


@pytest.mark.slow
def test_the_closed_form_is_the_integral_over_the_population(monkeypatch):
    rows = [0, 300, 650]
    for name in ("REDSHIFTS", "LIMITS"):
        monkeypatch.setattr(example, name, getattr(example, name)[rows])
    monkeypatch.setattr(example, "OBJECTS", {key: values[rows] for key, values in example.OBJECTS.items()})
    monkeypatch.setattr(example, "ERRORS", np.tile([0.2, 0.7, 0.06], (3, 1)))  # wide, so that plain draws will do
    values = [0.3, -1.0, -19.2, 0.14, 2.2, 3.8, 0.1, 0.0, 1.0, -0.07, 0.05, 0.06]
    hyper = dict(zip(example.PRIOR.names, torch.tensor(values, dtype=torch.float64), strict=True))
    torch.manual_seed(0)
    parts = example.population(hyper)
    own = {name: parts[name].sample((400_000, 3)) for name in ("stretch", "colour", "dust")}
    magnitude = parts["magnitude"](own).sample().numpy()
    means = np.stack([magnitude, own["stretch"], own["colour"] + own["dust"]], -1)
    weights = stats.norm.pdf(fit := example.OBJECTS["fit"], means, example.ERRORS).prod(-1)
    detected = special.ndtr(-magnitude / np.hypot(example.SOFTNESS, 0.2)).mean(0)
    expected = np.log(weights.mean(0) * special.ndtr(-fit[:, 0] / example.SOFTNESS) / detected).sum()
    found = example.exact_likelihood({name: value.numpy()[None] for name, value in hyper.items()})
    assert found[0] == pytest.approx(expected, abs=0.03)
    dust = (weights * own["dust"].numpy()).sum(0) / weights.sum(0)
    assert example.exact_dust(torch.tensor([values])) == pytest.approx(dust, rel=0.03)
