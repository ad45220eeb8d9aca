"""No observation, and no nuisance's prior, counts twice; and what is independent is not refused."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cases import assert_moments
from cobaya.log import LoggedError
from pretend_cosmosis import Block, module
from scipy import stats

import torchdelfi as td
from torchdelfi import cosmosis
from torchdelfi.data.overlap import ObservationRecord, overlap
from torchdelfi.data.reading import many_simulations

pytestmark = pytest.mark.slow

PRIOR = {"mu": stats.norm(0, 3)}
WITH_OFFSET = td.Parameters(PRIOR | {"offset": stats.norm()}, nuisances=["offset"])
SEEN, OTHER = np.random.default_rng(0).normal(0.5, 0.3, (2, 8))
TWICE = "count twice"


def eight(mu, rng):
    return rng.normal(mu, 0.3, 8)


def shifted(mu, offset, rng):
    return rng.normal([mu + offset], 0.3)


def trained(simulator=eight, prior=PRIOR, observed=SEEN, **options):
    return td.train(simulator, prior, 600, observed=observed, rounds=1, **options)


def exact(values, noise=0.3):
    precision = 1 / 9 + np.size(values) / noise**2
    return np.sum(values) / noise**2 / precision, precision**-0.5


@pytest.fixture(scope="module")
def whole():
    return trained()


@pytest.fixture(scope="module")
def halves():
    return trained(keep=slice(4), seed=1), trained(keep=slice(4, 8), seed=2)


@pytest.fixture(scope="module")
def averaged():
    return trained(shifted, WITH_OFFSET, [0.4]), trained(shifted, WITH_OFFSET, [0.7], seed=1)


def test_trials_may_share_a_nuisance_unless_each_is_said_to_draw_its_own(averaged):
    trials = np.random.default_rng(0).normal(0.5, 1.04, (20, 1))
    with pytest.raises(td.InputError, match=r"nuisance offset.*own_nuisances=\['offset'\]"):
        averaged[0].posterior(trials, independent=True)
    with pytest.raises(td.InputError, match="unknown nuisance 'ofset'"):
        averaged[0].posterior(trials, independent=True, own_nuisances=["ofset"])
    posterior = averaged[0].posterior(trials, independent=True, own_nuisances=["offset"])
    assert_moments(posterior, *exact(trials, 1.09**0.5), shift=0.5)
    assert_moments(averaged[0].posterior(trials[:1], independent=True), *exact(trials[0], 1.09**0.5))


def test_experiments_may_share_a_nuisance_likewise(averaged):
    inferring = trained(shifted, WITH_OFFSET.whole, [0.7])
    for pair in (averaged, (inferring, averaged[0])):
        with pytest.raises(td.InputError, match="averaged over the nuisance offset"):
            td.joint(pair)
    both = td.joint(averaged, own_nuisances="offset")
    assert_moments(both, *exact([0.4, 0.7], 1.09**0.5))
    assert both.warnings == []


def test_a_nuisance_behind_the_prior_may_be_shared_likewise(averaged):
    first = averaged[0].posterior()
    inferring = trained(shifted, WITH_OFFSET.whole, [0.4]).posterior()
    for prior in (td.Prior.from_samples(first), td.Prior.from_samples(inferring, ["mu"])):
        with pytest.raises(td.InputError, match="averaged over the nuisance offset"):
            averaged[1].posterior(prior=prior)
        with pytest.raises(td.InputError, match="offset.*from_samples"):
            trained(shifted, td.Parameters([prior, {"offset": stats.norm()}], nuisances=["offset"]), [0.7])
    own = td.Prior.from_samples(first, own_nuisances=["offset"])
    assert_moments(averaged[1].posterior(prior=own), *exact([0.4, 0.7], 1.09**0.5))


def test_the_data_behind_the_prior_of_a_nuisance_are_known_too(whole, tmp_path):
    calibration = td.Prior(td.Prior.from_samples(whole.posterior()), ["offset"])
    trained(shifted, td.Parameters([PRIOR, calibration], nuisances=["offset"]), [0.7]).save(tmp_path / "model")
    with pytest.raises(td.InputError, match=TWICE):
        td.joint([td.load(tmp_path / "model"), whole])


def test_an_observation_is_recognised_in_its_cuts_trials_and_slices(whole, halves, tmp_path):
    halves[0].save(tmp_path / "half")
    three = trained(lambda mu, rng: rng.normal(mu, 0.3, 3), observed=None)
    others = [
        td.load(tmp_path / "half"),
        whole.posterior([OTHER, SEEN], independent=True),
        whole.posterior(SEEN.astype(np.float32)),
        whole.posterior([float(f"{value:.6g}") for value in SEEN]),
        three.posterior(SEEN[[6, 1, 3]]),
    ]
    for other in others:
        with pytest.raises(td.InputError, match=TWICE):
            td.joint([whole, other], distinct=True)
    for other in (trained(keep=slice(3, 8)), three.posterior([SEEN[0], *OTHER[:2]])):
        with pytest.raises(td.InputError, match=TWICE):
            td.joint([halves[0], other])
    with pytest.raises(td.InputError, match="trials 0 and 2 are the same"):
        whole.posterior([SEEN, OTHER, SEEN], independent=True)
    with pytest.raises(td.InputError, match=TWICE):
        whole.posterior(log_likelihood=halves[0].log_likelihood)


def test_disjoint_cuts_multiply_if_the_simulations_show_that_they_are_independent(halves):
    assert_moments(td.joint(halves), *exact(SEEN), shift=0.3)
    unknown = [replace(half, check_data=replace(half.check_data, linked=None)) for half in halves]
    with pytest.raises(td.InputError, match="not known to be independent.*distinct=True"):
        td.joint(unknown)
    assert_moments(td.joint(unknown, distinct=True), *exact(SEEN), shift=0.3)


@pytest.mark.parametrize("way", ["train", "fit"])
def test_only_the_cuts_whose_noise_is_correlated_are_refused(way):
    def linked(mu, rng):
        return eight(mu, rng) + np.r_[np.full(6, rng.normal(0, 0.3)), 0, 0]

    def cut(keep, seed):
        if way == "train":
            return trained(linked, keep=keep, seed=seed)
        rng = np.random.default_rng(seed)
        mu = rng.normal(0, 3, 600)
        return td.fit(mu[:, None], [linked(each, rng) for each in mu], PRIOR, observed=SEEN, keep=keep)

    first = cut(slice(3), 1)
    with pytest.raises(td.InputError, match="whose noise the simulations correlate"):
        td.joint([first, cut(slice(3, 6), 2)])
    width = (1 / 9 + 1 / 0.12 + 2 / 0.09) ** -0.5
    assert td.joint([first, cut(slice(6, 8), 3)]).constraints()["mu"]["std"] == pytest.approx(width, rel=0.1)


def test_a_few_counts_may_be_equal_by_chance_but_not_in_a_cut():
    def counts(seed, **options):
        return trained(lambda mu, rng: rng.poisson(mu, 3), {"mu": stats.uniform(1, 9)}, [3, 5, 4], seed=seed, **options)

    first = counts(0)
    width = stats.gamma(25, scale=1 / 6).std()
    assert td.joint([first, counts(1)]).constraints()["mu"]["std"] == pytest.approx(width, rel=0.1)
    assert first.posterior([[3, 5, 4]] * 2, independent=True).constraints()["mu"]["std"] == pytest.approx(
        width, rel=0.1
    )
    for other in (first, counts(1, keep=slice(1))):
        with pytest.raises(td.InputError, match="seem to have.*distinct=True"):
            td.joint([first, other])


def test_one_round_number_behind_the_prior_is_recognised_by_its_noise():
    def experiment(noise, prior, seed):
        return trained(lambda mu, rng: rng.normal([mu], noise), prior, [1.0], seed=seed)

    first = experiment(1.0, PRIOR, 0)
    prior = td.Prior.from_samples(first.posterior())
    with pytest.raises(td.InputError, match="seem to have the same observation.*distinct=True in Prior.from_samples"):
        experiment(1.0, prior, 1)
    assert_moments(experiment(2.0, prior, 1).posterior(), 1.25 / (1.25 + 1 / 9), (1.25 + 1 / 9) ** -0.5)
    again = experiment(1.0, td.Prior.from_samples(first.posterior(), distinct=True), 1)
    for both in (again.posterior(), td.joint([first, experiment(1.0, PRIOR, 1)])):
        assert_moments(both, *exact([1.0, 1.0], 1.0))


def test_values_that_every_simulation_has_are_no_shared_data():
    def binned(mu, rng):
        return {"centres": np.geomspace(1.3, 17.1, 4), "values": rng.normal(mu, 0.3, 4)}

    model = trained(binned, observed=None)
    parts = [model.posterior({"centres": np.geomspace(1.3, 17.1, 4), "values": each[:4]}) for each in (SEEN, OTHER)]
    assert_moments(td.joint(parts), *exact([SEEN[:4], OTHER[:4]]), shift=0.3)


@pytest.mark.parametrize(("size", "digits"), [(3, 2), (30, 3), (1000, 5), (1000, 7), (100_000, 7), (100_000, 17)])
def test_independent_readings_of_one_signal_are_told_from_a_part_of_one_reading(size, digits):
    def observation(values):
        return ObservationRecord.of(many_simulations(values[None], "the data"))[0]

    rng, signal = np.random.default_rng(0), np.geomspace(1, 1000, size)
    for _ in range(max(1, 3000 // size) if size > 30 else 100):
        first, second = (np.char.mod(f"%.{digits}g", signal * rng.normal(1, 0.1, size)).astype(float) for _ in "ab")
        if not np.array_equal(first, second):
            assert overlap(observation(first), observation(second)) is None
    if size > 3:
        assert overlap(observation(first), observation(rng.permutation(first)[: size // 2])) is not None


def test_a_prior_keeps_what_is_behind_it_by_every_route(whole, halves, tmp_path):
    posterior = whole.posterior()
    prior = td.Prior.from_samples(posterior)
    trained(prior=prior, observed=OTHER).save(tmp_path / "later")
    later = td.load(tmp_path / "later")
    assert_moments(later.posterior(), *exact([SEEN, OTHER]), shift=0.3)
    assert_moments(td.joint([whole, later], prior=PRIOR), *exact([SEEN, OTHER]), shift=0.4)
    theta = prior.sample((200,), seed=0).numpy()

    def never_run(mu, rng):
        raise AssertionError

    routes = [
        lambda: td.joint([whole, later], prior=later.prior),
        lambda: whole.posterior(prior=prior),
        lambda: whole.posterior(prior=td.Prior.from_samples(posterior.to_getdist())),
        lambda: whole.posterior(prior=td.Prior.from_samples(later.posterior())),
        lambda: whole.posterior(prior=td.Prior.from_samples(td.joint(halves))),
        lambda: halves[0].posterior(prior=td.Prior(prior, constraints=["mu > 0"])),
        lambda: later.posterior(SEEN),
        lambda: later.posteriors([OTHER, SEEN]),
        lambda: trained(never_run, prior),
        lambda: trained(prior=prior, keep=slice(2)),
        lambda: td.fit(theta, np.random.default_rng(0).normal(theta, 0.3, (200, 8)), prior, observed=SEEN),
    ]
    for route in routes:
        with pytest.raises(td.InputError, match=f"behind the prior.*{TWICE}"):
            route()


def test_the_command_line_refuses_the_same_and_takes_the_same_statements(cli, whole, halves, averaged):
    for name, model in {"whole": whole, "half": halves[0], "a": averaged[0], "b": averaged[1]}.items():
        model.save(f"{name}.safetensors")
    np.savetxt("trials.txt", [[0.1], [0.9], [1.2]])
    trials = "posterior", "a.safetensors", "--observed", "trials.txt", "--independent", "--samples", 100
    for command in (trials, ("joint", "a.safetensors", "b.safetensors")):
        assert "--own-nuisance offset" in " ".join(cli(*command, status=2).split())
        cli(*command, "--own-nuisance", "offset")
    width = json.loads(Path("runs/joint/summary.json").read_text())["parameters"]["mu"]["std"]
    assert width == pytest.approx(exact([0, 0], 1.09**0.5)[1], rel=0.1)
    assert "twice" in cli("joint", "whole.safetensors", "half.safetensors", "--out", "cut", status=2)

    Path("sim.py").write_text("def f(mu, offset, rng): return rng.normal([mu + offset], 0.3)")
    config = "simulator: sim.py:f\nobserved: [1.3]\nsimulations: 200\nrounds: 1\nnuisances: [offset]\nprior: "
    for name, statement in (("shared", ""), ("own", ", own_nuisances: [offset]")):
        Path(f"{name}.yaml").write_text(
            config + f"{{mu: {{chain: runs/joint{statement}}}, offset: {{normal: [0, 1]}}}}"
        )
    assert "nuisance offset" in " ".join(cli("train", "shared.yaml", "--out", "later", status=2).split())
    cli("train", "own.yaml", "--out", "later")
    shutil.copytree("later", "older")
    Path("older/chain.usage.safetensors").unlink()
    for source in ("runs/joint", "runs/joint/chain.txt", "later/chain", "older"):
        with pytest.raises(td.InputError, match=TWICE):
            averaged[0].posterior(prior=td.Prior.from_samples(source), own_nuisances=["offset"])


@pytest.mark.parametrize(
    ("names", "message", "statement"),
    [(("a", "b"), "nuisance .*offset", {"own_nuisances": "offset"}), (("first", "second"), TWICE, {"distinct": True})],
)
def test_two_checkpoints_in_another_sampler(halves, averaged, names, message, statement, tmp_path):
    models = (
        averaged
        if "a" in names
        else [replace(half, check_data=replace(half.check_data, linked=None)) for half in halves]
    )
    for name, model in zip(names, models, strict=True):
        model.save(tmp_path / name)

    def in_cobaya(**options):
        entry = {"class": "torchdelfi.cobaya.Likelihood", **options}
        likelihoods = {name: entry | {"checkpoint": str(tmp_path / name)} for name in names}
        model = cobaya.get_model({"likelihood": likelihoods, "params": {"mu": {"prior": {"min": 0, "max": 1}}}})
        return model.loglike({"mu": 0.5})[0]

    def in_cosmosis(**options):
        block = Block({("cosmological_parameters", "mu"): 0.5})
        for name in names:
            cosmosis.execute(block, module(tmp_path, name, like_name=name, **options))
        return sum(block["likelihoods", f"{name}_like"] for name in names)

    for sampler, error in ((in_cobaya, LoggedError), (in_cosmosis, td.InputError)):
        with pytest.raises(error, match=message):
            sampler()
        assert sampler(**statement) == pytest.approx(sum(float(model.log_likelihood([0.5])) for model in models))


def test_equal_fractions_of_counts_are_no_sign_of_one_observation():
    def fractions(p, rng):
        return rng.binomial(30, p, 2) / 30

    models = [trained(fractions, {"p": stats.uniform(0.1, 0.8)}, [10 / 30, 11 / 30], seed=seed) for seed in (0, 1)]
    twice = stats.beta(43, 79)
    assert_moments(td.joint(models), twice.mean(), twice.std())
    assert_moments(models[0].posterior([[10 / 30, 11 / 30]] * 2, independent=True), twice.mean(), twice.std())


def test_a_value_cannot_be_fixed_beyond_either_bound():
    model = trained(lambda a, b, rng: rng.normal([a, b]), {"a": stats.uniform(), "b": stats.uniform()}, [0.3, 0.4])
    for value in (-1, 2):
        with pytest.raises(td.InputError, match=r"only within \[0, 1\]"):
            model.posterior(fixed={"a": value})
