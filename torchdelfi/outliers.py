"""Finding the few simulations that lie absurdly far from the rest."""

import torch
from torch import Tensor

from torchdelfi.tensors import in_chunks, quantile, spread

_FAR = 40.0  # upper quartiles of the deviation: about 46 sigma of a Gaussian
_NEIGHBOURS = 12


def wild_rows(theta: Tensor, values: Tensor) -> Tensor:
    """Rows that are far from the bulk in some column, and also far from the rows with the nearest parameters.

    The second condition spares a region of the prior in which the output is simply large.
    """
    sample = values[:: 1 + len(values) // 4000]
    centre = sample.median(0).values
    scale = quantile((sample - centre).abs(), 0.75)
    limit = torch.where(scale > 0, _FAR * scale, torch.inf)
    wild = in_chunks(lambda rows: ((rows - centre).abs() > limit).any(1), values)
    x = (theta - theta.mean(0)) / spread(theta)

    def confirmed(suspects: Tensor) -> Tensor:
        near = torch.cdist(x[suspects], x).topk(min(_NEIGHBOURS, len(x)), largest=False).indices
        local = (values[near] - centre).abs().median(1).values
        return ((values[suspects] - centre).abs() > torch.maximum(limit, _FAR * local)).any(1)

    if wild.any():
        suspects = wild.nonzero()[:, 0]
        wild[suspects] = in_chunks(confirmed, suspects, size=64)
    return wild
