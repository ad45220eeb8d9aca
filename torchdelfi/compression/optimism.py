"""An estimate of the information that a learned compressor loses for want of simulations.

Its summaries of its own simulations seem to tell more than held-out ones do. That optimism is twice the loss from the
scatter of the fit (Akaike 1974; Efron 1986). A fit that shrinks its weights loses about as much again by its bias.
"""

import torch

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.emulation.kernel import standard_coordinates
from torchdelfi.compression.learning import Compressed
from torchdelfi.core.limits import FEWEST_SIMULATIONS
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import finite_rows, thinned
from torchdelfi.selection.information import information

_MOST_ROWS = 500  # the two scores of a row differ little, so these give the optimism to about 0.02 nats


def optimism(compressed: Compressed, first: Compressor, simulations: Simulations) -> float:
    """Return the excess of the in-sample over the held-out information near the posterior, in nats.

    Args:
        compressed: the compressor, with its cross-fitted summaries.
        first: its first part, which was not learned.
        simulations: as that part gave them, with any angles on circles.
    """
    is_tested = simulations.near & compressed.usable & compressed.summaries.successful
    is_tested = is_tested if is_tested.sum() >= FEWEST_SIMULATIONS else compressed.usable
    places = thinned(is_tested.nonzero()[:, 0], _MOST_ROWS)
    held_out, own = compressed.summaries.x[places], compressed.direct(first, simulations[places]).x
    is_finite = finite_rows(held_out) & finite_rows(own)
    rows, held_out, own = simulations[places[is_finite]], held_out[is_finite], own[is_finite]
    if len(rows) < FEWEST_SIMULATIONS or torch.allclose(own, held_out):
        return 0.0
    scores = [information(standard_coordinates(rows.theta), each, rows.groups) for each in (own, held_out)]
    return max(0.0, float((scores[0] - scores[1]).nanmean()))
