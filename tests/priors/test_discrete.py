"""Discrete parameters, from their priors to their probabilities."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from benchmarks import model_choice
from cases import flagged
from scipy import special, stats
from torch import distributions as dist

import torchdelfi as td
from torchdelfi.checks.reliability import reliability_finding
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.selection.focus import focus_of
from torchdelfi.selection.information import information

PRIOR = {"level": stats.norm(0, 3), "kind": stats.randint(0, 3)}
SHIFTS, OBSERVED = np.array([[0.0, 0.0], [4.0, 0.3], [-2.0, 2.0]]), np.array([1.0, 0.0])


def switch(level, kind, rng):
    return rng.normal(SHIFTS[kind] + [level, 0], 0.1)


def exact(observed=OBSERVED):
    return special.softmax(stats.norm.logpdf(observed, SHIFTS, [np.hypot(3, 0.1), 0.1]).sum(1))


@pytest.fixture(scope="module")
def trained():
    return td.train(switch, PRIOR, 1000, observed=OBSERVED)


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        (stats.bernoulli(0.3), stats.bernoulli(0.3)),
        (stats.randint(-2, 9), stats.randint(-2, 9)),
        (stats.poisson(4, loc=1), stats.poisson(4, loc=1)),
        (stats.Binomial(n=12, p=0.4), stats.binom(12, 0.4)),
        (
            stats.rv_discrete(values=([2, 7, 3], [0.2, 0.5, 0.3])),
            stats.rv_discrete(values=([2, 7, 3], [0.2, 0.5, 0.3])),
        ),
        (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
        (dist.Categorical(torch.tensor([1.0, 0.0, 3.0])), stats.rv_discrete(values=([0, 2], [0.25, 0.75]))),
        (dist.Binomial(12, torch.tensor(0.4)), stats.binom(12, 0.4)),
        (dist.Poisson(4.0), stats.poisson(4)),
        (dist.Geometric(0.2), stats.geom(0.2, loc=-1)),
    ],
)
def test_a_prior_has_the_probabilities_of_scipy(given, reference):
    prior, grid = td.Prior({"k": given}), np.arange(-3, 15, 0.5)
    np.testing.assert_allclose(prior.log_prob(grid[:, None]).exp(), reference.pmf(grid), atol=1e-6)
    assert prior.sample((20_000,), seed=0).mean() == pytest.approx(reference.mean(), abs=0.03 * reference.std())


def test_a_vector_of_flags_is_one_parameter_each():
    prior = td.Prior(dist.Independent(dist.Bernoulli(torch.tensor([0.1, 0.8])), 1))
    assert float(prior.log_prob([1.0, 0.0]).exp()) == pytest.approx(0.02) and "theta_2 in {0, 1}" in repr(prior)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: td.Prior({"k": stats.randint(0, 10**7)}), "round it in the simulator"),
        (lambda: td.Prior({"k": stats.bernoulli(1.0)}), "two or more different values"),
        (lambda: td.Prior(dist.OneHotCategorical(torch.ones(3))), "such as Categorical"),
        (lambda: td.Prior(PRIOR, periodic=["kind"]), "cannot be periodic"),
        (lambda: td.Parameters(PRIOR, fixed={"kind": 0.5}), r"its values are \{0, 1, 2\}"),
        (lambda: td.train(switch, PRIOR, estimator="gmm"), "kind is discrete"),
        (lambda: td.fit(np.full((30, 2), 0.5), np.eye(30, 2), PRIOR), "theta has kind = 0.5"),
    ],
)
def test_what_cannot_be_is_refused(call, words):
    with pytest.raises(td.InputError, match=words):
        call()


def test_the_cells_give_each_value_the_mass_that_a_density_has_in_them():
    prior = td.Prior({"n": stats.poisson(6), "k": stats.randint(0, 3), "x": stats.uniform(0, 2)})
    coordinates, source = Unbounded.of(prior, CPU), dist.Normal(torch.tensor([0.4, -0.3, 0.0]).double(), 0.8)
    theta = coordinates.backward(source.loc + 0.8 * Random(0, CPU).normal(100_000, 3))
    assert torch.allclose(coordinates.backward(coordinates.forward(theta, Random(1, CPU))), theta)
    grid = torch.cartesian_prod(torch.tensor([7.0]), torch.tensor([1.0]), torch.arange(0.005, 2, 0.01)).double()
    mass = 0.01 * coordinates.log_prob(lambda z: source.log_prob(z).sum(1), grid).exp().sum()
    assert mass == pytest.approx(float(((theta[:, 0] == 7) & (theta[:, 1] == 1)).double().mean()), rel=0.04)


def test_the_focus_follows_each_value_and_never_changes_it():
    rng = np.random.default_rng(0)
    kind = (rng.random(400) < 0.2) * 1.0
    theta = torch.tensor(np.c_[rng.normal(10 * kind, 0.1), kind])
    focus = focus_of(theta, torch.ones(400), torch.tensor([False, True]))
    points = torch.tensor([[0.0, 0], [10, 1], [10, 0], [0, 1]]).double()
    assert focus.contains(points).tolist() == [True, True, False, False]
    assert torch.allclose(focus.nearest(points), torch.tensor([[0, 0], [10, 1], [0.3, 0], [9.7, 1]]).double(), atol=0.1)
    assert torch.allclose(focus.slope(theta, theta @ theta.new_tensor([[2.0], [5.0]]))[:, 0], theta.new_tensor([2, 0]))


def test_a_probability_under_one_percent_is_right_to_a_third(trained):
    posterior, wanted = trained.posterior(), exact()
    found = posterior.probabilities("kind")
    assert wanted[1] < 0.01 and found[1] == pytest.approx(wanted[1], rel=1 / 3) and found[2] < 1e-4
    assert list(map(type, found)) == [int] * 3 and posterior.warnings == [] and "1: 0." in repr(posterior)
    assert set(posterior.chain[:, 1].tolist()) == {0.0, 1.0} and posterior.most_probable.round().tolist() == [1, 0]
    assert float(posterior.chain[:, 1].mean()) == pytest.approx(found[1], rel=0.3)
    assert posterior.profile("kind")[1][1] == pytest.approx(9, abs=1.2)


def test_a_discrete_parameter_has_no_one_sided_limit(trained):
    """It would read "kind < 0", where kind is nearly always 0."""
    posterior = trained.posterior()
    assert not {"upper_68", "upper_95"} & set(posterior.constraints()["kind"])
    assert "<" not in td.overlay([posterior, trained.posterior([1.0, 0.05])]).table()


def test_the_sampler_resolves_one_in_a_hundred_thousand(trained):
    """The formula makes the posterior that of an exact likelihood."""

    def exactly(theta):
        theta = np.asarray(theta)
        means = SHIFTS[theta[:, 1].astype(int)] + theta[:, :1] * [1, 0]
        return stats.norm.logpdf([1.0, -0.2], means, 0.1).sum(1) - trained.log_likelihood(theta).numpy()

    found = trained.posterior(log_likelihood=exactly).probabilities("kind")
    assert exact([1.0, -0.2])[1] < 2e-5 and found[1] == pytest.approx(exact([1.0, -0.2])[1], rel=0.05)


def test_rounds_simulate_near_each_value_that_is_alive_and_a_little_at_the_others(trained):
    last = trained.training.theta[trained.training.round == 3]
    assert ((last[:, 1] == 1) & ((last[:, 0] + 3).abs() < 0.5)).double().mean() > 0.1
    assert 0.02 < ((last[:, 1] == 2) & ((last[:, 0] - 1).abs() < 0.5)).double().mean() < 0.15


def test_categories_are_fitted_apart():
    """Their summaries span five directions, which no score for one number could keep."""
    templates = np.random.default_rng(0).normal(0, 0.25, (6, 40))
    model = td.train(lambda k, rng: rng.normal(templates[int(k[0])]), {"k": stats.randint(0, 6)}, 4000)
    data = np.random.default_rng(1).normal(templates[np.arange(60) % 6])
    wanted = special.softmax(stats.norm.logpdf(data[:, None], templates).sum(2), 1)
    found = torch.stack(list(model.posteriors(data).probabilities("k").values()), 1)
    assert np.abs(found.numpy() - wanted).sum(1).mean() < 0.25


def test_summaries_that_saturate_have_no_more_information_on_a_category():
    random = Random(0, CPU)
    on = (random.uniform(2000, 1) < 0.5).double()
    t = 3 * on + random.normal(2000, 1)
    wanted = float((stats.norm.logpdf(t, 3 * on) - np.log(stats.norm.pdf(t, [0, 3]).mean(1, keepdims=True))).mean())
    plain, saturated = (information(on, each, torch.arange(2000)).mean() for each in (t, (3 * t - 4.5).sigmoid()))
    assert plain == pytest.approx(wanted, abs=0.05) and saturated < plain


@pytest.mark.slow
def test_band_powers_of_faint_templates_are_no_ancillary():
    continuous, discrete, mean, noise, _ = model_choice.DISCRETE["one of four templates in 60 values"]
    rng = np.random.default_rng(0)
    for seed in range(3):
        theta = np.c_[continuous.rvs(3000, rng), discrete.rvs(3000, random_state=rng)] * [0.1, 1]
        prior = {"x": stats.norm(0, 0.1), "k": discrete}
        words = td.fit(theta, rng.normal(mean(*theta.T), noise), prior, seed=seed).compressor.description
        assert "ancillary" not in words


def test_a_count_with_many_values():
    prior, seen = {"flux": stats.uniform(0.5, 1), "n": stats.poisson(12)}, np.array([9.2, 10.0])
    model = td.train(lambda flux, n, rng: rng.normal([flux * n, 10 * flux], 0.4), prior, 1000, observed=seen)
    flux, counts = np.linspace(0.5, 1.5, 500)[:, None], np.arange(40)
    joint = stats.norm.pdf(seen[0], flux * counts, 0.4) * stats.norm.pdf(seen[1], 10 * flux, 0.4)
    wanted = joint.sum(0) * stats.poisson(12).pmf(counts)
    found = model.posterior().probabilities("n")
    assert [found[n] for n in range(8, 12)] == pytest.approx(wanted[8:12] / wanted.sum(), rel=1 / 3)


def test_trials_other_priors_and_fixed_values(trained, tmp_path):
    trained.save(tmp_path / "model")
    model = td.load(tmp_path / "model")
    assert model.posterior().probabilities("kind") == trained.posterior().probabilities("kind")
    even = stats.rv_discrete(values=([0, 1], [0.01, 0.99]))
    odds = [own[1] / own[0] for own in (model.posterior(prior=p).probabilities("kind") for p in ({"kind": even}, None))]
    assert odds[0] == pytest.approx(99 * odds[1], rel=0.05)
    assert model.posterior(fixed={"kind": 1}).constraints()["level"]["mean"] == pytest.approx(-3, abs=0.05)
    assert model.posterior([[1.0, 0.1], [1.1, 0.1]], independent=True).probabilities("kind")[0] > 0.95
    for call, words in {
        lambda: model.posterior(prior={"kind": stats.uniform(0, 2)}): "must be discrete",
        lambda: model.log_likelihood([0.0, 0.5]): "its values are",
        lambda: model.posterior().probabilities("level"): "level is continuous",
        lambda: td.Prior.from_samples(model.posterior()): "kind has only 2 values",
    }.items():
        with pytest.raises(td.InputError, match=words):
            call()


def test_the_checks_pass_a_sound_model_and_flag_wrong_probabilities():
    prior = {"x": stats.norm(), "on": stats.bernoulli(0.5)}
    rng = np.random.default_rng(0)

    def suite(size, step):
        theta = np.c_[rng.normal(size=size), rng.integers(2, size=size)]
        return theta, rng.normal(theta * [1, step], [0.3, 1])

    model = td.fit(*suite(2000, 2), prior)
    findings = {each.name: each for each in td.check(model, *suite(500, 2))}
    assert not flagged(findings.values()) and findings["probabilities"].passed
    assert "probabilities" in flagged(td.check(model, *suite(500, 0.5)))


def test_the_test_of_probabilities_knows_overconfidence():
    generator = torch.Generator().manual_seed(0)
    logits = 2 * torch.randn(3000, 3, generator=generator, dtype=torch.float64)
    truths = torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0]
    verdicts = [reliability_finding({"model": ((k * logits).softmax(1), truths)}).passed for k in (1, 2, 0.5)]
    assert verdicts == [True, False, False]


def test_a_value_that_was_hardly_simulated_is_warned_of():
    with pytest.warns(td.DelfiWarning, match="simulation.s. have on = 1"):
        td.train(lambda x, on, rng: rng.normal([x, on]), {"x": stats.norm(), "on": stats.bernoulli(0.005)}, 400)


def test_a_pyro_model_indexes_by_its_categorical_site():
    import pyro

    def model():
        kind = pyro.sample("kind", pyro.distributions.Categorical(torch.ones(3)))
        return pyro.sample("x", pyro.distributions.Normal(torch.tensor([0.0, 5.0, 1.0])[kind], 0.5))

    found = td.train(model, {"kind": dist.Categorical(torch.ones(3))}, 600).posterior([0.5]).probabilities("kind")
    assert list(found.values()) == pytest.approx([0.5, 0, 0.5], abs=0.08)


def test_the_triangle_has_a_bar_for_each_value(trained):
    posterior = trained.posterior()
    heights = [bar.get_height() for axes in posterior.plot().axes for bar in axes.patches]
    assert heights == pytest.approx(list(posterior.probabilities("kind").values()), abs=0.003)
    assert td.overlay([posterior, replace(trained, proposal=None).posterior([1.0, 0.15])]).plot().axes


@pytest.mark.slow
def test_a_choice_in_a_config_open_and_blind(cli):
    Path("f.py").write_text("def f(x, k, rng):\n    return rng.normal([x, {2: 0.0, 5: 1.0}[k]], 0.4)\n")
    prior = "prior: {x: {normal: [0, 1]}, k: {choice: [2, 5], probabilities: [1, 3]}}\n"
    Path("config.yaml").write_text(f"simulator: f.py:f\nobserved: [0.1, 0.1]\nrounds: 1\n{prior}")
    assert "2: 8" in cli("train", "config.yaml", "--out", "open")
    found = json.loads(Path("open/summary.json").read_text())["probabilities"]["k"]
    assert found["5"] == pytest.approx(special.expit(np.log(3) - 0.8 / 0.32), abs=0.04)
    assert set(np.loadtxt("open/chain.txt")[:, 3]) == {2, 5}
    assert "probabilities" in cli("check", "open") and Path("open/probabilities.png").is_file()
    Path("objects.csv").write_text("a,b\n0.1,0.1\n0.1,0.9\n")
    cli("posteriors", "open", "--observed", "objects.csv", "--out", "table.csv")
    assert pd.read_csv("table.csv")["k_is_5"][0] == pytest.approx(found["5"], abs=0.03)

    printed = cli("train", "config.yaml", "--out", "blind", "--blind")
    summary = json.loads(Path("blind/summary.json").read_text())
    assert "2: " not in printed and "probabilities" not in summary and summary["parameters"]["k"] == {}
    assert "2: 8" in cli("unblind", "blind")
    Path("words.yaml").write_text(Path("config.yaml").read_text().replace("[2, 5]", "[normal, inverted]"))
    assert "a list of numbers" in cli("train", "words.yaml", status=2)
