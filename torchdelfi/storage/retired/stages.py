"""Stages that only checkpoints of format 1 have. They are applied, and never fitted, so nothing here may change."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchdelfi.compression.compressor import Compressor
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.features.scatter import Scatter
from torchdelfi.features.transforms import Logarithms
from torchdelfi.storage.retired.transforms import Clipping

RIDGE_EMPHASIS = 30.0  # scaled a column up, so that it escaped the penalty
RIDGE_BANDS = 8  # of each width


@storable("features")
@dataclass(frozen=True, eq=False)
class RidgeFeatures:
    """The data in units of their noise, and beside them some projections, their squares, scatter and spectrum."""

    centre: Tensor
    scale: Tensor
    directions: Tensor | None = None
    square_scale: Tensor | None = None
    knee: Tensor | None = None
    clipping: Clipping | None = None
    scatter: Scatter | None = None
    spectrum: bool = False

    def __call__(self, rows: Tensor) -> Tensor:
        values = self.clipping(rows) if self.clipping else rows if self.knee is None else Logarithms(self.knee)(rows)
        z = (values - self.centre) / self.scale
        columns = [z]
        if self.directions is not None:
            columns.append(z @ self.directions)
        if self.square_scale is not None:
            columns.append(z.square() / self.square_scale)
        if self.scatter is not None:
            columns.append(RIDGE_EMPHASIS * z.shape[1] ** 0.5 * self.scatter(z))
        if self.spectrum:
            columns.append(RIDGE_EMPHASIS * in_chunks(_band_powers, z, size=256))
        return torch.cat(columns, 1)


def _band_powers(rows: Tensor) -> Tensor:
    """The logarithm of the power of the mirrored row in bands of 4, 8, 16, ... modes, and its ratio to the mean."""
    size = rows.shape[1]
    power = torch.fft.rfft(torch.cat([rows, rows.flip(1)], 1))[:, :size].abs().square() / (2 * size) + 1e-12
    widths = [2**k for k in range(2, size.bit_length())]
    means = [avg_pool1d(power[:, : RIDGE_BANDS * width], width, ceil_mode=True) for width in widths]
    bands, total = torch.cat([power[:, :0], *means], 1), power.mean(1, keepdim=True)
    return torch.cat([bands.log(), total.log(), bands / total], 1)


@storable("side_by_side")
@dataclass(frozen=True, eq=False)
class SideBySide:
    """A map for the whole prior, beside one for the neighbourhood of the posterior."""

    parts: tuple[Compressor, ...]

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.cat([part.rows(rows) for part in self.parts], 1)
