"""One model of a comparison: its `Model`, its raw simulations, and the distribution that they were drawn from."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.checks.simulations import NO_DEPENDENCE
from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.core.groups import singles
from torchdelfi.core.seeding import Random, common_seeds
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import in_chunks
from torchdelfi.data.dataset import Data
from torchdelfi.inference.pairing import paired, require_nuisances_from_prior
from torchdelfi.model.model import Model
from torchdelfi.posterior.posterior import Estimate, Posterior
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.posterior.sampler import fit_mixture
from torchdelfi.priors.parameters import Parameters, departure
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.selection.focus import focus_of
from torchdelfi.simulation.store import Store
from torchdelfi.stats.densities import log_mean_exp
from torchdelfi.stats.moments import quantile
from torchdelfi.stats.region import Ellipsoid, Focus, region_around

Source = Prior | Proposal
Chunk = tuple[Tensor, Data]  # the row of each simulation, and their raw data

UNUSED = "unused"  # the one parameter of a model that has none, which its simulator ignores
_SUITE_SHARE = 0.6  # of the simulations that count as near without rounds, as about so many do after rounds
_COMPONENTS = 4  # of the mixture for a suite that does not follow the prior
_FARTHEST = 4.0  # in unbounded coordinates, for a suite that has points on a bound
_MARGIN = 1.3  # of a region around the posterior, beyond its outermost samples


@dataclass(frozen=True, eq=False)
class Contender:
    """A model with an observation, and the independent simulations that it was trained on.

    Attributes:
        model: the result of training.
        theta: the inferred parameters of all calls, of shape (simulations, parameters).
        rounds: the round of each.
        groups: the same number for those that share their noise, also with another model's, as under one seed.
        sources: each distribution from which `theta` was drawn, with its number of draws.
        chunks: yields the raw data of the calls that gave any.
    """

    model: Model
    theta: Tensor
    rounds: Tensor
    groups: Tensor
    sources: tuple[tuple[Source, int], ...]
    chunks: Callable[[], Iterable[Chunk]]

    @classmethod
    def of_store(cls, model: Model, store: Store) -> "Contender":
        """Take the simulations from the model's store. Those for a score or with a common seed are left out."""
        if not has_raw_simulations(store):
            raise InputError(f"the store {store.path} lacks raw simulations, from which models are compared")
        facts, plans = store.facts(), [plan for plan in store.plans() if plan.purpose != "compression"]
        columns, shared = facts["prior"].index(model.prior.names), common_seeds(facts["seed"])
        spent = model.record.simulations + len(facts.get("suite", ()))
        masks = [torch.from_numpy(~np.isin(plan.seeds.numpy(), shared) & (plan.ids < spent)) for plan in plans]
        used = [(plan, mask) for plan, mask in zip(plans, masks, strict=True) if mask.any()]
        points = [plan.theta[mask][:, columns].to(model.device) for plan, mask in used]
        ids = np.concatenate([plan.ids[mask.numpy()] for plan, mask in used])

        def source(plan: Any, theta: Tensor) -> Source:
            if plan.purpose == "suite":
                return _source_of(theta, model.prior)
            return replace(to_device(plan.proposal, model.device), prior=model.prior) if plan.proposal else model.prior

        def chunks() -> Iterator[Chunk]:
            for shard in store.shards():
                if shard.data is not None and len(own := np.flatnonzero(np.isin(shard.index, ids))):
                    yield torch.from_numpy(np.searchsorted(ids, shard.index[own])), shard.data[own]

        rounds = torch.cat([torch.full_like(plan.seeds[mask], plan.round) for plan, mask in used]).to(model.device)
        sources = tuple((source(plan, own), len(own)) for (plan, _), own in zip(used, points, strict=True))
        seeds = torch.cat([plan.seeds[mask] for plan, mask in used]).to(rounds)
        is_run = torch.cat([torch.full_like(plan.seeds[mask], plan.purpose != "suite") for plan, mask in used]).to(
            rounds
        )
        return cls(
            model,
            torch.cat(points),
            rounds,
            seeds.where(is_run > 0, -1 - singles(len(seeds), model.device)),
            sources,
            chunks,
        )

    @classmethod
    def of_suite(cls, model: Model, theta: Any, data: Any, parameters: Parameters) -> "Contender":
        """Take the simulations that `fit` was given. Those outside the prior are left out."""
        whole, simulations = paired(theta, data, parameters.whole, model.device)
        require_nuisances_from_prior(whole, "a suite in a comparison of models", parameters)
        inside = model.prior.log_prob(parameters.inferred_part(whole)).isfinite()
        points, simulations = parameters.inferred_part(whole)[inside], simulations[inside.numpy(force=True)]
        chunk, rounds = (torch.arange(len(points), device="cpu"), simulations), torch.zeros_like(points[:, 0]).long()
        assert model.training is not None
        groups = (
            model.training.groups[inside] if len(model.training) == len(inside) else singles(len(points), model.device)
        )
        return cls(
            model, points, rounds, -1 - groups, ((_source_of(points, model.prior), len(points)),), lambda: [chunk]
        )

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior of the model's observation. Its warnings are not issued."""
        with warnings.catch_warnings(action="ignore", category=DelfiWarning):
            return self.model.posterior()

    @property
    def warnings(self) -> list[str]:
        """Those of the posterior, but for the one that a model without parameters must get."""
        is_null = self.model.prior.names == (UNUSED,)
        return [text for text in self.posterior.warnings if not (is_null and text == NO_DEPENDENCE)]

    @cached_property
    def region(self) -> Focus | None:
        """The region near the posterior: the focus of the last round, or else the posterior's shape, enlarged."""
        is_discrete, survey = self.model.prior.is_discrete, self.posterior.survey
        focus = focus_of(self.theta, self.rounds, is_discrete)
        if focus is not None and focus.contains(survey).double().mean() > _SUITE_SHARE:
            return focus
        own = region_around(survey, is_discrete, partial(Ellipsoid.holding, share=0.999), len(survey) + 1)
        return own and own.scaled(max(_MARGIN, float(quantile(own.radii(self.theta), _SUITE_SHARE))))

    def is_near(self, theta: Tensor) -> Tensor:
        """Return a mask of the rows of `theta` that lie in the `region`."""
        return torch.ones_like(theta[:, 0], dtype=torch.bool) if self.region is None else self.region.contains(theta)

    def log_intensity(self, theta: Tensor) -> Tensor:
        """Return the log of the number of near simulations for each unit of volume, at `theta` (rows, parameters)."""
        values, near = torch.full_like(theta[:, 0], -math.inf), self.is_near(theta)
        if near.any():
            each = [in_chunks(source.log_prob, theta[near]) + math.log(count) for source, count in self.sources]
            values[near] = torch.stack(each).logsumexp(0)
            if (losses := self.model.check_data.losses) and losses.survival:
                values[near] += log_mean_exp(losses.survival.members(theta[near]))
        return values

    @cached_property
    def offset(self) -> Estimate:
        """ln Z, less the log of the likelihood's sum over the near simulations.

        Both are integrals of the likelihood, so their ratio is a mean over the posterior (Gelfand and Dey 1994). The
        normalisation of the likelihood cancels, and with it all that depends on the model's own summaries.
        """
        mean = self.posterior.log_mean(lambda theta: self.log_intensity(theta) - self.model.prior.log_prob(theta))
        return Estimate(-mean.value, mean.error)


def has_raw_simulations(store: Store) -> bool:
    """Return whether a store has simulations, and has kept more than their summaries."""
    return bool(store.files.paths()) and "summaries_only" not in store.facts()


def _source_of(theta: Tensor, prior: Prior) -> Source:
    """Return the prior if a suite follows it, and otherwise a Gaussian mixture that is fitted to the suite."""
    if departure(theta, prior) is None:
        return prior
    coordinates, random = Unbounded.of(prior, theta.device), Random(0, theta.device)
    z = coordinates.forward(theta[prior.log_prob(theta).isfinite()], random)
    z = z.where(~(coordinates.low.isfinite() & coordinates.high.isfinite()), z.clamp(-_FARTHEST, _FARTHEST))
    return Proposal(prior, coordinates, fit_mixture(z[None], _COMPONENTS, random)[0], prior_share=0.0)
