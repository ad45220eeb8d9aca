"""A transform of features that only older checkpoints have. It is applied, and never fitted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable


@storable("clipping")
@dataclass(frozen=True, eq=False)
class Clipping:
    """Each row's Huber (1964) fit along the directions in which theta moves the data, plus its clipped residuals."""

    centre: Tensor
    scale: Tensor
    basis: Tensor
    clip: float
    steps: int

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        z = (rows - self.centre) / self.scale
        signal = z @ self.basis @ self.basis.T
        for _ in range(self.steps):
            residuals = z - signal
            # A wide limit at first lets the fit come back quickly from where an outlier pulled it.
            limit = _usual(residuals.abs(), self.clip)
            signal = signal + residuals.clamp(-limit, limit) @ self.basis @ self.basis.T
        return self.centre + self.scale * (signal + (z - signal).clamp(-self.clip, self.clip))


def _usual(sizes: Tensor, clip: float) -> Tensor:
    """Each row's median, or the clip if that is larger, as it is for most rows. A median is slow."""
    limit, is_wide = torch.full_like(sizes[:, :1], clip), 2 * (sizes > clip).sum(1) > sizes.shape[1]
    return limit.index_put((is_wide,), sizes[is_wide].median(1, keepdim=True).values)
