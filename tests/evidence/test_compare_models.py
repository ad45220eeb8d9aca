"""Bayes factors of the data, against closed forms and importance sampling of exact likelihoods."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from benchmarks import model_problems
from cases import flagged
from scipy import special, stats

import torchdelfi as td
from torchdelfi.evidence.contender import Contender
from torchdelfi.evidence.pooled import Pooled
from torchdelfi.evidence.result import BayesFactor
from torchdelfi.evidence.stacking import Stack

X = np.linspace(-1, 1, 30)
BUMP = np.exp(-0.5 * ((X - 0.3) / 0.08) ** 2)
DESIGNS = {"line": np.c_[X**0, BUMP], "curve": np.c_[X**0, X, X**2], "flat": np.c_[X**0]}
NAMES = {"line": ("level", "height"), "curve": ("level", "slope", "bend"), "flat": ("level",)}
OBSERVED = np.random.default_rng(3).normal(0.5 + 0.5 * BUMP, 0.3)


def model(name):
    return lambda theta, rng: rng.normal(theta @ DESIGNS[name].T, 0.3), dict.fromkeys(NAMES[name], stats.norm())


def exact(first, second, observed=OBSERVED):
    covariances = (DESIGNS[name] @ DESIGNS[name].T + 0.09 * np.eye(len(X)) for name in (first, second))
    return -np.diff([stats.multivariate_normal(cov=each).logpdf(observed) for each in covariances])[0]


def assert_right(factor, wanted, most=0.5):
    assert abs(factor.value - wanted) < min(most, 2.5 * factor.error) and factor.error < 1.5 * most


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("models")


@pytest.fixture(scope="module")
def result(store):
    return td.compare_models({name: model(name) for name in DESIGNS}, OBSERVED, store=store)


@pytest.mark.slow
def test_models_that_are_nested_or_not(result):
    for other in ("curve", "flat"):
        assert_right(result.bayes_factor("line", other), exact("line", other))
    wanted = special.softmax([exact(name, "line") for name in DESIGNS])
    assert list(result.probabilities.values()) == pytest.approx(wanted, rel=0.5)
    assert result.bayes_factor("curve", "line").value == -result.bayes_factor("line", "curve").value
    assert result.warnings == [] and not flagged(result.findings) and len(result.plot().axes) == 2
    assert re.search(r"curve +[\d.]+%, ln B -\d", repr(result)) and json.dumps(result.summary())
    with pytest.raises(td.InputError, match="unknown model 'lines'"):
        result.bayes_factor("lines", "flat")


@pytest.mark.slow
def test_a_stated_ninety_percent_is_right_nine_times_in_ten(result):
    bins = result.findings[1].values["reliability"]["model"]
    (near,) = (each for each in bins if 0.8 < each["stated"] < 0.97)
    assert near["count"] > 200 and near["found"] == pytest.approx(near["stated"], abs=0.04)


@pytest.mark.slow
def test_each_posterior_is_that_of_the_model_alone(result):
    own = result.models["line"]
    alone = td.train(*model("line"), 2000, observed=OBSERVED, seed=own.record.seed)
    assert alone.posterior().constraints() == result.posteriors["line"].constraints()


@pytest.mark.slow
def test_a_store_resumes_and_a_prior_weights_the_models(result, store):
    prior = {"line": 1, "flat": 50}
    files = sorted(store.rglob("shard-*"))
    again = td.compare_models(
        {name: model(name) for name in prior}, OBSERVED, 4000, prior=prior, store=store, workers=2
    )
    assert sorted(store.rglob("shard-*")) == files
    odds = again.probabilities["line"] / again.probabilities["flat"]
    assert np.log(50 * odds) == pytest.approx(again.bayes_factor("line", "flat").value)


@pytest.mark.slow
def test_summaries_do_not_betray_the_model_that_learned_them(result, store):
    """Here the two models are one, and cross-fitting shifts a summary along a direction that has little noise."""
    pooled = Pooled.of({name: Contender.of_store(result.models["line"], td.Store(store / "line")) for name in "ab"})
    own = torch.randn(len(pooled.rows), 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    first, second, shift = own[:, :2].clone(), own[:, :2] + own[:, 2:] * own.new_tensor([0.01, 1]), [0.05, 0.0]
    first[:-1][pooled.model == 0] += own.new_tensor(shift)
    refits = (own.new_tensor(shift).expand(len(pooled.theta[0]), 2), torch.zeros_like(pooled.theta[1]))
    kept = replace(pooled, own=(first, second), refits=refits).impartial_summaries(own[:-1, :0])[:-1]
    assert kept.shape[1] == 3 and (kept[pooled.model == 0].mean(0) - kept[pooled.model == 1].mean(0)).norm() < 0.2


@pytest.mark.slow
def test_a_very_large_factor_is_a_bound_that_holds():
    observed = OBSERVED + 1.5 * BUMP
    found = td.compare_models({name: model(name) for name in ("flat", "line")}, observed, 2000)
    factor, wanted = found.bayes_factor("line", "flat"), exact("line", "flat", observed)
    assert wanted > 40 and 4 < factor.bound < wanted and abs(factor.value - wanted) < 2 * factor.error
    assert str(factor).startswith(">") and str(found.bayes_factor("flat", "line")).startswith("< -")
    assert found.warnings == [] and any(note.startswith("flat: ") for note in found.notes)


@pytest.mark.slow
def test_a_model_without_parameters():
    observed = np.random.default_rng(5).normal(0.1, 0.3, len(X))
    found = td.compare_models({"flat": model("flat"), "noise": (lambda _, rng: rng.normal(0 * X, 0.3), {})}, observed)
    wanted = stats.multivariate_normal(cov=1 + 0.09 * np.eye(len(X))).logpdf(observed)
    assert_right(found.bayes_factor("flat", "noise"), wanted - stats.norm(0, 0.3).logpdf(observed).sum())
    assert found.warnings == [] and len(found.notes) == 1


@pytest.mark.slow
def test_suites_that_follow_their_prior_or_not():
    rng = np.random.default_rng(0)

    def suite(name, draws):
        return draws, model(name)[0](draws, rng), model(name)[1]

    suites = {"line": suite("line", rng.normal(0.3, 0.6, (3000, 2))), "flat": suite("flat", rng.normal(size=(3000, 1)))}
    assert_right(td.compare_models(suites, OBSERVED).bayes_factor("line", "flat"), exact("line", "flat"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "seed"), [(model_problems.tails, 1), (model_problems.error_bars, 0), (model_problems.decay, 1)]
)
def test_models_that_their_own_summaries_cannot_tell_apart_and_known_quantities(make, seed):
    contest = make()
    observed = contest.observation(seed)
    first, second = contest.rivals
    wanted = contest.rivals[first].log_evidence(observed, 5000) - contest.rivals[second].log_evidence(observed, 5000)
    found = td.compare_models(contest.models, observed, **contest.options)
    assert_right(found.bayes_factor(first, second), wanted, 0.7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")
def test_failures_count_against_a_model_and_a_discrete_parameter_is_summed_over():
    def fickle(theta, rng):
        return rng.normal(theta) if rng.random() < 0.4 else None

    def switched(x, k, rng):
        return rng.normal([x + 3 * k])

    models = {
        "fickle": (fickle, {"x": stats.norm()}),
        "switched": (switched, {"x": stats.norm(), "k": stats.bernoulli(0.8)}),
    }
    densities = stats.norm(np.array([0, 3]), 2**0.5).pdf(0.5)
    wanted = np.log(0.4 * densities[0] / (densities @ [0.2, 0.8]))
    assert_right(td.compare_models(models, [0.5]).bayes_factor("fickle", "switched"), wanted, 0.25)


@pytest.mark.slow
def test_catalogues_with_and_without_a_peak():
    def population(has_peak):
        def simulator(theta, rng):
            size = rng.poisson(theta[0])
            is_peak = rng.random(size) < (theta[1] if has_peak else 0)
            return pd.DataFrame({"mass": np.where(is_peak, rng.normal(1, 0.1, size), rng.normal(0, 1, size))})

        return simulator

    count = {"count": stats.uniform(20, 30)}
    observed = population(True)([35, 0.15], np.random.default_rng(2))
    shares, mass = np.linspace(0.001, 0.299, 150)[:, None], observed["mass"].to_numpy()
    wanted = np.log((1 - shares + shares * stats.norm.pdf(mass, 1, 0.1) / stats.norm.pdf(mass)).prod(1).mean())
    models = {"peak": (population(True), count | {"share": stats.uniform(0, 0.3)}), "none": (population(False), count)}
    found = td.compare_models(models, observed)
    assert_right(found.bayes_factor("peak", "none"), wanted, 0.6)
    assert "each element" in found.notes[0]


def test_stacking_mends_an_overconfident_statistic_and_ignores_noise():
    generator = torch.Generator().manual_seed(0)
    odds, noise = 2 * torch.randn(2, 6000, 2, generator=generator, dtype=torch.float64)
    truths = torch.multinomial(odds.softmax(1), 1, generator=generator)[:, 0]
    statistics = torch.stack([1.5 * odds + torch.tensor([1.0, 0.0]), noise], 2)
    stack = Stack.of(statistics, truths, torch.arange(6000))
    misses, variance = (stack.log_odds(statistics) - odds).diff(), stack.variances(statistics[0])[0, 1]
    assert misses.abs().mean() < 0.15 and stack.coefficients[1] < 0.03
    twins = Stack.of(torch.stack([odds + noise / 4, odds - noise / 4], 2), truths, torch.arange(6000))
    agreed, apart = (torch.tensor([each, [0.0, 0.0]]).double() for each in ([3.0, 3.0], [1.0, 5.0]))
    assert twins.disagreement(agreed)[0, 1] < 1e-9 and twins.disagreement(apart)[0, 1] == pytest.approx(4, rel=0.25)
    paired = Stack.of(statistics[:600].repeat(10, 1, 1), truths[:600].repeat(10), torch.arange(600).repeat(10))
    assert paired.variances(statistics[0])[0, 1] > 3 * variance


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"models": {"line": model("line")}}, "two or more models"),
        ({"models": {"line": model("line"), "flat": model("flat")[0]}}, r"flat: a model is \(simulator, prior\)"),
        ({"models": {"line": model("line"), "flat": (model("flat")[0], {"level": 1.0})}}, "flat: the prior of"),
        ({"observed": None}, "needs an observation"),
        ({"simulations": 150}, "simulations"),
        ({"prior": {"line": 1}}, "for each of the models"),
        ({"prior": {"line": 1, "flat": 0}}, "above zero"),
        ({"worker": 2}, "workers"),
        ({"store": td.Store("unused", raw=False)}, "raw simulations"),
    ],
)
def test_a_mistake_shows_before_anything_is_simulated(change, words, monkeypatch):
    monkeypatch.setattr("torchdelfi.evidence.api._trained", None)
    with pytest.raises(td.InputError, match=words):
        td.compare_models(**{"models": {name: model(name) for name in ("line", "flat")}, "observed": OBSERVED} | change)


def test_summaries_that_need_not_tell_two_models_apart_are_refused():
    curve = td.train(*model("curve"), 500, observed=OBSERVED, rounds=1)
    line = td.train(*model("line"), 500, observed=OBSERVED, rounds=1, compressor=curve.compressor)
    with pytest.raises(td.InputError, match=r"neither model is the other.*td\.compare_models"):
        td.bayes_factor(line, curve)


@pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")
def test_a_fixed_value_in_the_tail_has_an_error_that_covers_or_is_refused():
    simulator, prior = model("line")
    observed = OBSERVED + 0.6 * BUMP
    wide = td.train(simulator, prior, 1000, observed=observed, rounds=1)
    apart = td.train(
        simulator, td.Parameters(prior, fixed={"height": 0}), 1000, observed=observed, compressor=wide.compressor
    )
    for nested in (wide.posterior(fixed={"height": 0.0}), apart):
        factor = td.bayes_factor(wide, nested)
        assert abs(factor.value - exact("line", "flat", observed)) < factor.error > 2
    mild = td.bayes_factor(
        wide.posterior(OBSERVED - 0.3 * BUMP), wide.posterior(OBSERVED - 0.3 * BUMP, fixed={"height": 0})
    )
    assert_right(mild, exact("line", "flat", OBSERVED - 0.3 * BUMP), 0.35)
    aimed = td.train(simulator, prior, 1000, observed=observed)
    with pytest.raises(td.InputError, match=r"near the fixed value of height.*td\.Parameters"):
        td.bayes_factor(aimed, aimed.posterior(fixed={"height": 0.0}))
    blind = td.train(simulator, prior, 1000, observed=observed, rounds=1, compressor=lambda data: data[:8])
    with pytest.raises(td.InputError, match="may not tell the two apart"):
        td.bayes_factor(blind, blind.posterior(fixed={"height": 0.0}))


SIMULATORS = """
import numpy as np
X = np.linspace(-1, 1, 30)
def line(theta, rng):
    return rng.normal(theta[0] + theta[1] * np.exp(-0.5 * ((X - 0.3) / 0.08) ** 2), 0.3)
def flat(theta, rng):
    return rng.normal(theta[0] + 0 * X, 0.3)
"""


def write_configs():
    Path("models.py").write_text(SIMULATORS)
    np.savetxt("observed.txt", OBSERVED)
    for name in ("line", "flat"):
        prior = {each: {"normal": [0, 1]} for each in NAMES[name]}
        Path(f"{name}.yaml").write_text(f"simulator: models.py:{name}\nobserved: observed.txt\nprior: {prior}\n")


def found_in(folder):
    return BayesFactor(**json.loads(Path(folder, "summary.json").read_text())["log_bayes_factors"]["line"]["flat"])


@pytest.mark.slow
@pytest.mark.usefixtures("small_triangles")
def test_the_command_with_configs_runs_and_a_suite(cli):
    write_configs()
    assert "held-out simulations" in cli("evidence", "line.yaml", "flat.yaml")
    assert found_in("runs/evidence").value == pytest.approx(exact("line", "flat"), abs=0.5)
    page = Path("runs/evidence/report.html").read_text()
    assert "No check found a reason to doubt" in page
    assert (
        'href="line/report.html"' in page
        and "data:image/png" in page
        and Path("runs/evidence/flat/chain.txt").is_file()
    )

    theta = np.random.default_rng(0).normal(size=(2000, 1))
    np.savez("suite.npz", theta=theta, data=model("flat")[0](theta, np.random.default_rng(1)))
    Path("suite.yaml").write_text(
        "theta: suite.npz\ndata: suite.npz\nobserved: observed.txt\nprior: {level: {normal: [0, 1]}}"
    )
    cli("evidence", "runs/evidence/line", "flat=suite.yaml", "--out", "mixed", "--prior", "line=1", "--prior", "flat=3")
    mixed, shares = found_in("mixed"), json.loads(Path("mixed/summary.json").read_text())["models"]
    assert abs(mixed.value - exact("line", "flat")) < 2 * mixed.error < 2
    assert np.log(3 * shares["line"] / shares["flat"]) == pytest.approx(mixed.value)
    assert "holds a trained run" in cli("evidence", "line.yaml", "flat.yaml", "--out", "mixed/flat", status=2)

    np.savetxt("observed.txt", OBSERVED + 0.1)
    cli("train", "flat.yaml", "--simulations", 200, "--out", "moved")
    assert "different observations" in cli("evidence", "runs/evidence/line", "moved", status=2)


@pytest.mark.slow
@pytest.mark.usefixtures("small_triangles")
def test_a_blind_comparison_hides_its_verdict_until_it_is_unblinded(cli):
    write_configs()
    printed = cli("evidence", "line.yaml", "flat.yaml", "--simulations", 1000, "--out", "both", "--blind")
    printed += cli("evidence", "both/line", "both/flat") + cli(
        "evidence", "line.yaml", "flat.yaml", "--simulations", 1000, "--out", "both"
    )
    summary = json.loads(Path("both/summary.json").read_text())
    assert len(re.findall(r"line +hidden +hidden", printed)) == 3 and "log_bayes_factors" not in summary
    assert summary["models"] == {"line": None, "flat": None} and not Path("both/line/chain.txt").exists()
    assert "±" not in Path("both/report.html").read_text()
    assert "±" in cli("unblind", "both") and Path("both/line/chain.txt").is_file()
    assert_right(found_in("both"), exact("line", "flat"), 1.0)
