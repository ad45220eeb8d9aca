"""Each simulation's maximum a posteriori estimate under a likelihood of its elements.

The search is Fisher scoring, with the information estimated from the outer products of the elements' own scores
(Berndt, Hall, Hall and Hausman 1974). Those come from autograd.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Projection, Stage, through
from torchdelfi.compression.elements.density import ElementDensity
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.features.elements import ElementTable
from torchdelfi.stats.fisher_scoring import maximise
from torchdelfi.stats.linalg import identity
from torchdelfi.stats.regression import with_constant

# Elements extracted at once, to bound the memory, and evaluated at once, to fit the processor's cache.
_READ, _EVALUATED = 65_536, 8192


@storable("element_fit")
@dataclass(frozen=True, eq=False)
class ElementFit:
    """A stage that returns each simulation's maximum a posteriori estimate, followed by auxiliary statistics.

    The estimate is in standard coordinates, under a Gaussian prior. The auxiliary statistics are the
    log-determinant of the information matrix, log(1 + count) for each catalogue, and the summaries from which the
    search started. The log-likelihood is summed over the parts of the data and averaged over the ensemble's members.

    Attributes:
        start: the stages of another compressor, whose summaries initialise the search.
        guess: the linear map from those summaries to a starting point.
        densities: one for each modelled part of the data.
        low, high: the range of the simulated parameters, which bounds the search.
        steps: the most scoring steps. A smooth likelihood takes two or three, and one with hard edges takes them all.
        settled: the expected gain in chi-square below which a step is taken unchecked; about a fifth of a sigma.
        centre, precision: of the prior; by default the standard normal's.
    """

    start: tuple[Stage, ...]
    guess: Projection
    densities: tuple[ElementDensity, ...]
    low: Tensor
    high: Tensor
    steps: int = 12
    settled: float = 0.05
    centre: Tensor | float = 0.0
    precision: Tensor | None = None

    def __call__(self, rows: Tensor) -> Tensor:
        return self.search(rows, through(self.start, rows))

    def member(self, number: int) -> "ElementFit":
        """Return the stage that uses only the densities fitted without fold `number`."""
        return replace(self, densities=tuple(density.member(number) for density in self.densities))

    def search(self, rows: Tensor, summaries: Tensor) -> Tensor:
        """Return the stage's output for `rows` (simulations, features), given their `summaries` under `start`."""
        parts = [density.elements for density in self.densities]
        size = max(1, _READ // sum(part.varies.numel() for part in parts))
        counts = [rows[:, part.arrangement.count, None].log1p() for part in parts if not part.arrangement.is_grid]
        return torch.cat([in_chunks(self._climb, rows, self.guess(summaries), size=size), *counts, summaries], 1)

    def _climb(self, rows: Tensor, points: Tensor) -> Tensor:
        """Run Fisher scoring from `points`, and return the estimates and the log-determinants of the information.

        The search stays within the simulated range. A final unconstrained step keeps estimates from piling up on its
        boundary.
        """
        is_sound = points.isfinite().all(1)
        tables = [density.table(rows.nan_to_num(0.0, 0.0, 0.0)) for density in self.densities]
        points = points.nan_to_num().clamp(self.low, self.high)

        def expansion(some: Tensor, at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            wanted = torch.zeros_like(is_sound).index_fill(0, some, True) & is_sound
            value, gradient, fisher = self._expansion(tables, points.index_copy(0, some, at), wanted)
            return value[some], gradient[some], fisher[some]

        found = maximise(expansion, points, self.steps - 1, (self.low, self.high), least_expected=self.settled)
        estimates = found.points + found.rate.where(~found.at_edge[:, None], 1.0) * found.step()
        return torch.cat([estimates, found.information.logdet()[:, None]], 1).where(is_sound[:, None], torch.nan)

    def _expansion(
        self, tables: Sequence[ElementTable], points: Tensor, wanted: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log-posterior, its gradient and the information matrix. Only the `wanted` rows are valid."""
        precision = identity(points.shape[1], points) if self.precision is None else self.precision
        gradient, fisher = (self.centre - points) @ precision, precision.repeat(len(points), 1, 1)
        value = 0.5 * ((points - self.centre) * gradient).sum(1)
        for density, table in zip(self.densities, tables, strict=True):
            moments = points.new_zeros(len(points), points.shape[1] + 1, points.shape[1] + 1)
            for chosen in wanted[table.simulation].nonzero()[:, 0].split(_EVALUATED // len(density.trend)):
                batch = table[chosen.expand(len(density.trend), -1)]
                with torch.enable_grad():
                    own = points.float()[batch.simulation].requires_grad_()
                    log_prob = density(batch, own).log_prob()
                    scores = with_constant(torch.autograd.grad(log_prob.sum(), own)[0].mean(0).double())
                value.index_add_(0, batch.simulation[0], log_prob.detach().mean(0).double())
                moments.index_add_(0, batch.simulation[0], scores[:, :, None] * scores[:, None])
            count, total = moments[:, :1, :1].clamp_min(1), moments[:, 1:, :1]
            gradient, fisher = gradient + total[..., 0], fisher + moments[:, 1:, 1:] - total * total.mT / count
        return value, gradient, fisher
