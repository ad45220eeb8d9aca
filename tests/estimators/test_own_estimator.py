"""A user's estimator. `test_estimators.py` holds it to the contract of ours, and the manual's has a zuko flow."""

import json
import shutil
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cobaya
import numpy as np
import own_estimator
import pytest
import torch
from cases import OBSERVED, PRIOR, assert_moments, draws, exact, linear
from own_estimator import Heteroscedastic
from scipy import special, stats

import torchdelfi as td

pytestmark = pytest.mark.slow


def changed(**methods):
    return type("Changed", (Heteroscedastic,), methods)


def test_it_learns_what_the_polynomial_cannot_and_passes_the_checks():
    """The parameter shows in the scatter alone."""
    observed, grid = np.array([0.3, -0.9, 0.5, 0.1, -0.4, 0.7]), np.linspace(-1, 1, 400)
    options = {"observed": observed, "rounds": 1, "compressor": "none", "estimator": Heteroscedastic}
    model = td.train(lambda theta, rng: rng.normal(0, np.exp(theta), 6), {"a": stats.uniform(-1, 2)}, 1500, **options)
    weights = special.softmax(stats.norm.logpdf(observed, 0, np.exp(grid[:, None])).sum(1))
    assert_moments(model.posterior(), [weights @ grid], [np.cov(grid, aweights=weights) ** 0.5])
    assert "Heteroscedastic" in repr(model) and td.check(model)[0].passed


def test_rounds_repeat_and_leave_the_global_generator_alone():
    state = torch.get_rng_state()
    first, second = (td.train(linear, PRIOR, 400, observed=OBSERVED, rounds=2, estimator=Heteroscedastic) for _ in "ab")
    assert torch.equal(first.posterior().chain, second.posterior().chain) and torch.equal(state, torch.get_rng_state())
    assert_moments(first.posterior(), *exact(), shift=0.3, width=0.15)


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        (Heteroscedastic(2, 3), "must be a class or function"),
        (lambda parameters, summaries: stats.norm(), "it returned a rv_continuous_frozen"),
        (torch.nn.Linear, "no attribute 'log_prob'"),
        (td.MDN, "an object such as"),
        (changed(log_prob=lambda self, s, t: self.given(t).log_prob(s)), "a log_prob and a sample for each row"),
        (changed(sample=lambda self, t: self.given(t).sample((1,))), r"and \(1, 5, 2\)"),
        (changed(log_prob=lambda self, s, t: -0.5 * s.square().sum(1)), "integrates to 6.28"),
    ],
)
def test_a_fault_shows_before_anything_is_simulated(design, cause):
    with pytest.raises(td.InputError, match=cause):
        td.train(lambda theta: pytest.fail("simulated"), PRIOR, 100, estimator=design)


def test_a_checkpoint_needs_the_same_design_again(tmp_path, model):
    td.fit(*draws(200), PRIOR, observed=OBSERVED, estimator=Heteroscedastic).save(path := tmp_path / "own")
    assert td.load(path).compressor(OBSERVED).shape == (3,)
    with pytest.raises(td.InputError, match="estimator=Heteroscedastic"):
        td.load(path).posterior()
    with pytest.raises(td.InputError, match="not of the design"):
        td.load(path, estimator=partial(Heteroscedastic, hidden=9))
    with pytest.raises(td.InputError, match="does not give the densities"):
        td.load(path, estimator=changed(given=lambda self, theta: Heteroscedastic.given(self, -theta)))
    model.save(tmp_path / "ours")
    with pytest.raises(td.InputError, match="no estimator of yours"):
        td.load(tmp_path / "ours", estimator=Heteroscedastic)


def test_from_a_config_through_the_commands_and_into_cobaya(cli, small_triangles):
    Path("project").mkdir()
    shutil.copy(own_estimator.__file__, "project/mine.py")
    np.savez("project/suite.npz", theta=draws(400)[0], data=draws(400)[1], observed=OBSERVED)
    Path("project/config.yaml").write_text(
        "theta: suite.npz\ndata: suite.npz\nobserved: suite.npz\nprior: {a: {normal: [0, 1]}, b: {normal: [0, 1]}}\n"
        "estimator: mine.py:Heteroscedastic"
    )
    assert "3 fits of your estimator" in cli("train", "project/config.yaml", "--out", "run")
    assert "project" not in json.dumps(json.loads(Path("run/summary.json").read_text())["identity"]["estimator"])
    code = "project/mine.py:Heteroscedastic"
    assert "--estimator" in cli("check", "run", status=2)
    assert "calibration" in cli("check", "run", "--estimator", code)
    assert "ln evidence" in cli("posterior", "run", "--estimator", code)

    likelihood = {"torchdelfi.cobaya.Likelihood": {"checkpoint": "run", "estimator": code}}
    theirs = cobaya.get_model({"likelihood": likelihood, "params": {name: {"prior": [-3, 3]} for name in "ab"}})
    ours = td.load("run", estimator=Heteroscedastic).log_likelihood([0.5, -0.4])
    assert theirs.loglikes([0.5, -0.4])[0][0] == pytest.approx(float(ours))

    with Path("project/mine.py").open("a") as file:
        file.write("\nCHANGED = True\n")
    assert "estimator" in cli("train", "project/config.yaml", "--out", "run", status=2)


class Noting:
    """An object that follows the protocol, around one of ours."""

    def __init__(self, inner):
        self.inner = inner

    def fit(self, examples, random):
        return self.inner.fit(examples, random).noting("It was wrapped.")


def test_an_object_that_follows_the_protocol_trains_and_is_given_again_for_a_refit(tmp_path):
    model = td.train(linear, PRIOR, 600, observed=OBSERVED, estimator=Noting(td.MDN()))
    model.save(tmp_path / "model")
    assert "It was wrapped." in model.record.notes
    assert_moments(td.load(tmp_path / "model").posterior(), *exact())
    assert isinstance(td.load(tmp_path / "model", estimator=Noting(td.MDN())).estimator, Noting)


def test_a_wrapped_joint_density_is_not_divided_by_a_prior_that_its_simulations_did_not_follow():
    theta = np.random.default_rng(0).normal(1.0, 0.7, (3000, 2))
    model = td.fit(theta, linear(theta, np.random.default_rng(1)), PRIOR, estimator=Noting(td.GMM(1)))
    assert_moments(model.posterior(OBSERVED), *exact())


def test_an_object_that_gives_no_fit_is_refused():
    with pytest.raises(td.InputError, match="must return a Fit, got NoneType"):
        td.train(linear, PRIOR, 100, estimator=SimpleNamespace(fit=lambda *_: None))
