"""What every way of reading a simulation gives."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import CPU
from torchdelfi.data.dataset import Data
from torchdelfi.features.arrangement import Arrangement
from torchdelfi.features.known import Known

NamedFeatures = dict[str, np.ndarray]  # features of shape (simulations, any), by the words for them
VALUES = "its values"  # the group that holds the data themselves
SAMPLE = "a sample of its objects"  # the group that holds elements alone, and is no block of features


class Reader(Protocol):
    """Turns one part of each simulation into sets of features, which compression then keeps or drops whole."""

    @property
    def kind(self) -> str: ...

    def __call__(self, values: Any) -> NamedFeatures:
        """`values` has an array for each of some successful simulations."""

    def arrangement(self, values: Any) -> Arrangement | None:
        """Of the elements within its first set of features, if the part has any."""


class Features(Protocol):
    """Turns each simulation into a vector of fixed length, whatever the others are."""

    @property
    def description(self) -> str: ...

    def __call__(self, data: Data) -> Tensor:
        """Float64 rows on the CPU, one for each of some successful simulations."""


@dataclass(frozen=True, eq=False)
class _Beside:
    features: Features | None
    known: Known
    description = "the features, and then the known quantities"

    def __call__(self, data: Data) -> Tensor:
        return Summaries(feature_rows(self.features, self.known.seen(data)), self.known.context(data)).packed()


def feature_rows(features: Features | None, data: Data, known: Known | None = None) -> Tensor:
    """With no features, the values themselves; then any `known` columns.

    A failed simulation gets NaN, in one column if all have failed.
    """
    features = features if known is None else _Beside(features, known)
    if features is None:
        return data.flat()
    successful = data.successful()
    if successful.all():
        return features(data)
    values = features(data[successful]) if successful.any() else torch.empty(0, 1, dtype=torch.float64, device=CPU)
    rows = values.new_full((len(data), values.shape[1]), torch.nan)
    rows[torch.from_numpy(successful)] = values
    return rows
