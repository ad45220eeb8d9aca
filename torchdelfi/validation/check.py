"""All diagnostics of a model, the slow ones too."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdelfi.checks.calibration import calibration_findings
from torchdelfi.checks.convergence import divergence_finding, tolerance
from torchdelfi.checks.finding import Finding
from torchdelfi.checks.known import quantities
from torchdelfi.checks.leftover import leftover_finding
from torchdelfi.checks.outcomes import Outcomes
from torchdelfi.checks.recovery import recovery_finding
from torchdelfi.core import limits
from torchdelfi.core.display import figure
from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.core.groups import group_count, leaders
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.simulations import Simulations
from torchdelfi.data.matching import conformed, from_stored_rows
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.inference.grouping import as_groups, found_groups
from torchdelfi.inference.pairing import paired
from torchdelfi.model.model import Model
from torchdelfi.posterior.many import Posteriors
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.priors.parameters import departure
from torchdelfi.selection.focus import focus_of
from torchdelfi.stats.coordinates import normal_scores
from torchdelfi.stats.region import Ellipsoid

# 200 tests show a bias of 0.2 sigma; at most a fifth of the simulations are held out.
_OBSERVATIONS, _HELD_OUT_PARTS = 200, 5
_MOST_NEW = 1000  # the most simulations of a test set that are used, which bounds the time
_CORE, _NEAR = 0.6, 0.85  # after rounds: the shares that shape the region of the tests, and that lie within it
_FEWEST = 20  # simulations on which a test could show anything
# The relative widening of a constraint that compression may cause, about what other errors of a fit come to.
_WIDENING = 0.1
_ANOTHER_CODE = "If these simulations come from another code, the two differ. If not:"


@torch.no_grad()
def check(model: Model, theta: Any = None, data: Any = None, *, groups: Any = None, seed: int = 0) -> list[Finding]:
    """Test calibration, convergence, compression and, if the model has an observation, its fit to that.

    Args:
        model: from `train`, `fit` or `load`.
        theta, data, groups: a test set that the model has not seen, as `fit` takes them; up to 1,000 are used. They
            should follow `model.proposal` if it has one, and else its prior. Without them, up to 200 of the model's
            own, or 1,000 with `given` or `gaps`, are set aside and a refit is tested; a loaded model lacks those.
        seed: of the choice of those, and of the samplers.

    Returns:
        Findings, each with `.name`, `.passed` (None where it does not apply), `.message` and `.values`. That named
        "test set" has the `gain`, its `gain_error`, the coverage, and each parameter's means beside the truths.

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> model = td.train(lambda theta, rng: rng.normal(theta, 0.1), {"mu": stats.norm()}, 500)
        >>> findings = {finding.name: finding for finding in check(model)}
        >>> findings["calibration"].passed, round(findings["test set"].values["gain"])
        (True, 2)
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
        if model.observation is not None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DelfiWarning)
                findings += model.posterior().findings
        advance(1)
        findings += (
            _on_held_out(model, None, random) if theta is None else _on_a_test_set(model, theta, data, groups, random)
        )
        advance(1)
        others = [finding for finding in findings if finding.name != "compression"]
        return [*others, _halves(model, random), _compression(model)]


def _on_a_test_set(model: Model, theta: Any, data: Any, labels: Any, random: Random) -> list[Finding]:
    """Test calibration and recovery on the user's simulations. Recovery fails if the model was fitted to some."""
    points, simulations = paired(theta, data, model.prior, model.device)
    simulations = conformed(from_stored_rows(simulations, model.layout), model.layout, "each simulation of the data")
    summaries = model.compressor.summaries(simulations)
    groups = (
        found_groups(points, summaries.packed(), model.prior.names)[0]
        if labels is None
        else as_groups(labels, len(points), model.device)
    )
    *calibration, recovery = _on_held_out(model, Simulations.of(points, summaries, groups=groups, refits=False), random)
    if model.check_data.neighbours is not None and model.check_data.neighbours.are_among(points, simulations):
        doubt = "The model was fitted to some of these simulations, so they flatter it. Test on others."
        recovery = replace(recovery, passed=False, message=f"{doubt} {recovery.message}")
    return [*calibration, recovery]


def _refit(model: Model, rows: Tensor, random: Random) -> Likelihood:
    """Fit the likelihood again to some rows of the model's simulations, with the same compressor."""
    assert model.training is not None
    focus = focus_of(model.training.theta, model.training.round, model.prior.is_discrete)
    fisher, trend = model.likelihood.fisher, model.likelihood.trend
    return fit_likelihood(model.training[rows], model.prior, model.estimator, fisher, random, focus=focus, trend=trend)


def _drop_outlying(tests: Simulations) -> Simulations:
    """Drop the tests whose summaries lie far out, as a round's draws from the prior do. The fit is not meant for them.

    A selection on the data alone leaves each posterior as it is, so the rest must still be calibrated.
    """
    summaries = normal_scores(tests.x)
    if len(tests) < 2 * max(_FEWEST, summaries.shape[1]):
        return tests
    core = Ellipsoid.holding(summaries, _CORE).contains(summaries)
    return tests[Ellipsoid.holding(tests.x, _NEAR, tests.x[core]).contains(tests.x)]


def _on_held_out(model: Model, new: Simulations | None, random: Random) -> list[Finding]:
    """Test calibration, coverage and recovery on `new` simulations, or else on held-out ones of the model's own.

    One simulation of each held-out group is tested. After rounds they are most of the last one, without which a refit
    would be far worse than the model. So they are held out in folds, as in cross-validation, and no refit lacks more
    than a fifth of that round.
    """
    source, pool = model.proposal or model.prior, model.training if new is None else new
    assert pool is not None
    latest = (leaders(pool.groups) & (pool.round == pool.round.max())).nonzero()[:, 0] if len(pool) else pool.round
    wanted = _MOST_NEW if model.compressor.has_context else _OBSERVATIONS  # the bins of known quantities share them
    most = min(wanted, group_count(pool.groups) // _HELD_OUT_PARTS) if pool.refits else _MOST_NEW
    held = latest[random.permutation(len(latest))][:most].sort().values
    tests = pool[held][pool.successful[held]]
    tests = tests if model.proposal is None else _drop_outlying(tests)
    if len(tests) < _FEWEST:
        reason = f"Does not apply: only {len(tests)} simulations can be held out."
        return [Finding(name, None, reason) for name in ("calibration", "coverage", "test set")]
    follows = departure(pool.theta[latest], source) is None and bool(source.log_prob(tests.theta).isfinite().all())
    folds = []
    for groups in pool.groups[held].tensor_split(
        math.ceil(_HELD_OUT_PARTS * len(held) / len(latest)) if pool.refits else 1
    ):
        if len(summaries := tests[torch.isin(tests.groups, groups)]):
            likelihood = _refit(model, ~torch.isin(pool.groups, groups), random) if pool.refits else model.likelihood
            folds.append(Posteriors(model.prior, likelihood, summaries, random.seed(), source if follows else None))
    outcomes = Outcomes.of(folds, tests.theta)
    recovery = recovery_finding(outcomes, follows)
    if not follows:
        origin = "last proposal" if model.proposal else "prior"
        reason = f"Does not apply: the simulations were not drawn from the {origin}."
        return [*(Finding(name, None, reason) for name in ("calibration", "coverage")), recovery]
    advice = model.advice.density if new is None else f"{_ANOTHER_CODE} {model.advice.density}"
    known = quantities(model.compressor, tests.context)
    findings = [*calibration_findings(outcomes, known, advice, random), recovery]
    scope = " This tests the region of the last round." * (model.proposal is not None)
    return [replace(finding, message=finding.message + scope) for finding in findings]


def _halves(model: Model, random: Random) -> Finding:
    """Compare the posteriors from fits to two halves of the simulations.

    Two halves differ by about four times the error of the whole. Of the two directions of their KL divergence the
    smaller counts. The other has no bound: it reaches tens of nats where one half has a faint mode of its own, which
    the whole has not.
    """
    training = model.training
    if training is None or not training.refits:
        return Finding("halves", None, "Does not apply: the simulations of the fit are not at hand.")
    summary = training[training.successful][:1] if model.observation is None else model.observation.summaries
    is_first = training.folds(2, random) == 0
    try:
        halves = [_refit(model, rows, random) for rows in (is_first, ~is_first)]
    except InputError as error:
        return Finding("halves", False, f"Half of the simulations cannot be fitted ({error}). {model.advice.density}")
    first, second = (Posterior.of(model.prior, half, summary, random.seed()) for half in halves)
    nats, limit = min(first.divergence(second), second.divergence(first)), 4 * tolerance(len(model.prior))
    return divergence_finding("halves", "fits to two halves of the simulations", nats, limit, model.advice.density)


def _compression(model: Model) -> Finding:
    """Test the information that compression loses, as estimated in training or by a Fisher forecast."""
    left, widening = model.compressor.leftover, model.compressor.widening
    found = left and leftover_finding(left, model.prior.names)
    if found and (found.passed is False or widening is None or widening <= _WIDENING):
        return found
    if widening is not None:
        amount = f"{max(0.0, widening):.1%}" if widening < 1 else f"a factor of {figure(1 + widening, 1)}"
        message = f"By the Fisher forecast of its own Gaussian, compression widens a constraint by at most {amount}."
        has_curvature = model.likelihood.fisher is not None and len(model.likelihood.fisher.centre) > len(model.prior)
        remedy = " Try the default compressor." if has_curvature else " Use GaussianScore(curvature=True)."
        advice = remedy if widening > _WIDENING else ""
        return Finding("compression", widening <= _WIDENING, message + advice, {"widening": widening})
    if not model.compressor.reduces:
        return Finding("compression", True, "The data are not compressed, so no information is lost.")
    return Finding("compression", None, "Does not apply: training could not test what compression leaves.")
