"""Every public entry point on a GPU: a real one, or else a pretence. `test_the_contract` has the estimators."""

import json
import math
import re
import warnings
from pathlib import Path

import numpy as np
import pyro
import pytest
import released
import released_2
import stored
import torch
from benchmarks.survey_problems import galaxy_box, wiggled_sky
from cases import MATRIX, NOISE, OBSERVED, PRIOR, assert_moments, draws, exact, linear
from distributed import Client, LocalCluster
from pyro import distributions as dist
from scipy import stats

import torchdelfi as td
from torchdelfi.execution import worker

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("gpu", "small_triangles")]

CONSTANTS = torch.from_numpy(MATRIX)
PYRO_MODEL = """
import pyro, torch
from pyro import distributions as dist

def model():
    a, b = pyro.sample("a", dist.Normal(0.0, 1.0)), pyro.sample("b", dist.Normal(0.0, 1.0))
    return pyro.sample("x", dist.Normal(torch.stack([a + 0.5 * b, b - 0.4 * a, 0.7 * (a + b)]), 0.4))
"""
CONFIG = "observed: [0.6, -0.7, 0.2]\nprior: {a: {normal: [0, 1]}, b: {normal: [0, 1]}}\nsimulations: 200\nrounds: 2\n"


def test_every_public_name_is_tried_here():
    errors = {name for name in td.__all__ if name.endswith(("Error", "Warning"))}
    elsewhere = {"MDN", "GMM", "Flow", "BayesianMDN", "Ensemble"}
    assert set(td.__all__) - errors - elsewhere <= set(re.findall(r"td\.(\w+)", Path(__file__).read_text()))


def test_a_model_and_all_that_its_posterior_does(tmp_path):
    prior = td.Parameters(PRIOR | {"c": stats.norm(), "d": stats.norm()}, fixed={"c": 0.0}, nuisances=["d"])
    options = {"observed": OBSERVED, "rounds": td.Rounds(2, 0.01), "store": td.Store(tmp_path), "device": "cuda"}
    model = td.train(lambda theta, rng: linear(theta[:2], rng), prior, 400, **options)
    posterior = model.posterior().derived(total=lambda p: p["a"] + p["b"])
    assert isinstance(model, td.Model) and isinstance(posterior, td.Posterior) and "total" in repr(posterior)
    assert_moments(posterior, *exact())
    results = (
        posterior.sample((3,)),
        posterior.log_prob([0.5, -0.4]),
        posterior.most_probable,
        model.log_likelihood([0.5, -0.4]),
        model.compressor(OBSERVED),
        model.proposal.log_prob(model.proposal.sample((3,), seed=0)),
        model.posterior([OBSERVED] * 2, independent=True, own_nuisances="d", prior={"a": stats.uniform(-2, 4)}).chain,
        model.posterior(log_likelihood=lambda theta: theta[:, 0] > 0.5).chain,
    )
    assert all(result.device.type == "cuda" and result.isfinite().all() for result in results)
    assert posterior.to_getdist().numrows and posterior.plot().axes
    assert posterior.profile("a", [0.5])[1].is_cuda and model.forecast([0.8, -0.4]) and posterior.to_arviz()
    assert td.overlay([posterior, model.posterior(fixed={"b": -0.4})]).plot(truths={"a": 1}).axes
    assert td.Prior.from_samples(posterior).names == ("a", "b")
    assert td.check(model)[0].passed and td.bayes_factor(model, model).value == 0
    many = model.posteriors(draws(3)[1])
    assert isinstance(many, td.Posteriors) and many.gain(draws(3)[0]).isfinite().all()
    assert many.constraints()["a"]["mean"].shape == many.log_evidence.shape == many.sample((2,)).shape[:1]


@pytest.mark.parametrize(("version", "name"), [each for each in stored.MODELS if each[0] == 2 or each[1] == "local"])
def test_every_kind_of_checkpoint_gives_its_values(version, name, monkeypatch):
    load = td.load
    monkeypatch.setattr(td, "load", lambda path, **code: load(path, "cuda", **code))
    (model, other), values = stored.opened(version, name), stored.VALUES[version]["models"][name]
    found = model.log_likelihood(values["theta"], other)
    np.testing.assert_allclose(found.cpu(), values["other_log_likelihood"], **stored.ROUNDING)
    assert found.is_cuda and model.posterior(other).survey.is_cuda


def array_score():
    noise = np.random.default_rng(0).normal(size=(60, 24))
    steps = 0.1 * released.WIDE.T[:, None]
    return td.ArrayScore([0, 0], noise, noise[:4] - steps, noise[:4] + steps, [0.1, 0.1])


def on_the_gpu():
    matrix = torch.from_numpy(released.WIDE).cuda()
    return td.GaussianScore(lambda theta: matrix @ theta, torch.ones(24, device="cuda"), curvature=True)


@pytest.mark.parametrize(
    "compressor",
    [
        lambda: td.GaussianScore(released.wide_mean, lambda theta: torch.ones(24) + 0 * theta[1]),
        on_the_gpu,
        lambda: td.LikelihoodScore(released.wide_log_likelihood),
        lambda: td.SimulatedScore(simulations=150),
        array_score,
        lambda: "auto",
        lambda: "neural",
        released_2.network,
    ],
    ids=["constants on the CPU", "on the GPU", "likelihood", "simulated", "arrays", "auto", "neural", "network"],
)
def test_each_compressor(compressor):
    observed = released.observation(released.wide, (0.4, -0.3))
    options = {"observed": observed, "rounds": 1, "compressor": compressor(), "device": "cuda"}
    simulations = 2000 if compressor is released_2.network else 400  # which starts from nothing
    posterior = td.train(released.wide, PRIOR, simulations, **options).posterior()
    assert_moments(posterior, *exact(observed, released.WIDE, 1.0), shift=0.8, width=0.4)


@pytest.mark.parametrize(
    "name",
    ["masked_maps", "catalogue", "parts", "local", "clipping", "scatter", "rates", "counts", "failures", "periodic"],
)
def test_each_kind_of_data_is_learned(name):
    options, other = released_2.models()[name]
    kinds = {"masked_maps": td.Map(2), "catalogue": td.Catalogue()}
    model = td.train(**options | {"compressor": kinds.get(name, options.get("compressor", "auto")), "device": "cuda"})
    assert model.posterior(other).survey.is_cuda


def test_suites_runs_programs_and_built_in_problems(tmp_path):
    theta, data = draws(120)
    prior = td.Prior(PRIOR, constraints=["a + b < 3"])
    options = {"observed": OBSERVED, "device": "cuda"}
    fitted = td.fit(
        torch.from_numpy(theta).cuda(), data, prior, groups=np.arange(120) // 2, cheap=draws(300, 1), **options
    )
    assert td.check(fitted, *draws(60, 2))
    run = td.Run(tmp_path, prior, 100, rounds=2, suite=draws(60, 3), **options)
    batch = run.ask()
    run.tell(batch.ids[9:], torch.from_numpy(linear(batch.theta[9:], np.random.default_rng(0))).cuda())
    run.give_up()
    program = td.Program(["awk", "BEGIN { srand({seed}); print {a} + rand(), {b} + rand() }"])
    models = fitted, run.model(), td.train(program, PRIOR, 40, observed=[0.5, 0.5], device="cuda")
    for model in (*models, td.problem("jla").train(200, rounds=2, device="cuda")):
        assert model.posterior().survey.is_cuda


@pytest.mark.parametrize("devices", [("cuda", "cpu"), ("cpu", "cuda")])
def test_models_on_two_devices_are_joined(devices):
    seen = OBSERVED, OBSERVED + 0.1
    models = [td.fit(*draws(600, seed), PRIOR, observed=seen[seed], device=devices[seed]) for seed in range(2)]
    both = td.joint([models[0], models[1].posterior(log_likelihood=lambda theta: 0 * theta[:, 0])])
    assert both.chain.device.type == devices[0] and both.plot().axes
    assert_moments(both, *exact(np.concatenate(seen), np.vstack([MATRIX, MATRIX])))


def test_a_simulator_gets_its_parameters_on_the_gpu_unless_its_constants_are_on_the_cpu():
    places = []

    def follows(theta):
        places.append(theta.device.type)
        return torch.normal(CONSTANTS.to(theta) @ theta, NOISE)

    def stays():
        theta = pyro.sample("theta", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        return pyro.sample("x", dist.Normal(CONSTANTS @ theta, NOISE))

    assert [td.train(simulator, PRIOR, 30, device="cuda").record.failures for simulator in (follows, stays)] == [0, 0]
    assert set(places) == {"cuda"}


def test_workers_of_dask_that_have_no_gpu():
    def simulator(theta):
        return torch.normal(torch.tensor(MATRIX).to(theta) @ theta, NOISE)

    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(env={"CUDA_VISIBLE_DEVICES": ""}, **options) as cluster, Client(cluster) as client:
        record = td.train(simulator, PRIOR, 40, executor=client, timeout=math.inf, device="cuda").record
    assert (record.failures, record.lost) == (0, 0)


def test_every_command_with_a_pyro_simulator(cli, monkeypatch):
    """A copy of a process that has asked for CUDA cannot use it, so the worker must be a new one."""
    monkeypatch.setattr(worker, "_fork", lambda *_: pytest.fail("the worker is a copy"))
    Path("simulator.py").write_text(PYRO_MODEL)
    Path("config.yaml").write_text(CONFIG + "simulator: simulator.py:model")
    cli("train", "config.yaml", "--out", "run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["failures"] == 0 and summary["parameters"]["a"]["mean"] == pytest.approx(exact()[0][0], abs=0.12)
    assert "calibration" in cli("check", "run") and "ln evidence" in cli("posterior", "run")

    np.savez("suite.npz", theta=draws(100)[0], data=draws(100)[1], observed=OBSERVED + 0.1)
    Path("prior.yaml").write_text("a: {normal: [0, 1]}\nb: {normal: [0, 1]}")
    files = "--theta", "suite.npz", "--data", "suite.npz", "--observed", "suite.npz", "--prior", "prior.yaml"
    cli("fit", *files, "--out", "fitted")
    assert "tension" in cli("joint", "run", "fitted") and "ln B" in cli("evidence", "run", "run")
    assert "pending.csv" in cli("ask", "config.yaml", "--out", "asked")


def test_a_discrete_parameter_and_a_comparison_of_models():
    def switched(x, k, rng):
        return rng.normal(np.linspace(0, 1, 24) * k + x, 0.8)

    models = {"two": (switched, {"x": stats.norm(), "k": stats.bernoulli(0.5)})}
    models["many"] = (switched, {"x": stats.norm(), "k": stats.randint(0, 12)})
    with warnings.catch_warnings(action="ignore", category=td.DelfiWarning):
        result = td.compare_models(models, switched(0.0, 1, np.random.default_rng(0)), 800, rounds=2, device="cuda")
    assert result.best == "two" and result.plot().axes and result.posteriors["many"].chain.is_cuda
    assert result.posteriors["two"].probabilities("k")[1] > 0.5 and result.posteriors["two"].plot().axes


def test_an_undeclared_angle_with_a_second_island():
    def simulator(theta, rng):
        phase, x = theta
        return rng.normal([np.cos(phase), np.sin(phase), x - 8 * (x > 9.5)], 0.2)

    prior = {"phase": stats.uniform(0, 2 * np.pi), "x": stats.uniform(0, 10)}
    model = td.train(simulator, prior, 600, observed=[1, 0, 1.7], rounds=2, device="cuda")
    assert model.prior.periodic == ("phase",) and model.posterior().survey.is_cuda


def test_the_sphere_and_clustering():
    sky, box = wiggled_sky(8, 2), galaxy_box(300, 8)

    def survey(theta, rng):
        return {"maps": sky.simulator([theta[0], 1.5, 0.3, 25], rng), "galaxies": box.simulator(theta, rng)}

    kinds = {"maps": td.Sphere(spin=2), "galaxies": td.Catalogue([0, 1, 2], 500)}
    observed = survey([1.0, 2.0, 0.5], np.random.default_rng(0))
    model = td.train(survey, box.prior, 80, observed=observed, rounds=1, compressor=kinds, device="cuda")
    assert model.posterior(survey([1.0, 2.0, 0.5], np.random.default_rng(1))).survey.is_cuda


def test_known_quantities_gaps_and_many_objects(cli):
    def star(theta, rng):
        error = 0.1 * 5 ** rng.random(3)
        return {"flux": np.where(rng.random(3) < 0.2, np.nan, rng.normal(MATRIX @ theta, error)), "error": error}

    model, rng = td.train(star, PRIOR, 300, given=["error"], gaps=True, device="cuda"), np.random.default_rng(0)
    objects = [star(theta, rng) for theta in draws(10)[0]]
    assert model.posterior(objects[0], fixed={"b": 0.0}).chain.is_cuda and td.check(model)
    assert model.posteriors(objects).sample((2,)).is_cuda
    model.save("model")
    rows = [np.concatenate([*each.values()]) for each in objects]
    np.savetxt("a.csv", rows, delimiter=",", header="flux1,flux2,flux3,error1,error2,error3", comments="")
    assert "Wrote" in cli("posteriors", "model", "--observed", "a.csv", "--out", "b.csv")


@pytest.mark.parametrize(
    ("simulator", "observed", "words"),
    [
        (lambda theta, rng: rng.uniform(0, 1 + theta[0], 12), np.linspace(0.1, 2, 12), "hard edge"),
        (lambda theta, rng: rng.normal(theta - 1, 1, 2).clip(0), [0.0, 0.0], "repeats"),
        (lambda theta, rng: rng.normal(theta - 6 * (abs(theta - 8) < 0.1), 0.2), [2.0], "local Gaussian"),
    ],
    ids=["edges", "atoms", "a patch"],
)
def test_likelihoods_that_are_not_smooth(simulator, observed, words):
    model = td.train(simulator, {"a": stats.uniform(0, 10)}, 500, observed=observed, rounds=1, device="cuda")
    posterior = model.posterior()
    assert words in model.likelihood.description and posterior.chain.is_cuda and math.isfinite(posterior.error)


@pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")
def test_a_population_with_selection_and_a_formula():
    def selected(theta, rng):
        return np.where(rng.normal(theta) > -1, rng.normal(theta, 0.5), np.nan)

    def normal(p):
        return torch.distributions.Normal(p["mu"], 1.0)

    model = td.train(selected, {"x": stats.uniform(-7, 14)}, 3000, device="cuda")
    objects = np.random.default_rng(0).normal(2, 1.25**0.5, (12, 1))
    result = td.population(model, objects, normal, {"mu": stats.uniform(0, 3)})
    both = td.joint([result, td.Analytic(lambda p: -(((p["mu"] - 2) / 0.1) ** 2) / 2)])
    assert result.objects.sample((2,)).is_cuda and both.chain.is_cuda
    assert result.constraints()["mu"]["mean"] == pytest.approx(objects.mean(), abs=0.25)


def test_the_distribution_many_trials_and_predictions():
    model = td.fit(*draws(600), PRIOR, observed=OBSERVED, device="cuda")
    likelihood = model.distribution(torch.zeros(4, 2))
    assert likelihood.log_prob(likelihood.sample()).is_cuda and model.log_success([0.0, 0.0]) == 0
    with warnings.catch_warnings(action="ignore"):
        assert model.posterior(linear(np.zeros((40, 2)), np.random.default_rng(0)), independent=True).survey.is_cuda
    posterior = model.posterior().derived(both=lambda p: np.c_[p["a"], p["b"]])
    assert posterior.plot_predictive(posterior.predictive(linear, 30)).axes and posterior.plot_band("both").axes


@pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")
def test_counts_and_a_catalogue_with_known_columns(tmp_path):
    x = np.linspace(0.1, 1, 80)
    table = lambda theta, rng: np.c_[x, theta[0] * x + rng.laplace(0, 0.3, 80)]  # noqa: E731
    for simulator in (table, lambda theta, rng: rng.poisson(np.exp(theta[0] * x))):
        td.train(simulator, {"a": stats.norm()}, 150, device="cuda").save(tmp_path / "model")
        assert td.load(tmp_path / "model", "cuda").posterior(simulator([0.5], np.random.default_rng(0))).survey.is_cuda
