"""Marginalisation over nuisances that were not simulated from their prior, and so were fitted like the others."""

from dataclasses import replace

import torch
from torch import Tensor

from torchdelfi.core.simulations import Simulations
from torchdelfi.core.state import to_device
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.protocol import needs_prior_draws
from torchdelfi.inference.spec import Spec
from torchdelfi.model.model import Model
from torchdelfi.priors.roles import Roles

_DRAWS = 20_000  # from the fitted likelihood, so many that their noise adds little to its error


@torch.no_grad()
def average_nuisances(model: Model, theta: Tensor, spec: Spec) -> Model:
    """Return a model of the inferred parameters alone, marginalised over the prior of the nuisances.

    Its likelihood is fitted to draws from that of `model`, with the nuisances drawn from their prior.

    Args:
        model: of all varied parameters, nuisances included.
        theta: the simulations' values of the inferred parameters, of shape (simulations, parameters).
        spec: of the run, in which the nuisances are not inferred.
    """
    parameters, random = spec.parameters, spec.random("nuisances")
    theta = theta[random.integers(len(theta), (_DRAWS,))]
    theta = parameters.inferred.sample((_DRAWS,), seed=0).to(theta) if needs_prior_draws(spec.estimator) else theta
    varied = parameters.with_nuisances(theta, spec.seed, 0)[:, parameters.whole.index(parameters.varied.names)]
    assert model.training is not None
    context = model.training.context[model.training.successful]
    context = context[torch.arange(_DRAWS, device=theta.device) % len(context)]
    training = Simulations.of(theta, model.likelihood.simulated(varied, random, context))
    if model.likelihood.success is not None:
        training = training.failing(random.uniform(_DRAWS) > model.likelihood.success.members(varied).exp().mean(0))
    likelihood = fit_likelihood(training, parameters.inferred, spec.estimator, None, random)
    # Its members scatter as for so many simulations, and the error is that of the real ones.
    scale = likelihood.error_scale * (_DRAWS / model.record.simulations) ** 0.5
    note = "The nuisances were not drawn from their prior, so they were fitted and then averaged over it."
    return replace(
        model,
        prior=parameters.inferred,
        estimator=spec.estimator,
        likelihood=to_device(replace(likelihood, error_scale=max(1.0, scale)), theta.device),
        compressor=replace(model.compressor, leftover=None),  # which was about the nuisances too
        roles=Roles.of(parameters),
        check_data=replace(model.check_data, neighbours=None),
        record=replace(model.record, notes=(*model.record.notes, note)),
        training=replace(training[:0], refits=False),
    )
