"""The user's population: a function from hyperparameters to the distribution of an object's parameters."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import Random, seeded_globals
from torchdelfi.priors.families import bounding_box
from torchdelfi.priors.prior import Prior

_PROBES = 8  # draws of the hyperparameters at which the function is tried, with torch's checks of its arguments


@dataclass(frozen=True, eq=False)
class Population:
    """The distribution p(theta | hyper) of each object's parameters.

    Parameters have the shape (draws, objects, parameters). An axis of one object stands for all.

    Attributes:
        function: the user's. It gets a dict with a tensor of no axes for each hyperparameter.
        names: of the hyperparameters.
        prior: of the model of one object.
        objects: their number if the distribution differs between them, and otherwise one.
        rest: the prior of the parameters that the function leaves out, which they keep.
    """

    function: Callable[..., Any]
    names: tuple[str, ...]
    prior: Prior
    objects: int = 1
    rest: Prior | None = None

    @classmethod
    def of(cls, function: Any, hyperprior: Prior, prior: Prior, count: int, device: torch.device) -> "Population":
        """Try the user's function for `count` objects, and raise `InputError` if it does not give a population."""
        if not callable(function):
            raise InputError(f"population must be a function of the hyperparameters, got {type(function).__name__}")
        population, probes = cls(function, hyperprior.names, prior), hyperprior.sample((_PROBES,), seed=0).to(device)
        theta = prior.sample((2, 1), seed=0).to(device)
        try:
            with pyro.validation_enabled(True), device:
                terms = [list(population._terms(hyper, theta)) for hyper in probes][0]
        except KeyError as error:
            raise InputError(
                f"the population needs {error}, which is no hyperparameter and no earlier parameter"
            ) from None
        except ValueError as error:
            raise InputError(f"the population fails within the prior of the hyperparameters: {error}") from error
        for places, each in terms:
            own = ", ".join(prior.names[place] for place in places)
            if each.event_shape not in ({(), (1,)} if len(places) == 1 else {(len(places),)}):
                raise InputError(f"the population of {own} must be over {len(places)} value(s), got {each}")
            if tuple(each.batch_shape) not in {(), (1,), (count,), (2, 1), (2, count)}:
                raise InputError(
                    f"the population of {own} must be one distribution, or one for each of the {count:,} objects; "
                    f"its batch has the shape {tuple(each.batch_shape)}"
                )
        listed = [prior.names[place] for places, _ in terms for place in places]
        if twice := [name for name in listed if listed.count(name) > 1]:
            raise InputError(f"the population has {twice[0]} twice")
        left = [name for name in prior.names if name not in listed]
        objects = max(each.batch_shape[-1] if each.batch_shape else 1 for _, each in terms)
        return replace(population, objects=objects, rest=prior.marginal(left) if left else None)

    def _terms(self, hyper: Tensor, theta: Tensor) -> Iterator[tuple[list[int], Distribution]]:
        """Yield the places of some parameters with their distribution, given the earlier ones in `theta`."""
        result = self.function(dict(zip(self.names, hyper.unbind(), strict=True)))
        if isinstance(result, Mapping) and not result:
            raise InputError("the population is an empty dict")
        entries = list(result.items()) if isinstance(result, Mapping) else [(self.prior.names, result)]
        listed = [(key,) if isinstance(key, str) else tuple(key) for key, _ in entries]
        earlier = [name for name in self.prior.names if not any(name in own for own in listed)]
        for own, (_, each) in zip(listed, entries, strict=True):
            if callable(each) and not isinstance(each, Distribution) and not hasattr(each, "rvs"):
                each = each({name: theta[..., self.prior.names.index(name)] for name in earlier})
            if not isinstance(each, Distribution):
                raise InputError(
                    f"the population of {', '.join(own)} must be a torch distribution, got {type(each).__name__}"
                )
            if each.batch_shape[-1:] == (len(own),) and not each.event_shape and len(own) > 1:
                each = torch.distributions.Independent(each, 1)
            earlier += own
            yield self.prior.index(own), each

    def log_prob(self, hyper: Tensor, theta: Tensor) -> Tensor:
        """Return the log density (draws, objects) of the parameters that the function gives, at one `hyper`."""
        total = theta.new_zeros(())
        with _unchecked(theta.device):
            for places, each in self._terms(hyper, theta):
                values = theta[..., places] if each.event_shape else theta[..., places[0]]
                total, (low, high) = total + each.log_prob(values), (edge.to(values) for edge in bounding_box(each))
                if low.isfinite().any() or high.isfinite().any():  # torch's formulas go on beyond the support
                    outside = (values < low) | (values > high)
                    total = total.masked_fill(outside.any(-1) if each.event_shape else outside, -math.inf)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_rest(self, theta: Tensor) -> Tensor:
        """Return the log density (draws, objects) of the other parameters, which no hyperparameter changes."""
        if self.rest is None:
            return torch.zeros_like(theta[..., 0])
        return self.rest.log_prob(theta[..., self.prior.index(self.rest.names)])

    def log_mixture(self, hypers: Tensor, theta: Tensor, log_weights: Tensor | None = None) -> Tensor:
        """Return the log density (draws, objects) of the mixture of the populations at some rows of hyperparameters.

        `log_weights` (rows, objects) give each object its own weights, whose mean is one. By default all are equal.
        """
        total = theta.new_full((), -math.inf)
        for row, hyper in enumerate(hypers):
            own = self.log_prob(hyper, theta)
            total = torch.logaddexp(total, own if log_weights is None else own + log_weights[row])
        return total - math.log(len(hypers))

    def sample(self, hypers: Tensor, draws: int, random: Random) -> Tensor:
        """Draw parameters (rows of hypers times `draws`, objects, parameters), with each row's draws together."""
        theta = hypers.new_zeros(len(hypers), draws, self.objects, len(self.prior))
        if self.rest is not None:
            theta[..., self.prior.index(self.rest.names)] = self.rest.sample(theta.shape[:3], seed=random.seed()).to(
                theta
            )
        with seeded_globals(random.seed()), _unchecked(theta.device):
            for hyper, own in zip(hypers, theta, strict=True):
                for places, each in self._terms(hyper, own):
                    own[..., places] = each.expand(own.shape[:2]).sample().reshape(*own.shape[:2], -1).to(own)
        return theta.flatten(0, 1)


@contextmanager
def _unchecked(device: torch.device) -> Iterator[None]:
    """Switch off torch's checks, which would raise beyond a support, and put the user's constants on the device."""
    with pyro.validation_enabled(False), nullcontext() if device.type == "cpu" else device:
        yield
