"""The test of what the raw data still tell once their summaries are known."""

from dataclasses import replace

import numpy as np
import pytest
from cases import PRIOR, draws
from scipy import stats

import torchdelfi as td

pytestmark = pytest.mark.slow


def verdict(model):
    return next(finding for finding in td.check(model) if finding.name == "compression")


def test_the_loss_and_its_parameter_match_the_closed_form(tmp_path):
    """The function keeps all twelve readings of a, and one of the twelve of b."""
    theta, data = draws(600, 0, np.repeat(np.eye(2), 12, 0), 0.5)
    td.fit(theta, data, PRIOR, observed=data[0], compressor=lambda x: [x[:12].mean(), x[12]]).save(tmp_path / "model")
    with pytest.warns(td.DelfiWarning, match="most of all about b, .* default compressor"):
        posterior = td.load(tmp_path / "model").posterior()
    (values,) = [finding.values for finding in posterior.findings if finding.name == "compression"]
    assert values["nats_lost"] == pytest.approx(0.5 * np.log(49 / 5), abs=0.2)
    assert values["narrowing"] == pytest.approx({"a": 1, "b": (5 / 49) ** 0.5}, abs=0.06)


def test_what_only_the_noise_tells_is_seen_where_a_linear_search_is_blind():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(400, 2))
    data = rng.normal(theta[:, :1], np.exp(0.3 * theta[:, 1:]), (400, 40))
    finding = verdict(td.fit(theta, data, PRIOR, compressor=np.mean))
    assert finding.passed is False and "about b" in finding.message
    assert verdict(td.fit(theta, data, PRIOR, compressor=lambda x: [x.mean(), np.log(x.std())])).passed


def test_after_rounds_only_the_region_of_the_posterior_counts():
    """Below zero the second value tells, and the function drops it."""

    def simulator(theta, rng):
        return rng.normal([max(theta[0], 0), min(theta[0], 0)], 0.05)

    options = {"prior": {"a": stats.uniform(-2, 4)}, "simulations": 600, "compressor": lambda x: x[0]}
    assert verdict(td.train(simulator, **options)).passed is False
    assert verdict(td.train(simulator, observed=[1.0, 0.0], **options)).passed


def test_a_gaussian_score_is_doubted_where_the_noise_is_not_gaussian():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(500, 1))
    score = td.GaussianScore(lambda point: point.expand(60), np.eye(60))
    plain, wild = (
        verdict(td.fit(theta, theta + noise, {"a": stats.norm()}, compressor=score))
        for noise in (rng.normal(size=(500, 60)), rng.standard_t(2, (500, 60)))
    )
    assert plain.passed and "Fisher forecast" in plain.message and wild.passed is False


def test_nothing_passes_that_was_not_seen():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(300, 1))
    catalogues = [rng.normal(point, 3, rng.poisson(50)) for point in theta]
    finding = verdict(td.fit(theta, catalogues, {"a": stats.norm()}, compressor=np.mean))
    assert finding.passed is None and "only a part" in finding.message
    model = td.fit(*draws(300, 0, np.ones((12, 2))), PRIOR)
    assert verdict(model).passed
    assert verdict(replace(model, compressor=replace(model.compressor, leftover=None))).passed is None
