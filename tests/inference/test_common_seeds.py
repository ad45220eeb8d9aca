"""Runs whose simulations share seeds, against exact posteriors."""

import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor

import curved
import numpy as np
import pytest
import torch
from cases import flagged
from curved import NOISE, OBSERVED, PRIOR, TRUTH, exact, is_emulated, lost, mean, simulator
from scipy import stats
from scipy.signal import lfilter

import torchdelfi as td
from torchdelfi.checks.measures import nats_lost

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")]

BUDGET = 600


def train(function=simulator, budget=BUDGET, prior=PRIOR, **options):
    return td.train(function, prior, budget, **{"observed": OBSERVED} | options)


def note_of(model):
    return " ".join(model.record.notes)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return td.Store(tmp_path_factory.mktemp("store"))


@pytest.fixture(scope="module")
def seeded(store):
    return train(store=store)


def test_a_curved_mean_is_learned_far_better_than_from_independent_seeds(seeded, monkeypatch):
    assert is_emulated(seeded) and "fixes the noise (agreement 1.00)" in note_of(seeded)
    assert seeded.record.simulations == BUDGET and 2 < seeded.record.rounds <= 10
    monkeypatch.setattr("torchdelfi.inference.loop.may_share_seeds", lambda *_: False)
    assert lost(seeded) < 0.12 and lost(train()) > 2 * lost(seeded)


def test_the_density_and_the_checks_get_independent_simulations_only(seeded, store):
    own, every = store.read(), store.read(shared=True)
    assert len(own["seed"].unique()) == len(own["seed"]) == len(seeded.training) < len(every["seed"]) == BUDGET
    assert torch.equal(seeded.training.theta, own["theta"])
    assert not flagged(td.check(seeded))


def test_the_evidence_is_that_of_the_summaries(seeded):
    """They are linear in the data, so their likelihood is Gaussian, and importance sampling integrates it."""
    steps = (seeded.compressor(OBSERVED + np.eye(40)) - seeded.observed_summary).numpy()
    samples = exact().numpy()
    around = stats.multivariate_normal(samples.mean(0), 2 * np.cov(samples.T))
    theta = around.rvs(50_000, np.random.default_rng(0))
    logs = stats.multivariate_normal(cov=NOISE**2 * steps.T @ steps).logpdf((OBSERVED - mean(theta)) @ steps)
    expected = np.log(np.exp(logs + stats.norm.logpdf(theta).sum(1) - around.logpdf(theta)).mean())
    assert seeded.posterior().log_evidence.value == pytest.approx(expected, abs=0.5)


def test_a_checkpoint_gives_the_same_likelihood(seeded, tmp_path):
    seeded.save(tmp_path / "model.safetensors")
    theta = exact(size=20)
    assert torch.equal(td.load(tmp_path / "model.safetensors").log_likelihood(theta), seeded.log_likelihood(theta))


def test_what_a_store_gives_to_fit_is_not_overconfident(seeded, store):
    own, every = store.read(), store.read(shared=True)
    plain = td.fit(own["theta"], own["data"], PRIOR, observed=OBSERVED)
    assert (plain.posterior().sample((4000,)).std(0) / exact().std(0)).min() > 0.8
    with_seeds = td.fit(every["theta"], every["data"], PRIOR, observed=OBSERVED, seeds=every["seed"])
    assert lost(with_seeds) < 0.5


def test_a_store_resumes_from_any_point_and_grows(seeded, store, tmp_path):
    calls = []

    def interrupted(theta, rng):
        calls.append(theta)
        if len(calls) in (5, 70, 150, 500):
            raise KeyboardInterrupt
        return simulator(theta, rng)

    own = td.Store(tmp_path / "own", verify=False)
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            train(interrupted, store=own)
    assert torch.equal(train(interrupted, store=own).observed_summary, seeded.observed_summary)
    assert len(calls) == BUDGET + 4

    grown = train(interrupted, BUDGET + 200, store=own)
    assert len(calls) == BUDGET + 204 and is_emulated(grown) and lost(grown) < 0.12
    for smaller in (300, 35):
        assert train(interrupted, smaller, store=own, rounds=None if smaller > 100 else 1).record.simulations == smaller
    assert len(calls) == BUDGET + 204
    with pytest.raises(td.StoreError, match="observation"):
        train(store=shutil.copytree(store.path, tmp_path / "copy"), observed=OBSERVED + 1)


def test_ask_and_tell_gives_the_same_model_and_says_what_a_visit_can_gain(seeded, tmp_path):
    outlooks = []
    while (batch := (run := td.Run(tmp_path, PRIOR, BUDGET, observed=OBSERVED)).ask()) is not None:
        outlooks.append(batch.outlook)
        rngs = map(np.random.default_rng, batch.seeds)
        run.tell(batch.ids, list(map(simulator, batch.theta, rngs)))
    torch.testing.assert_close(run.model().observed_summary, seeded.observed_summary)
    assert outlooks[0] == "" and "Round 2 of at most 10. So far the emulator's error costs" in outlooks[2]
    assert f"Round {seeded.record.rounds} of" in outlooks[-1] and len(outlooks) == seeded.record.rounds + 1


@pytest.mark.parametrize("rounds", [2, 3, 7])
def test_stated_rounds_are_kept(rounds):
    model = train(rounds=rounds)
    assert (model.record.rounds, model.record.simulations) == (rounds, BUDGET) and lost(model) < 1.5 / (rounds - 1)


def test_an_easier_problem_takes_fewer_rounds_of_common_seeds(seeded):
    easy = train(lambda theta, rng: rng.normal(theta @ curved.MATRIX, NOISE))
    assert easy.record.rounds < seeded.record.rounds and len(easy.training) > len(seeded.training)


def test_a_large_pool_gets_rounds_that_fill_it(tmp_path):
    with ThreadPoolExecutor(75) as pool:
        train(executor=pool, store=tmp_path)
    assert min(len(plan.theta) for plan in td.Store(tmp_path).plans()) >= 75


def test_one_round_without_an_observation_is_calibrated_over_the_prior():
    prior = {name: stats.uniform(-1, 2) for name in curved.NAMES}
    model, rng = td.train(simulator, prior, BUDGET), np.random.default_rng(2)
    theta = rng.uniform(-1, 1, (12, 6))
    samples = [model.posterior(row).survey.numpy() for row in simulator(theta, rng)]
    errors = [(truth - each.mean(0)) / each.std(0) for truth, each in zip(theta, samples, strict=True)]
    assert is_emulated(model) and model.record.rounds == 1 and 0.7 < np.std(errors) < 1.3
    assert np.median([each.std(0)[0] for each in samples]) < 1.3 * float(exact().std(0)[0])


def out_of_step(theta, rng):
    rng.normal(size=int(1000 * abs(theta[0])) % 97)
    return simulator(theta, rng)


def ignoring_its_seed():
    calls = itertools.count()
    return lambda theta: simulator(theta, np.random.default_rng(next(calls)))


@pytest.mark.parametrize("function", [out_of_step, ignoring_its_seed()])
def test_a_seed_that_does_not_work_costs_sixteen_simulations(function):
    model = train(function)
    assert not is_emulated(model) and "does not fix the noise" in note_of(model)
    assert (len(model.training), model.record.rounds) == (BUDGET - 16, 4)


def test_a_mean_too_rough_to_emulate_gets_the_ordinary_rounds():
    times = np.linspace(1, 2, 40)
    model = train(lambda theta, rng: rng.normal(np.sin(30 * times * theta.sum()), 0.3), 300, observed=np.sin(times))
    assert "too fast to emulate" in note_of(model) and model.record.rounds == 4


def test_products_are_taken_in_logarithms():
    model = train(lambda theta, rng: np.exp(simulator(theta, rng) / 4), observed=np.exp(OBSERVED / 4))
    assert "logarithms" in model.compressor.description and lost(model) < 0.15


def test_correlated_noise_is_weighted():
    """Half of the noise is one mode along a direction of the signal, which makes the last parameter less certain."""
    mode = curved.MATRIX[5] / 3 + np.random.default_rng(3).normal(size=40)
    noise = stats.multivariate_normal(cov=NOISE**2 * (np.eye(40) + np.outer(mode, mode)))
    model = train(lambda theta, rng: simulator(theta, rng) + NOISE * rng.normal() * mode)
    assert lost(model, exact(log_likelihood=lambda means: noise.logpdf(OBSERVED - means), widening=1.5)) < 0.15


def test_the_noise_levels_of_two_instruments_are_measured():
    def two_levels(theta, rng):
        return rng.normal(mean(theta[:6]), NOISE * np.exp(theta[6:]).repeat(20))

    def log_likelihood(means, levels=np.linspace(-1, 1, 41)):  # noqa: B008
        squares = np.square((OBSERVED - means) / NOISE).reshape(-1, 2, 20).sum(2)
        return -20 * levels - squares[..., None] / 2 * np.exp(-2 * levels)

    model = train(two_levels, 1000, PRIOR | dict.fromkeys(("first", "second"), stats.uniform(-1, 2)))
    theta = exact(log_likelihood=lambda means: np.log(np.exp(log_likelihood(means)).sum(2)).sum(1), widening=1.3)
    logs, rng = log_likelihood(mean(theta)), np.random.default_rng(0)
    levels = (logs + rng.gumbel(size=logs.shape)).argmax(2) / 20 - 1
    assert nats_lost(model.posterior().sample((6000,)), torch.cat([theta, torch.from_numpy(levels)], 1)) < 0.2


@pytest.mark.parametrize("noise", [stats.t(3, scale=NOISE), stats.gumbel_r(scale=NOISE)], ids=["heavy", "skewed"])
def test_noise_that_is_not_gaussian_gives_its_own_posterior(noise):
    observed = mean(TRUTH) + noise.rvs(40, np.random.default_rng(4))
    model = train(lambda theta, rng: mean(theta) + noise.rvs(40, rng), 1000, observed=observed)
    samples = exact(observed - noise.mean(), lambda means: noise.logpdf(observed - means).sum(1), noise.std(), 1.2)
    assert "with its shape" in model.compressor.description and lost(model, samples) < 0.3


def test_nuisances_are_part_of_the_noise():
    blur = NOISE * np.array([0.25, 0, 0, 0.25, 0, 0])
    prior = td.Parameters(PRIOR | {"gain": stats.norm()}, nuisances=["gain"])
    model = train(lambda theta, rng: simulator(theta[:6], rng) + theta[6] * blur @ curved.MATRIX, 1000, prior)
    assert is_emulated(model) and lost(model, exact(blur=blur)) < 0.15


def test_known_error_bars_set_the_width():
    def with_errors(theta, rng):
        error = NOISE * 2 ** rng.uniform(-0.5, 2)
        return {"values": rng.normal(mean(theta), error), "error": error}

    model = train(with_errors, 1000, observed={"values": OBSERVED, "error": NOISE}, given="error")
    assert is_emulated(model) and lost(model) < 0.4


def test_failures_cut_the_posterior_and_are_all_counted(tmp_path):
    edge = float(exact()[:, 0].median())
    model = train(lambda theta, rng: simulator(theta, rng) * (np.nan if theta[0] > edge else 1), store=tmp_path)
    samples = exact(size=12_000)
    assert is_emulated(model) and lost(model, samples[samples[:, 0] < edge]) < 0.3
    assert model.record.failures == int((td.Store(tmp_path).read(shared=True)["theta"][:, 0] > edge).sum())


def test_a_batched_simulator_is_called_row_by_row_for_a_common_seed():
    model = train(batched=True)
    assert is_emulated(model) and lost(model) < 0.12


def test_short_data_keep_their_values_and_get_the_trend():
    def short(theta, rng):
        return np.linalg.lstsq(curved.MATRIX.T, simulator(theta, rng))[0]

    model = train(short, observed=np.linalg.lstsq(curved.MATRIX.T, OBSERVED)[0])
    assert is_emulated(model) and not model.compressor.reduces and lost(model) < 0.12


def test_both_of_two_equal_modes_are_kept():
    model = train(lambda theta, rng: simulator([*theta[:5], abs(theta[5])], rng), 1000)
    assert 0.3 < float((model.posterior().sample((4000,))[:, 5] > 0).double().mean()) < 0.7


def test_on_a_gpu(gpu):
    model = train(budget=400, device="cuda")
    assert is_emulated(model) and lost(model) < 0.3


def test_the_commands_of_a_queue_say_what_the_next_visit_can_gain(cli, tmp_path):
    np.savetxt("observed.txt", OBSERVED)
    lines = "".join(f"  {name}: {{normal: [0, 1]}}\n" for name in PRIOR)
    (tmp_path / "config.yaml").write_text(f"observed: observed.txt\nsimulations: {BUDGET}\nprior:\n{lines}")
    for visit in range(2):
        assert "Round" not in cli("ask", "config.yaml", "--out", "run")
        (folder := tmp_path / f"results{visit}").mkdir()
        for number, seed, *theta in np.loadtxt("run/pending.csv", delimiter=",", skiprows=1):
            np.savetxt(folder / f"{number:.0f}.txt", simulator(theta, np.random.default_rng(int(seed))))
        cli("tell", "run", folder)
    assert "Round 2 of at most 10" in cli("ask", "config.yaml", "--out", "run")
    status = cli("status", "run")
    assert "the emulator's error costs about" in status and status.count("round 1") == 1


def test_a_queue_s_user_can_cut_the_rounds_short(tmp_path):
    for rounds in (None, None, None, 3, 3):
        run = td.Run(tmp_path, PRIOR, BUDGET, observed=OBSERVED, rounds=rounds)
        if (batch := run.ask()) is not None:
            run.tell(batch.ids, list(map(simulator, batch.theta, map(np.random.default_rng, batch.seeds))))
    assert batch is None and (run.model().record.rounds, run.model().record.simulations) == (3, BUDGET)


@pytest.mark.parametrize("rounds", [None, 1])
def test_a_feature_that_the_simulator_lacks_is_flagged(rounds):
    """The first draws from the prior are too few to show it, as the raw data curve with the summaries."""
    x = np.linspace(0, 1, 80)

    def peaks(theta, rng):
        return rng.normal(30 * (1 + theta[:3] / 9) @ np.exp(-20 * (x - np.c_[[0.2, 0.5, 0.8] + theta[3:] / 25]) ** 2))

    clean = peaks(TRUTH, np.random.default_rng(1))
    model = train(peaks, observed=clean + 8 * (np.arange(80) == 30), rounds=rounds)
    assert "fit to the raw data" in flagged(model.posterior().findings)
    assert "fit to the raw data" not in flagged(model.posterior(clean).findings)
    assert max(len(reference.null) for reference in model.check_data.references) > 120


def test_a_parameter_of_the_noise_s_correlations_gets_the_ordinary_rounds():
    def red(theta, rng):
        noise = lfilter([np.sqrt(1 - theta[6] ** 2)], [1, -theta[6]], rng.normal(size=60))[20:]
        return theta[:6] @ curved.MATRIX + NOISE * noise

    model = train(red, 300, PRIOR | {"rho": stats.uniform(0, 0.7)})
    assert "act only through the noise" in note_of(model) and not is_emulated(model)


def test_two_mirror_modes_get_an_emulator_each_and_equal_weights(tmp_path, device):
    def folded(theta, rng):
        return simulator([abs(theta[0]), *theta[1:]], rng)

    model = train(folded, 1000, device=device)
    samples = model.posterior().sample((6000,)).cpu()
    assert len(model.likelihood.trend.mean.cells) == len(model.likelihood.trend.region.parts) == 2
    assert (samples[:, 0] > 0).double().mean() == pytest.approx(0.5, abs=0.12)
    for side in (samples[samples[:, 0] > 0], samples[samples[:, 0] < 0]):
        assert nats_lost(torch.cat([side[:, :1].abs(), side[:, 1:]], 1), exact()) < 0.3
    model.save(tmp_path / "model.safetensors")
    loaded = td.load(tmp_path / "model.safetensors", device)
    torch.testing.assert_close(loaded.log_likelihood(samples), model.log_likelihood(samples))


def test_the_likelihood_falls_along_every_ray_beyond_the_emulators_region(seeded):
    density = seeded.likelihood.density
    centre, steps = density.region.centre, torch.linalg.inv(density.region.whiten).T
    rays = torch.nn.functional.normalize(torch.from_numpy(np.random.default_rng(0).normal(size=(500, 6)))) @ steps
    edge, far = (density.from_the_edge(centre + radius * rays)[1] for radius in (1.0, 4.0))
    rise = seeded.likelihood.trend.location(centre + rays) - seeded.likelihood.trend.location(centre[None])
    assert edge.abs().max() < 1e-6 and torch.allclose(far, 3 * rise)
    values = torch.stack([seeded.log_likelihood(centre + radius * rays) for radius in (2, 4, 8, 16)])
    assert (values.diff(dim=0) < 0).all()


def test_an_angle_that_is_not_declared_keeps_its_mass_at_both_bounds():
    def turned(theta, rng):
        waves = np.r_[np.cos(theta[6]), np.sin(theta[6])]
        return np.r_[simulator(theta[:6], rng), rng.normal(waves, 0.05)]

    prior = PRIOR | {"phase": stats.uniform(0, 2 * np.pi)}
    phase = train(turned, 1000, prior, observed=np.r_[OBSERVED, np.cos(0.03), np.sin(0.03)]).posterior().chain[:, 6]
    assert (phase > 6).double().mean() == pytest.approx(stats.norm.cdf(-0.03 / 0.05), abs=0.12)
