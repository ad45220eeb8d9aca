"""The sbibm tasks, thirty parameters, and the time that rounds take beside sbi's."""

import statistics
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

from benchmarks.bench import Bench, Row, located, timed
from benchmarks.black_boxes import Array, BlackBox
from benchmarks.sbibm_tasks import SBIBM
from torchdelfi.baselines.sbi_methods import NoTracker, contained
from torchdelfi.checks import measures
from torchdelfi.priors.parameters import Parameters
from torchdelfi.problems.builtin import problem
from torchdelfi.problems.problem import Problem

_SIMULATIONS, _SAMPLES, _CLASSIFIED, _OBSERVATIONS = 1000, 10_000, 5000, 10
_VARIANTS = {"bernoulli_glm_raw": ("bernoulli_glm", "_raw"), "slcp_distractors": ("slcp", "_distractors")}
_MLP_UP_TO = 2  # parameters; with more, the benchmark's MLP takes minutes for each observation

# C2ST at 1,000 simulations: the best of Lueckmann et al. (2021), and the best later one. See docs/benchmarks.md.
_PUBLISHED = {
    "gaussian_linear": ("0.614", "0.539, Simformer"),
    "gaussian_linear_uniform": ("0.631", "0.555, NPE-PFN"),
    "gaussian_mixture": ("0.669", "0.572, Simformer"),
    "two_moons": ("0.610", "0.570, NPSE"),
    "sir": ("0.637", "0.525, TSNPE-PFN"),
    "slcp": ("0.921", "0.831, Simformer"),
    "bernoulli_glm": ("0.634", "0.639, TSNPE-PFN"),
    "bernoulli_glm_raw": ("0.841", "0.775, NPE-PFN"),
    "lotka_volterra": ("0.909", "0.619, TSNPE-PFN"),
    "slcp_distractors": ("0.970", "0.912, NPE-PFN"),
}


def published(data: Path | None, task: str, number: int) -> tuple[Array, Array]:
    name, suffix = _VARIANTS.get(task, (task, ""))
    source = "the unpacked wheel from `pip download --no-deps sbibm==1.1.0`"
    folder = located(data, f"{name}/files/num_observation_{number}", source)
    files = (f"observation{suffix}.csv", "reference_posterior_samples.csv.bz2")
    observed, reference = (np.loadtxt(folder / file, delimiter=",", skiprows=1) for file in files)
    return observed, reference


def _forest_c2st(samples: Array, reference: Array) -> float:
    """scikit-learn's default forest, as in sbi, on one of its five folds. The noise is 0.011."""
    points, labels = np.concatenate([samples, reference]), np.arange(2 * len(samples)) < len(samples)
    points = (points - reference.mean(0)) / reference.std(0)
    training, tests, known, hidden = train_test_split(points, labels, test_size=0.2, random_state=1)
    return float(RandomForestClassifier(random_state=1).fit(training, known).score(tests, hidden))


def _sbibm_run(data: Path | None, task: str, index: int) -> Row:
    observed, reference = published(data, task, index + 1)
    run = partial(replace(SBIBM[task], observed=observed).train, _SIMULATIONS, seed=index)
    with warnings.catch_warnings(action="ignore"):
        samples, seconds = timed(lambda: run().posterior().sample((_CLASSIFIED,)))
    row = {"our C2ST": _forest_c2st(samples.numpy(), reference[:_CLASSIFIED]), "seconds": seconds}
    if samples.shape[1] <= _MLP_UP_TO:
        row["our C2ST by a network"] = measures.c2st(samples, torch.from_numpy(reference))
    return row


def sbibm(bench: Bench) -> list[Row]:
    """The mean over the ten published observations, each with its own seed."""
    return [
        {"case": "", "best of 2021": _PUBLISHED[task][0], "best later that we found": _PUBLISHED[task][1]} | row
        for task in SBIBM
        for row in bench.rows(f"`{task}`", partial(_sbibm_run, bench.data, task), _OBSERVATIONS, statistics.mean)
    ]


def _snpe(task: str, seed: int) -> None:
    from sbi.inference import NPE
    from sbi.neural_nets import posterior_nn
    from sbi.utils import BoxUniform

    case, rng = problem(task), np.random.default_rng(seed)
    proposal = prior = BoxUniform(case.prior.whole.low.float(), case.prior.whole.high.float())
    with contained(seed):
        method = NPE(prior, posterior_nn("nsf"), show_progress_bars=False, tracker=NoTracker())
        for _ in range(4):
            theta = proposal.sample((_SIMULATIONS // 4,))
            method.append_simulations(
                theta, torch.tensor(case.simulator(theta.double().numpy(), rng)).float(), proposal
            )
            method.train()
            proposal = method.build_posterior().set_default_x(torch.tensor(case.observed).float())
        proposal.sample((_SAMPLES,))


def _race(task: str, seed: int) -> Row:
    with warnings.catch_warnings(action="ignore"):
        ours = timed(lambda: problem(task).train(_SIMULATIONS, seed=seed).posterior().sample((_SAMPLES,)))[1]
    theirs = timed(partial(_snpe, task, seed))[1]
    return {"our seconds": ours, "SNPE's seconds": theirs, "ratio": theirs / ours}


def rounds(bench: Bench) -> list[Row]:
    """Seconds for four rounds and 10,000 samples, beside sbi's SNPE with a spline flow."""
    return [row for task in ("two_moons", "slcp") for row in bench.rows(f"`{task}`", partial(_race, task))]


_BINS = np.linspace(0, 1, 120)
_TEMPLATES = 0.05 * np.random.default_rng(0).normal(size=(25, 120)).cumsum(1) / 120**0.5
_INTEREST = {
    "height": (0.7, 1.3),
    "slope": (-0.5, 0.5),
    "wiggle": (0.1, 0.4),
    "phase": (-0.6, 0.6),
    "floor": (-0.2, 0.2),
}
_NOISE = 0.1


def _signal(theta: Array) -> Array:
    height, slope, wiggle, phase, floor = theta.T[..., None]
    return height * np.exp((slope - 2) * _BINS) * (1 + wiggle * np.sin(25 * _BINS + phase)) + floor


def _with_systematics(theta: Array, rng: np.random.Generator) -> Array:
    return rng.normal(_signal(theta[:, :5]) + theta[:, 5:] @ _TEMPLATES, _NOISE)


_WHITEN = np.linalg.inv(np.linalg.cholesky(_TEMPLATES.T @ _TEMPLATES + _NOISE**2 * np.eye(120)))

# A wiggly spectrum of five parameters, and 25 smooth systematics, which the exact likelihood integrates out.
SYSTEMATICS = BlackBox(
    _INTEREST,
    lambda theta, rng: _with_systematics(np.append(theta, rng.normal(size=25))[None], rng)[0],
    lambda data: lambda theta: -0.5 * np.square((data - _signal(theta)) @ _WHITEN.T).sum(1),
    "vector",
)


def with_systematics(are_nuisances: bool) -> Problem:
    names = [f"systematic_{i}" for i in range(25)]
    prior = {name: stats.uniform(low, high - low) for name, (low, high) in _INTEREST.items()}
    parameters = Parameters(prior | dict.fromkeys(names, stats.norm()), nuisances=names * are_nuisances)
    return Problem(_with_systematics, parameters, batched=True)


def _thirty(are_nuisances: bool, seed: int) -> Row:
    observed = SYSTEMATICS.observation(seed)
    with warnings.catch_warnings(action="ignore"):
        run = partial(with_systematics(are_nuisances).train, 5000, observed=observed, seed=seed)
        samples, seconds = timed(lambda: run().posterior().sample((_SAMPLES,)))
    return {"lost": measures.nats_lost(samples[:, :5], SYSTEMATICS.exact(observed)), "seconds": seconds}


def thirty(bench: Bench) -> list[Row]:
    cases = {"all 30 inferred": False, "25 as nuisances": True}
    return [row for case, are_nuisances in cases.items() for row in bench.rows(case, partial(_thirty, are_nuisances))]
