"""Some raw simulations that a model keeps, to show beside an observation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import finite_rows
from torchdelfi.data.dataset import Data
from torchdelfi.features.protocol import Features, feature_rows
from torchdelfi.posterior.posterior import Posterior

_MOST_KEPT, _MOST_VALUES = 300, 60_000  # simulations, and values in all, which adds 240 kB to a checkpoint
_SHOWN = 20  # enough to see their scatter


@storable("neighbours")
@dataclass(frozen=True, eq=False)
class Neighbours:
    """A sample of raw simulations, from which those nearest to a posterior are shown.

    Attributes:
        theta: of shape (simulations, parameters).
        values: the overview of their raw data, of shape (simulations, any).
        overview: maps raw data to those values.
    """

    theta: Tensor
    values: Tensor
    overview: Features

    @classmethod
    def of(cls, theta: Tensor, values: Tensor, overview: Features, fit: Tensor | None) -> "Neighbours":
        """Keep the finite rows with the highest `fit`, the log-likelihood of the model's observation, or the first."""
        rows = finite_rows(values).nonzero()[:, 0]
        rows = rows if fit is None else rows[fit[rows].argsort(descending=True)]
        rows = rows[: min(_MOST_KEPT, _MOST_VALUES // values.shape[1])]
        return cls(theta[rows], values[rows].float(), overview)

    def are_among(self, theta: Tensor, data: Data) -> bool:
        """Test whether any of these recurs among some simulations.

        The data must agree too, as another simulator may well be run at the same parameters.
        """
        rows, kept = (
            torch.isin(first[:, 0], second[:, 0]) for first, second in ((theta, self.theta), (self.theta, theta))
        )
        if not rows.any():
            return False
        given = feature_rows(self.overview, data[rows.nonzero()[:_MOST_KEPT, 0].cpu().numpy()]).float()
        return any(bool((given == values).all(1).any()) for values in self.values[kept].cpu())

    def beside(self, posterior: Posterior) -> tuple[Tensor, Tensor]:
        """Return the overview of the posterior's observation, and those of the simulations where it is highest."""
        nearest = posterior.nearness(self.theta).argsort(descending=True)[:_SHOWN]
        return self.overview(posterior.data[:1])[0], self.values[nearest].double().cpu()
