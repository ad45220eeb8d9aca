"""The learned likelihood inside Pyro, and beside a formula."""

import json
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, assert_moments, exact, linear
from pyro import distributions as dist
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from scipy import stats

import torchdelfi as td


def test_the_distribution_is_the_likelihood(model):
    theta = model.prior.sample((4, 5), seed=0).requires_grad_()
    values = model.distribution(theta).log_prob(model.observed_summary)
    assert torch.allclose(values, model.log_likelihood(theta))
    exact_slope = (OBSERVED - theta.detach().numpy() @ MATRIX.T) @ MATRIX / NOISE**2
    assert np.allclose(torch.autograd.grad(values.sum(), theta)[0], exact_slope, rtol=0.2, atol=1.0)
    torch.manual_seed(0)
    draws = model.distribution({"a": torch.tensor([1.0, 0.0]), "b": 0.0}).expand([3, 2]).sample((2000,))
    assert draws.shape == (2000, 3, 2, 3) and np.allclose(draws.mean((0, 1)), [MATRIX[:, 0], np.zeros(3)], atol=0.06)


def with_errors(theta, rng):
    return {"y": rng.normal(theta[0], error := rng.uniform(0.3, 1)), "error": error}


@pytest.fixture(scope="module")
def of_an_object():
    return td.train(with_errors, {"x": stats.uniform(-6, 12)}, 3000, given=["error"])


OBJECTS = {"y": np.array([0.2, 1.4, 1.1, 2.3, 0.6]), "error": np.array([0.4, 0.9, 0.5, 0.7, 0.6])}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["NUTS", "SVI"])
def test_a_user_s_plate_gives_the_closed_form(of_an_object, method):
    def hierarchy(summaries):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("objects", len(summaries)):
            pyro.sample("data", of_an_object.distribution({"x": pyro.sample("x", dist.Normal(mu, 0.5))}), obs=summaries)

    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    summaries = of_an_object.compressor(OBJECTS)
    if method == "NUTS":
        (chain := MCMC(NUTS(hierarchy), 400, 100, disable_progbar=True)).run(summaries)
        mu = chain.get_samples()["mu"]
    else:
        guide = AutoMultivariateNormal(hierarchy)
        svi = SVI(
            hierarchy,
            guide,
            pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.995}),
            Trace_ELBO(16, vectorize_particles=True),
        )
        for _ in range(500):
            svi.step(summaries)
        mu = torch.stack([guide()["mu"] for _ in range(1000)]).detach()
    weights = 1 / (0.25 + OBJECTS["error"] ** 2)
    std = (1 + weights.sum()) ** -0.5
    assert abs(mu.mean() - std**2 * weights @ OBJECTS["y"]) < 0.25 * std and abs(mu.std() / std - 1) < 0.2


def test_samples_share_the_known_quantities_and_nothing_lies_beyond_the_prior(of_an_object):
    torch.manual_seed(0)
    draws = of_an_object.distribution(torch.zeros(5, 1), OBJECTS).sample((3000,))
    assert np.allclose(draws[..., 0].std(0), OBJECTS["error"], rtol=0.1) and np.allclose(
        draws[0, :, 1], OBJECTS["error"]
    )
    inside, beyond = of_an_object.distribution(torch.tensor([[6.0], [6.5]])).log_prob([6.5, 0.5])
    assert beyond < inside - 10
    with pytest.raises(td.InputError, match="need `observed`"):
        of_an_object.distribution([0.0]).sample()
    with pytest.raises(td.InputError, match="as model.compressor"):
        of_an_object.distribution([0.0]).log_prob([1.0])
    with pytest.raises(td.InputError, match="lacks x"):
        of_an_object.distribution({"y": 0.0})


@pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")
def test_the_chance_of_success_is_learned(model):
    lossy = td.train(
        lambda x, rng: rng.normal(x) if rng.normal(x[0]) > 0 else [np.nan], {"x": stats.uniform(-2, 4)}, 3000
    )
    assert np.allclose(lossy.log_success([[-1.0], [0.0], [1.0]]).exp(), stats.norm.cdf([-1, 0, 1]), atol=0.05)
    assert model.log_success(torch.zeros(4, 2)).tolist() == [0.0] * 4


def ruler(p):
    return stats.norm.logpdf(0.3, p["a"] + p["zero"], NOISE)


WITH_THE_RULER = np.r_[OBSERVED, 0.3], np.block([[MATRIX, np.zeros((3, 1))], [np.array([[1, 0, 1]])]])


@pytest.mark.parametrize("prior", [{"zero": stats.norm()}, PRIOR | {"zero": stats.norm()}])
def test_a_formula_brings_its_own_parameter(model, prior):
    both = td.joint({"ours": model, "ruler": td.Analytic(ruler, prior)})
    mean, std, log_evidence = exact(*WITH_THE_RULER)
    assert_moments(both, mean, std)
    assert both.log_evidence.value == pytest.approx(log_evidence, abs=0.15) and both.tension.sigma < 2
    assert both.experiments["ruler"].constraints()["b"]["std"] == pytest.approx(1, abs=0.05)


def test_a_formula_gets_fixed_values_and_is_held_to_the_roles_of_the_others():
    fixed = td.train(linear, td.Parameters(PRIOR, fixed={"a": 0.5}), 300, observed=OBSERVED, rounds=1)
    with pytest.warns(td.DelfiWarning, match="share no parameter"):
        zero = td.joint([fixed, td.Analytic(ruler, {"zero": stats.norm()})]).constraints()["zero"]
    assert zero["mean"] == pytest.approx(-0.2 / (1 + NOISE**2), abs=0.02)
    varied = td.Analytic(ruler, {"a": stats.norm(), "zero": stats.norm()})
    with pytest.raises(td.InputError, match="has a fixed at 0.5"):
        td.joint([fixed, varied])
    averaged = td.train(linear, td.Parameters(PRIOR, nuisances=["a"]), 300, observed=OBSERVED, rounds=1)
    with pytest.raises(td.InputError, match="averaged over the nuisance a"):
        td.joint([averaged, varied])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (ruler, "needs 'zero', which has no prior"),
        (lambda p: 1.0, "one value for each"),
        (lambda p: np.nan * p["a"], "NaN all over"),
    ],
)
def test_a_wrong_formula_gets_a_clear_error(model, function, message):
    with pytest.raises(td.InputError, match=message):
        td.joint([model, td.Analytic(function)])


@pytest.mark.slow
def test_the_command_joins_a_formula(model, cli):
    model.save("model.safetensors")
    Path("own.py").write_text(
        "import torchdelfi as td\nfrom scipy import stats\n"
        "ruler = td.Analytic(lambda p: stats.norm.logpdf(0.3, p['a'] + p['zero'], 0.4), {'zero': stats.norm()})\n"
    )
    cli("joint", "model.safetensors", "--analytic", "own.py:ruler")
    found = json.loads(Path("runs/joint/summary.json").read_text())["parameters"]["zero"]
    assert found["std"] == pytest.approx(exact(*WITH_THE_RULER)[1][2], rel=0.1)
