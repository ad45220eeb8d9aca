"""All diagnostics of a model, the slow ones too."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.tensors import finite_rows
from torchdelfi.data.matching import conformed
from torchdelfi.diagnostics.calibration import calibration_findings
from torchdelfi.diagnostics.convergence import divergence_finding, tolerance
from torchdelfi.diagnostics.finding import Finding
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.likelihood import Likelihood, Training
from torchdelfi.model import Model
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.priors.parameters import departure
from torchdelfi.run.suite import paired

_OBSERVATIONS = 200
_FEWEST = 20
_WIDENING = 0.1
_LOST = 0.5  # nats


@torch.no_grad()
def check(model: Model, theta: Any = None, data: Any = None, *, seed: int = 0) -> list[Finding]:
    """Test calibration, convergence, compression and, if the model has an observation, its fit to that.

    Calibration needs simulations that the likelihood has not seen. Give new ones as `theta` and `data`, drawn from
    `model.proposal` if it has one and from its prior if not. Otherwise up to 200 of the model's own are set aside, and
    a refit without them is tested; a loaded model does not have those.
    """
    random = Random(derive(limits.count(seed, "seed", 0, limits.SEED), "check"), model.device)
    if (theta is None) != (data is None):
        raise InputError("give both theta and data, or neither")
    if theta is None and model.training is None:
        raise InputError(
            "a checkpoint does not hold its simulations; pass new ones as theta and data, or use "
            "`torchdelfi check` on its run folder"
        )
    findings: list[Finding] = []
    with progress("Checking", 3) as advance:
        if model.observed is not None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DelfiWarning)
                findings += model.posterior().findings
        advance(1)
        findings += _calibration(model, None if theta is None else _new(model, theta, data), random)
        advance(1)
        return [*findings, _halves(model, random), _compression(model)]


def _new(model: Model, theta: Any, data: Any) -> Training:
    points, simulations = paired(theta, data, model.prior, model.device)
    summaries = model.compressor.summaries(conformed(simulations, model.layout, "each simulation of the data"))
    return Training(points, summaries, torch.zeros_like(points[:, 0]))


def _refit(model: Model, rows: Tensor, random: Random) -> Likelihood:
    assert model.training is not None
    return fit_likelihood(model.training[rows], model.prior, model.estimator, model.fisher, random)


def _calibration(model: Model, new: Training | None, random: Random) -> list[Finding]:
    source, pool = model.proposal or model.prior, new or model.training
    assert pool is not None
    latest = (pool.round == pool.round.max()).nonzero()[:, 0]
    held = latest[random.permutation(len(latest))][: len(pool) if new else min(_OBSERVATIONS, len(pool) // 5)]
    tests = pool[held][finite_rows(pool.summary[held])]
    reason = None
    if len(tests) < _FEWEST:
        reason = f"only {len(tests)} simulations can be held out"
    elif departure(pool.theta[latest], source) is not None:
        reason = f"the simulations were not drawn from the {'last proposal' if model.proposal else 'prior'}"
    if reason:
        return [Finding(name, None, f"Does not apply: {reason}.") for name in ("calibration", "coverage")]
    rest = torch.ones_like(pool.round, dtype=torch.bool).index_fill(0, held, False)
    likelihood = model.likelihood if new else _refit(model, rest, random)
    findings = calibration_findings(likelihood, model.prior, source, tests, random)
    scope = " This tests the region of the last round." * (model.proposal is not None)
    return [replace(finding, message=finding.message + scope) for finding in findings]


def _halves(model: Model, random: Random) -> Finding:
    """Two halves differ by about four times the error of the whole."""
    training = model.training
    if training is None:
        return Finding("halves", None, "Does not apply: a checkpoint does not hold its simulations.")
    summary = model.observed_summary
    if summary is None:
        summary = training.summary[finite_rows(training.summary)][0]
    try:
        halves = [_refit(model, rows, random) for rows in random.permutation(len(training)).chunk(2)]
    except InputError as error:
        return Finding("halves", False, f"Half of the simulations cannot be fitted ({error}). Run more of them.")
    first, second = (Posterior(model.prior, half, summary, random.seed()) for half in halves)
    nats = (first.divergence(second) + second.divergence(first)) / 2
    return divergence_finding("halves", "fits to two halves of the simulations", nats, 4 * tolerance(len(model.prior)))


def _compression(model: Model) -> Finding:
    widening = model.compressor.widening
    if widening is not None:
        message = f"By the Fisher forecast, compression widens a constraint by at most {widening:.1%}."
        advice = " Use GaussianScore(curvature=True)." * (widening > _WIDENING)
        return Finding("compression", widening <= _WIDENING, message + advice, {"widening": widening})
    if not model.compressor.reduces:
        return Finding("compression", True, "The data are not compressed, so no information is lost.")
    if model.raw is None:
        return Finding("compression", None, "Does not apply: too few raw simulations to estimate the loss.")
    lost = max(reference.lost for reference in (model.raw, model.statistics) if reference is not None)
    message = f"A linear search of what compression leaves out finds {lost:.2f} nats about the parameters."
    advice = " The posterior is valid, but wider than it need be; try another compressor." * (lost > _LOST)
    return Finding("compression", lost <= _LOST, message + advice, {"nats_lost": lost})
