"""Which of a simulator's parameters are inferred, which are nuisances and which are fixed."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import derive
from torchdelfi.core.tensors import CPU, as_vector
from torchdelfi.priors.prior import Prior, as_prior
from torchdelfi.priors.usage import Usage

_BLOCK = 1000  # draws under one seed; changing it would change every run


def _require_value(prior: Prior, name: str, value: float) -> None:
    if (block := prior.discrete.get(name)) and not block.allows(prior.low.new_tensor([value])):
        raise InputError(f"{name} cannot be {value:g}, as its values are {block}")


def require_within(prior: Prior, name: str, value: float) -> None:
    """A likelihood is known only within the bounds of its prior."""
    (place,) = prior.index([name])
    low, high = float(prior.low[place]), float(prior.high[place])
    _require_value(prior, name, value)
    if not low <= value <= high:
        raise InputError(f"{name} cannot be {value:g}, as the model knows it only within [{low:g}, {high:g}]")


def fixed_after_training(prior: Prior, fixed: Any) -> dict[str, float]:
    """The user's values, checked."""
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict from names to values, such as {{'w0': -1}}; got {fixed!r}")
    values = {name: float(as_vector(value, f"the value of {name}", 1, CPU)) for name, value in fixed.items()}
    for name, value in values.items():
        require_within(prior, name, value)
    if len(values) == len(prior):
        raise InputError(
            "every parameter is fixed, so there is no posterior; log_likelihood gives that point's evidence"
        )
    return values


class Parameters:
    """A prior in which some parameters are fixed, or are nuisances. Pass it where a prior goes.

    The simulator still gets the whole vector. A nuisance is drawn from its prior in each simulation and
    is never fitted; it must be independent of the inferred parameters. Fixing a parameter conditions
    the prior on its value.

    Args:
        prior: over the whole vector, in any form that `Prior` takes.
        fixed: a value for some parameters, by name.
        nuisances: the names of those to average over.

    Examples:
        >>> from torch.distributions import Normal
        >>> prior = {name: Normal(0.0, 1.0) for name in "abc"}
        >>> Parameters(prior, fixed={"a": 1.0}, nuisances=["c"]).inferred.names
        ('b',)
    """

    def __init__(self, prior: Any, *, fixed: Mapping[str, float] | None = None, nuisances: Sequence[str] = ()) -> None:
        self.whole = as_prior(prior)
        self.fixed = {k: float(as_vector(v, f"the value of {k}", 1, CPU)) for k, v in (fixed or {}).items()}
        self.whole.index([*self.fixed, *nuisances])
        for name, value in self.fixed.items():
            _require_value(self.whole, name, value)
        if set(self.fixed) | set(nuisances) == set(self.whole.names):
            raise InputError("every parameter is fixed or a nuisance, so there is nothing to infer")
        self.varied = self.whole.given(self.fixed) if self.fixed else self.whole
        self.nuisances = self.varied.marginal(nuisances) if nuisances else None
        wanted = [name for name in self.varied.names if name not in nuisances]
        self.inferred = self.varied.marginal(wanted) if nuisances else self.varied

    @property
    def nuisance_names(self) -> tuple[str, ...]:
        return () if self.nuisances is None else self.nuisances.names

    @property
    def behind_nuisances(self) -> Usage | None:
        """What the prior of the nuisances has used, if it was fitted to an earlier result."""
        used = Usage() if self.nuisances is None else self.nuisances.used
        return used if used.observations else None

    def complete(self, varied: Tensor) -> Tensor:
        """The simulator's vectors, from the values of the parameters that are not fixed."""
        if not self.fixed:
            return varied
        columns = dict(zip(self.varied.names, varied.unbind(-1), strict=True))
        columns |= {name: torch.full_like(varied[..., 0], value) for name, value in self.fixed.items()}
        return torch.stack([columns[name] for name in self.whole.names], -1)

    def with_nuisances(self, theta: Tensor, seed: int, start: int) -> Tensor:
        """The simulator's vectors for simulations `start` onward, from the inferred parameters."""
        varied = theta.new_empty(len(theta), len(self.varied))
        varied[:, self.varied.index(self.inferred.names)] = theta
        if self.nuisances is not None:
            drawn = draw_sequence(self.nuisances, derive(seed, "nuisances"), start, len(theta))
            varied[:, self.varied.index(self.nuisances.names)] = drawn.to(theta.device)
        return self.complete(varied)

    def inferred_part(self, whole: Tensor) -> Tensor:
        return whole[..., self.whole.index(self.inferred.names)]


def as_parameters(prior: Any) -> Parameters:
    return prior if isinstance(prior, Parameters) else Parameters(prior)


def draw_sequence(prior: Prior, seed: int, start: int, size: int) -> Tensor:
    """A slice of an endless sequence of prior draws, so that a larger budget extends a smaller one."""
    first, last = start // _BLOCK, (start + size - 1) // _BLOCK
    blocks = [prior.sample((_BLOCK,), seed=derive(seed, "prior", block)) for block in range(first, last + 1)]
    return torch.cat(blocks)[start - first * _BLOCK :][:size]


def departure(theta: Tensor, distribution: Any) -> int | None:
    """The column that shows most clearly that `theta` does not follow `distribution`, if one does.

    The density itself is tested as one more column, which catches wrong correlations.
    """
    draws = distribution.sample((50_000,), seed=0).to(theta)
    ours, theirs = (torch.cat([t, distribution.log_prob(t)[:, None].round(decimals=6)], 1) for t in (theta, draws))
    p_values = stats.ks_2samp(ours.cpu().numpy(), theirs.cpu().numpy(), method="asymp").pvalue
    return int(p_values.argmin()) if p_values.min() < 1e-4 / len(p_values) else None


def require_prior_draws(theta: Tensor, prior: Prior) -> None:
    reason = "the GMM needs simulations drawn from the prior"
    slack = 1e-5 * prior.moments[1].diagonal().sqrt()
    outside = ((theta.cpu() < prior.low - slack) | (theta.cpu() > prior.high + slack)).any(1)
    if outside.any():
        raise InputError(f"{int(outside.sum())} simulations lie outside the prior; {reason}")
    if (column := departure(theta, prior)) is not None:
        name = [*prior.names, "the parameters together"][column]
        raise InputError(f"the simulated values of {name} do not follow the prior; {reason}")
