"""The learned likelihood as a Pyro distribution."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Summaries
from torchdelfi.core.tensors import CPU, as_tensor, in_chunks

if TYPE_CHECKING:
    from torchdelfi.model.model import Model

# The length over which the density falls beyond a bound, as a share of the prior's standard deviation. A wall with a
# slope, unlike minus infinity, leads NUTS and SVI back inside.
_WALL = 0.01


class SummaryDistribution(TorchDistribution):
    """The distribution of a model's summaries at some parameters, from `Model.distribution`."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, model: "Model", theta: Any, context: Context | None = None) -> None:
        if isinstance(theta, Mapping):
            if lacking := [name for name in model.prior.names if name not in theta]:
                raise InputError(f"theta lacks {', '.join(lacking)}")
            theta = torch.stack(
                torch.broadcast_tensors(*(as_tensor(theta[name], name, model.device) for name in model.prior.names)), -1
            )
        self._model, self._theta, self._context = model, model.prior.check(theta, model.device), context
        known = model.compressor.known
        width = len(model.check_data.cloud.centre) + (known.width if known else 0)
        super().__init__(self._theta.shape[:-1], torch.Size([width]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SummaryDistribution":
        """Return the distribution with its parameters repeated to a larger batch, as within a plate."""
        return SummaryDistribution(self._model, self._theta.expand(*batch_shape, -1), self._context)

    def log_prob(self, value: Any) -> Tensor:
        """Return the log-likelihood of summaries (..., summaries), on the device that holds them."""
        given, prior = as_tensor(value, "the summaries"), self._model.prior
        if given.shape[-1:] != self.event_shape or not given.isfinite().all():
            raise InputError(
                f"the value must be finite summaries of shape (..., {self.event_shape[0]}), as model.compressor(data) "
                f"gives them; got shape {tuple(given.shape)}"
            )
        shape = torch.broadcast_shapes(given.shape[:-1], self.batch_shape)
        rows, theta = (
            each.to(self._theta).expand(*shape, -1).reshape(-1, each.shape[-1]) for each in (given, self._theta)
        )
        inside, summaries = (
            theta.clamp(prior.low.to(theta), prior.high.to(theta)),
            self._model.compressor.unpacked(rows),
        )
        beyond = (theta - inside) / (_WALL * prior.moments[1].diagonal().sqrt().to(theta))
        values = in_chunks(self._model.likelihood.log_prob, summaries.x, inside, summaries.context)
        values = values.masked_fill(~prior.satisfies_constraints(inside.detach().cpu()).to(theta.device), -torch.inf)
        return (values - (beyond.square() + 1).sqrt().sub(1).sum(1)).reshape(shape).to(given.device)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw the summaries of successful simulations, with torch's global generator."""
        shape = torch.Size(sample_shape) + self.batch_shape
        theta = self._theta.expand(*shape, -1).reshape(-1, self._theta.shape[-1])
        if self._context is None and self._model.compressor.has_context:
            raise InputError(
                "this model has known quantities or gaps, so its samples need `observed` to take them from"
            )
        context = self._context or Context.empty(theta[:1])
        if len(context) > 1 and shape[-1:] != (len(context),):
            raise InputError(f"`observed` has {len(context)} rows, but the batch has the shape {tuple(shape)}")
        context = context[torch.arange(len(theta), device=theta.device) % len(context)]
        random = Random(int(torch.randint(2**62, (), device=CPU)), theta.device)
        return Summaries(self._model.likelihood.sample(theta, random, context), context).packed().reshape(*shape, -1)
