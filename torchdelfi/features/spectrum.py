"""The power spectrum of each simulation, for parameters that set how neighbouring values correlate."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks
from torchdelfi.features.transforms import EMPHASIS

_BANDS = 8  # of each width


@storable("band_powers")
@dataclass(frozen=True)
class BandPowers:
    words: ClassVar[str] = "with band powers"

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        return EMPHASIS * band_powers(rows)


def band_powers(z: Tensor) -> Tensor:
    """The logarithm of the power in each band, and its ratio to the mean power, from data in units of their noise.

    There are bands of 4, 8, 16, ... modes, each width starting from the lowest frequency. A row is mirrored first, as
    the jump between its two ends would spread the power of a smooth signal over all bands.
    """

    def bands(rows: Tensor) -> Tensor:
        size = rows.shape[1]
        power = torch.fft.rfft(torch.cat([rows, rows.flip(1)], 1))[:, :size].abs().square() / (2 * size) + 1e-12
        widths = [2**k for k in range(2, size.bit_length())]
        means = [avg_pool1d(power[:, : _BANDS * width], width, ceil_mode=True) for width in widths]
        own, total = torch.cat([power[:, :0], *means], 1), power.mean(1, keepdim=True)
        return torch.cat([own.log(), total.log(), own / total], 1)

    return in_chunks(bands, z, size=256)
