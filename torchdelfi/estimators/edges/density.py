"""The density of summaries with edges, as one of their stretched values.

A smooth density blurs an edge, and so gives weight to parameters that the data rule out.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.edges.search import find_support
from torchdelfi.estimators.edges.support import Support
from torchdelfi.estimators.protocol import Density, Estimator, Examples, Fit


@storable("within_edges")
@dataclass(frozen=True, eq=False)
class WithinEdges:
    """A density of the summaries, from one of the values to which their `support` stretches them."""

    support: Support
    inner: Density

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log density, of shape (rows,)."""
        values, log_jacobian = self.support(summary, theta)
        return self.inner.log_prob(values, theta, context) + log_jacobian

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log densities (members, rows) of equally good fits of the stretched values."""
        values, log_jacobian = self.support(summary, theta)
        return self.inner.members(values, theta, context) + log_jacobian

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`."""
        return self.support.inverse(self.inner.sample(theta, random, context), theta)


@dataclass(frozen=True)
class WithEdges:
    """An estimator of summaries with edges that the parameters move. The inner one gets their stretched values."""

    inner: Estimator

    def fit(self, examples: Examples, random: Random) -> Fit | None:
        """Fit the summaries as they were before `Warped`, or return None if they have no such edge."""
        examples = examples.unwarped()
        if (support := find_support(examples, examples.prior)) is None:
            return None
        fit = self.inner.fit(replace(examples, x=support(examples.x, examples.theta)[0], fisher=None), random)
        words = f"{int((support.blur > 0).sum())} hard edge(s); within them, {fit.description}"
        return replace(fit, density=WithinEdges(support, fit.density), description=words, warp=Warp.none(examples.x))
