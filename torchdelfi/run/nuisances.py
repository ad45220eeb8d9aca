"""Nuisances that a suite did not draw from their prior: fitted like the others, and then averaged over."""

from dataclasses import replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.groups import leaders, numbered
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.state import to_device
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import needs_prior_draws
from torchdelfi.model import Model
from torchdelfi.priors.parameters import Parameters, departure
from torchdelfi.run.learning import Learner

_DRAWS = 20_000  # from the fitted likelihood, so many that their noise adds little to its error
_CHANCE = 1e-4  # that independent draws seem to depend on the inferred parameters


def follow_their_prior(whole: Tensor, parameters: Parameters) -> bool:
    """Whether the nuisances can be left to average themselves out."""
    if parameters.nuisances is None:
        return True
    nuisances, others = whole[:, parameters.whole.index(parameters.nuisances.names)], parameters.inferred_part(whole)
    # Rows of one run repeat its parameters, which are then one draw.
    distinct = leaders(numbered(nuisances[:, 0])) & leaders(numbered(others[:, 0]))
    nuisances, others = (
        (nuisances[distinct], others[distinct]) if distinct.sum() >= limits.FEWEST_SIMULATIONS else (nuisances, others)
    )
    if (
        not parameters.nuisances.log_prob(nuisances).isfinite().all()
        or departure(nuisances, parameters.nuisances) is not None
    ):
        return False
    pairs = [stats.kendalltau(first, second).pvalue for first in nuisances.T.cpu() for second in others.T.cpu()]
    return not min(pairs) < _CHANCE / len(pairs)


def for_every_parameter(learner: Learner) -> Learner:
    parameters = Parameters(learner.parameters.whole, fixed=learner.parameters.fixed)
    estimator = MDN() if needs_prior_draws(learner.estimator) else learner.estimator
    return replace(
        learner, parameters=parameters, estimator=estimator, compression=learner.compression.over(parameters)
    )


@torch.no_grad()
def averaged(model: Model, theta: Tensor, learner: Learner) -> Model:
    """From a model of all varied parameters to one of the inferred, whose simulated values `theta` are."""
    parameters, random = learner.parameters, learner.random("nuisances")
    theta = theta[random.integers(len(theta), (_DRAWS,))]
    theta = parameters.inferred.sample((_DRAWS,), seed=0).to(theta) if needs_prior_draws(learner.estimator) else theta
    varied = parameters.with_nuisances(theta, learner.seed, 0)[:, parameters.whole.index(parameters.varied.names)]
    assert model.training is not None
    context = model.training.context[model.training.successful]
    context = context[torch.arange(_DRAWS, device=theta.device) % len(context)]
    training = Simulations.of(theta, model.likelihood.simulated(varied, random, context))
    if model.likelihood.success is not None:
        training = training.failing(random.uniform(_DRAWS) > model.likelihood.success.members(varied).exp().mean(0))
    likelihood = fit_likelihood(training, parameters.inferred, learner.estimator, None, random)
    # Its members scatter as for so many simulations, and the error is that of the real ones.
    scale = likelihood.error_scale * (_DRAWS / model.record.simulations) ** 0.5
    note = "The nuisances were not drawn from their prior, so they were fitted and then averaged over it."
    return replace(
        model,
        prior=parameters.inferred,
        estimator=learner.estimator,
        likelihood=to_device(replace(likelihood, error_scale=max(1.0, scale)), theta.device),
        compressor=replace(model.compressor, leftover=None),  # which was about the nuisances too
        fisher=None,
        nuisances=parameters.nuisance_names,
        behind_nuisances=parameters.behind_nuisances,
        neighbours=None,
        record=replace(model.record, notes=(*model.record.notes, note)),
        training=replace(training[:0], refits=False),
    )
