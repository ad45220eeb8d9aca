"""Several estimators, stacked (Smyth and Wolpert 1999) on one shared validation split."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core import frozen
from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.flow import Flow
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import Density, Estimator, Examples, Fit, needs_prior_draws

_PARTS = 6  # folds, one of which is held out to fit the weights


@storable("stacked_density")
@dataclass(frozen=True, eq=False)
class StackedDensity:
    """A mixture of fitted densities, with normalised `log_weights` of shape (densities,)."""

    densities: tuple[Density, ...]
    log_weights: Tensor

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log of the weighted average density, of shape (rows,)."""
        values = torch.stack([density.log_prob(summary, theta) for density in self.densities])
        return (values + self.log_weights[:, None]).logsumexp(0)

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) of each density's members, in numbers proportional to its weight."""
        parts = []
        for density, weight in zip(self.densities, self.log_weights.exp().tolist(), strict=True):
            members = density.members(summary, theta)
            parts.append(
                members[torch.arange(round(weight * frozen.STACKED_MEMBERS), device=members.device) % len(members)]
            )
        return torch.cat(parts)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`, from a density that is chosen by its weight."""
        draws = torch.stack([density.sample(theta, random) for density in self.densities])
        return draws.take_along_dim(random.choice(self.log_weights, len(theta))[None, :, None], 0)[0]


@storable("ensemble")
@dataclass(frozen=True)
class Ensemble:
    """A weighted average of estimators. Pass it as `estimator=`.

    The weights maximise the likelihood of a sixth of the simulations, which none was fitted to.

    Args:
        estimators: `MDN`, `BayesianMDN` or `Flow` objects.

    Examples:
        >>> ensemble = Ensemble([MDN(), Flow("spline")])
    """

    estimators: Sequence[Estimator] = (MDN(), Flow("maf"), Flow("spline"))

    def __post_init__(self) -> None:
        if not self.estimators or any(not isinstance(e, Estimator) or needs_prior_draws(e) for e in self.estimators):
            raise InputError(f"an ensemble needs a list of MDN, BayesianMDN or Flow objects, got {self.estimators!r}")

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit each estimator to the training split, and then the stacking weights to the validation split by EM."""
        held = examples.folds(_PARTS, random) == 0
        heldout, training = examples[held], examples[~held]
        fits = [estimator.fit(training, random) for estimator in self.estimators]
        scores = torch.stack([fit.density.log_prob(heldout.x, heldout.theta) for fit in fits]).nan_to_num(-1e30)
        log_weights = scores.new_zeros(len(fits))
        for _ in range(200):  # EM, with one pseudo-count shared among the estimators
            counts = (scores + log_weights[:, None]).softmax(0).sum(1) + 1 / len(fits)
            log_weights = (counts / counts.sum()).log()
        parts = [f"{weight:.2f} × ({fit.description})" for weight, fit in zip(log_weights.exp(), fits, strict=True)]
        scale = float(log_weights.exp() @ log_weights.new_tensor([fit.error_scale for fit in fits]))
        density = StackedDensity(tuple(fit.density for fit in fits), log_weights)
        return Fit(density, "Ensemble: " + " + ".join(parts), scale)
