"""The likelihood of summaries with atoms: values, such as a count of zero, that many simulations have exactly.

A density spreads such a value out, and takes its probability from the tail of a smooth shape. That tail decides the
upper limit of a null search. A hurdle model (Cragg 1971; Mullahy 1986) gives the atom a probability of its own, as a
gap has one, and fits a density to the other values.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Estimator, Examples, Fit
from torchdelfi.stats.moments import spread

# An atom is the value of this share of the simulations near the posterior, and of so many. A rarer one is no more
# likely than the values beside it, and its probability could not be measured to better than a quarter.
_LEAST_SHARE, _FEWEST = 0.1, 16
_SAME = 1e-5  # of a summary's spread; compression in single precision rounds equal data differently


@storable("atoms")
@dataclass(frozen=True, eq=False)
class Atoms:
    """The atom of each summary, or NaN if it has none, and the distance within which a value equals it."""

    values: Tensor
    tolerance: Tensor

    @classmethod
    def of(cls, summaries: Tensor, near: Tensor) -> "Atoms":
        """Find the commonest value of each column of `summaries` (rows, any) in the rows of the mask `near`."""
        tolerance, ordered = _SAME * spread(summaries), summaries[near].T.sort(1).values.contiguous()
        counts = torch.searchsorted(ordered, ordered + tolerance[:, None], right=True)
        most, first = (counts - torch.arange(ordered.shape[1], device=near.device)).max(1)
        values = ordered.gather(1, first[:, None])[:, 0]
        is_common = most >= max(_FEWEST, _LEAST_SHARE * ordered.shape[1])
        return cls(values.where(is_common, torch.nan), tolerance)

    def as_gaps(self, summary: Tensor, context: Context | None) -> Context:
        """Return the context with a gap for each value that is an atom."""
        gaps = ((summary - self.values).abs() <= self.tolerance).to(summary)
        return replace(context or Context.empty(summary), gaps=gaps)


@storable("hurdle")
@dataclass(frozen=True, eq=False)
class Hurdle:
    """The probability that just these summaries are at their atoms, times the density of the others."""

    atoms: Atoms
    inner: Likelihood

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log-likelihood, of shape (rows,)."""
        return self.inner.log_prob(summary, theta, self.atoms.as_gaps(summary, context))

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log-likelihoods of equally good fits, of shape (members, rows)."""
        return self.inner.members(summary, theta, self.atoms.as_gaps(summary, context))

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`."""
        context = self.atoms.as_gaps(self.atoms.values.expand(len(theta), -1), context)
        context = self.inner.with_new_gaps(theta, random, context)
        return self.inner.sample(theta, random, context).where(context.gaps == 0, self.atoms.values)


@dataclass(frozen=True)
class WithAtoms:
    """An estimator of summaries with atoms, which it passes as gaps to one that models those."""

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit | None:
        """Fit the hurdle model to the summaries as they were before `Warped`, or return None if none has an atom."""
        examples = examples.unwarped()
        atoms = Atoms.of(x := examples.x, examples.near)
        if examples.context.has_gaps or atoms.values.isnan().all():
            return None
        context = atoms.as_gaps(x, examples.context)
        fit = self.inner.fit(replace(examples, context=context), random)
        words = f"a value that repeats in {int(atoms.values.isfinite().sum())} of the summaries is taken as a gap"
        density = Hurdle(atoms, Likelihood.of(fit, Warp.none(x)))
        return replace(fit, density=density, description=f"{words}; {fit.description}", warp=Warp.none(x))
