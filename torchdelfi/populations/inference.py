"""`population`: the posterior of a population's hyperparameters, and the checks that are particular to it."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.checks.convergence import sampler_finding, tolerance
from torchdelfi.checks.error import error_finding
from torchdelfi.checks.finding import Finding, warnings_of
from torchdelfi.checks.lengths import require_simulated_lengths
from torchdelfi.checks.objects import tally
from torchdelfi.core.display import figure
from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.core.seeding import Random, derive
from torchdelfi.model.experiment import Experiment
from torchdelfi.model.model import Model
from torchdelfi.populations.distribution import Population
from torchdelfi.populations.likelihood import PopulationLikelihood
from torchdelfi.populations.objects import ObjectPosteriors
from torchdelfi.posterior.error import ErrorBudget
from torchdelfi.posterior.factors import Trials
from torchdelfi.posterior.posterior import Estimate, Posterior
from torchdelfi.posterior.product import Factor
from torchdelfi.priors.prior import Prior, as_prior
from torchdelfi.priors.roles import Roles
from torchdelfi.priors.usage import PRIOR, Term, Usage, require_independent, require_independent_trials

# The share of a population that may lie beyond the prior's bounds is this over the root of the number of objects.
# Leaving out such a Gaussian tail moves its width by about a fifth of a sigma.
_BEYOND = 0.03
_THIN = 0.05  # the share that may lie where few simulations were run
_PREDICTED, _HYPERS = 2**17, 128  # objects that are drawn for those tests, and the populations among them
_COMPARED = 1000  # samples at which the halves of the draws are compared
_BY_CHANCE, _ALARM = 0.003, 0.01  # the share of sound objects that may be flagged, and the significance level


class PopulationPosterior(Posterior):
    """The posterior of a population's hyperparameters, from `population`.

    Attributes:
        objects: each object's posterior under the population, as `Posteriors`.
    """

    objects: ObjectPosteriors
    object_model: Model

    @property
    def source(self) -> PopulationLikelihood:
        """The likelihood of the hyperparameters."""
        source = self.product.factors[0].source
        assert isinstance(source, PopulationLikelihood)
        return source

    @cached_property
    def monte_carlo(self) -> tuple[float, float]:
        """The Monte Carlo error of the sums over draws: of the posterior in nats, and of the log evidence."""
        return self.source.monte_carlo(self.survey[:_COMPARED], self.product.factors[0].power)

    @cached_property
    def error_budget(self) -> ErrorBudget:
        """The parts of `error`, with the Monte Carlo error counted as the density's."""
        budget = super().error_budget
        return replace(budget, density=budget.density + self.monte_carlo[0])

    @cached_property
    def log_evidence(self) -> Estimate:
        """ln P(summaries | detection), with the errors of the sampler, of the fit and of the sums over draws."""
        evidence = super().log_evidence
        # The members leave out the fit of how the noise follows the known quantities, whose error differs by object.
        scattered = math.sqrt(self.source.count / self.object_model.record.simulations)
        return Estimate(evidence.value, math.hypot(evidence.error, self.monte_carlo[1], scattered))

    def as_experiment(self) -> Experiment:
        """Return what `joint` needs of it."""
        model, population = self.object_model, self.source.population
        roles = Roles(self.prior.names, {}, model.nuisances)
        return Experiment.of(self, roles, model, lambda hypers: _reach(model, population, hypers, self.source.count))


def population(
    model: Model,
    objects: Any,
    population: Any,
    prior: Any,
    *,
    seed: int | None = None,
    own_nuisances: Any = (),
    distinct: bool = False,
) -> PopulationPosterior:
    """Return the posterior of a population's hyperparameters, from a model of one object. It needs no new simulations.

    A simulation that failed counts as an object that was not detected, so selection is allowed for. The error of the
    model's fit adds up over the objects, and widens the posterior. A population that reaches beyond the model's prior
    is refused.

    Args:
        model: of one object, trained in one round on a prior that holds any likely population.
        objects: their data, as `Model.posteriors` takes them.
        population: from a dict of the hyperparameters, each a tensor with no axes, to a torch distribution of the
            model's parameters, or a dict of those by name. A key may be a tuple of names. A value may be a function
            from a dict of the earlier parameters to a distribution. A batch with an entry for each object gives each
            its own population. Parameters that are left out keep the model's prior.
        prior: of the hyperparameters, in any form that `Prior` takes.
        seed: of the draws and the sampler, by default that of training.
        own_nuisances, distinct: as in `Model.posterior`.

    Returns:
        A `Posterior` of the hyperparameters that also has `.objects`. It can be an experiment of `joint`.

    Examples:
        >>> import numpy as np, torch, torchdelfi as td
        >>> model = td.train(lambda x, rng: rng.normal(x), {"x": stats.uniform(-10, 20)}, 2000)
        >>> objects = np.random.default_rng(0).normal(3, 2**0.5, (50, 1))
        >>> def normal(p):
        ...     return torch.distributions.Normal(p["mu"], 1)
        >>> result = population(model, objects, normal, {"mu": stats.norm(0, 3)})
        >>> round(result.constraints()["mu"]["mean"]), result.objects.constraints()["x"]["mean"].shape
        (3, torch.Size([50]))
    """
    if not isinstance(model, Model):
        raise InputError(f"population needs the model of one object first, got {type(model).__name__}")
    hyperprior, seed = as_prior(prior), model.chosen_seed(seed)
    for each in (model.prior, hyperprior):
        each.require_continuous("a population")
    data, summaries = model.many_observations(objects, "object")
    require_simulated_lengths(data, model.check_data.lengths, "object")
    used, behind = replace(model.usage(data, summaries), known=()), model.behind(hyperprior)
    require_independent({"the objects": Term(used, hyperprior.names), PRIOR: Term(behind)}, own_nuisances, distinct)
    require_independent_trials(used, own_nuisances)
    distribution, random = (
        Population.of(population, hyperprior, model.prior, len(data), model.device),
        Random(derive(seed, "population"), model.device),
    )

    with torch.no_grad():
        fit, hypers = (
            Trials(model.likelihood, summaries, model.shortfall(summaries)),
            hyperprior.sample((_HYPERS,), seed=seed),
        )
        source = PopulationLikelihood.of(fit, distribution, hypers.to(model.device), random)
        if (is_void := ~source.pool.log_weights.isfinite().any(0)).any():
            raise InputError(f"object {int(is_void.nonzero()[0])} has a likelihood of zero all over the model's prior")
        result = PopulationPosterior(hyperprior, (Factor(source, hyperprior.names),), seed)
        if not (reach := _reach(model, distribution, result.survey, len(data))).passed:
            raise InputError(reach.message)
        result.object_model, result.objects = model, ObjectPosteriors(result.source, result.survey, seed)
        model.flag(result.objects, data, seed)

    result.likelihood_used, result.used = used, Usage.of_all([used, behind])
    result.findings = [
        error_finding(result, model.advice, model.record.simulations),
        reach,
        _draws_finding(result),
        _objects_finding(result.objects),
        sampler_finding(result),
    ]
    result.warnings = [*(doubts := warnings_of(result.findings)), *model.record.warnings]
    for doubt in doubts:
        warnings.warn(doubt, DelfiWarning, stacklevel=2)
    return result


def _reach(model: Model, population: Population, hypers: Tensor, count: int) -> Finding:
    """Test whether the populations at some samples of the hyperparameters lie where the model was simulated."""
    draws = max(1, _PREDICTED // (_HYPERS * population.objects))
    theta = model.prior.wrapped(population.sample(hypers[:_HYPERS], draws, Random(0, hypers.device)).flatten(0, 1))
    prior: Prior = model.prior
    is_beyond, limit = ~prior.log_prob(theta).isfinite(), _BEYOND / math.sqrt(count)
    beyond, thin = (
        float(is_beyond.double().mean()),
        float(model.valid_region.outside(theta[~is_beyond]).double().mean().nan_to_num()),
    )
    message = "The population lies within the region that was simulated."
    if beyond > limit:
        outside = ((theta.cpu() < prior.low) | (theta.cpu() > prior.high)).sum(0)
        place = int(outside.argmax())
        edge = (
            f"{prior.names[place]} in [{prior.low[place]:g}, {prior.high[place]:g}]"
            if outside.any()
            else "its constraints"
        )
        message = (
            f"The population reaches beyond the simulated prior ({edge}) with {100 * beyond:.2g}% of its objects, "
            f"where {count:,} objects allow {100 * limit:.2g}%. Train on a wider prior, or bound the population."
        )
    elif thin > _THIN:
        message = (
            f"The population reaches beyond the simulations with {thin:.0%} of its objects. Train in one round, on a "
            "prior that holds it."
        )
    return Finding("valid region", beyond <= limit and thin <= _THIN, message, {"share_outside": beyond + thin})


def _draws_finding(result: PopulationPosterior) -> Finding:
    """Test the Monte Carlo error of the sums over each object's draws."""
    nats, limit = result.monte_carlo[0], tolerance(len(result.prior))
    message = f"The sums over each object's draws cost {figure(nats, 3)} nats (limit {limit:.2f})."
    if nats > limit:
        message += (
            " The population is so narrow that few effective samples are left, so a small scatter may be ruled out "
            "wrongly. Bound the scatter from below, or model a parameter that all objects share with independent=True."
        )
    return Finding("effective samples", nats <= limit, message, {"nats": nats, "limit": limit})


def _objects_finding(objects: ObjectPosteriors) -> Finding:
    """Test whether the quick checks have flagged more objects than they do by chance."""
    flagged = int(torch.stack([mask for name, mask in objects.flags.items() if name != "sampler"]).any(0).sum())
    passed = bool(stats.binom.sf(flagged - 1, len(objects), _BY_CHANCE) > _ALARM)
    message = tally(objects) or f"None of the {len(objects):,} objects is flagged."
    advice = " That is more than chance gives, and they may pull the population. See `objects.warnings`."
    return Finding("objects", passed, message + advice * (not passed), {"flagged": flagged})
