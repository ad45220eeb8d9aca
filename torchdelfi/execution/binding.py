"""Holding a store of summaries to the compressor that made them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.sameness import functions_in, without_code
from torchdelfi.core.state import alike
from torchdelfi.data.dataset import Data
from torchdelfi.features.by_part import ByPart
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.storage.retired.stores import may_have_its_summaries

_ROUNDING = 1e-4  # of a summary's range, which allows for a function in single precision on another machine


def require_compressor(
    ledger: Ledger, compressor: Compressor, pilot: tuple[Data, Tensor], matched: Callable[[Data], Data]
) -> None:
    """Raise `StoreClash` unless the compressor gives the summaries that the store holds.

    Args:
        ledger: of a run whose store keeps summaries.
        compressor: as much of it as is applied before a simulation is stored.
        pilot: the first successful simulations, which the store keeps raw, and their parameters.
        matched: puts stored data into the compressor's layout.
    """
    store, functions = ledger.store, list(functions_in(compressor))
    assert store is not None
    is_ours = isinstance(compressor.features, ByPart) and not (compressor.stages or functions)
    identity = (replace(compressor, features=None) if is_ours else compressor).identity()
    stored = ledger.remember("compressor", identity)
    if not alike(without_code(stored), without_code(identity)):
        raise ledger.clash("compressor")
    if not functions:
        return

    def summarise(data: Data) -> np.ndarray:
        return compressor.summaries(matched(data)).packed().numpy(force=True)

    lacks_pilot = "pilot_summaries" not in store.facts() and not alike(stored, identity)
    if lacks_pilot and not may_have_its_summaries(store, summarise):
        raise ledger.clash("compressor")
    now = pilot[1], compressor.summaries(pilot[0]).packed().cpu()
    if not _same_at_shared_points(ledger.remember("pilot_summaries", now), now):
        raise ledger.clash("compressor")


def _same_at_shared_points(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> bool:
    """Compare two pairs of parameters and summaries. One pilot may be shorter, if its run had a tiny budget."""
    (theta, summaries), (other_theta, others) = first, second
    ours, theirs = (theta[:, None] == other_theta).all(2).nonzero().T
    if summaries.shape[1] != others.shape[1]:
        return False
    finite = summaries.nan_to_num(0.0, 0.0, 0.0)
    tolerance = _ROUNDING * (finite.amax(0) - finite.amin(0)) + 1e-6 * finite[ours].abs()
    agree = ((summaries[ours] - others[theirs]).abs() <= tolerance) | (summaries[ours].isnan() & others[theirs].isnan())
    return all(bool(agree[ours == row].all(1).any()) for row in ours.unique())  # rows may repeat their parameters
