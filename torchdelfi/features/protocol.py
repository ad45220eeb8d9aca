"""The interfaces of feature extractors, and their application to simulations of which some may have failed."""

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

NamedFeatures = dict[str, np.ndarray]  # blocks of features, each of shape (simulations, any), by name
VALUES = "its values"  # the name of the block that holds the data themselves
SAMPLE = "a sample of its objects"  # the name of the block that only supplies elements, and is not used as features


class Reader(Protocol):
    """A feature extractor for one part of a simulation. Compression keeps or drops each block of features whole."""

    @property
    def kind(self) -> str:
        """Return a description of the kind of data, such as "a series"."""

    def __call__(self, values: Any) -> NamedFeatures:
        """Return the blocks of features, from one array in `values` for each successful simulation."""

    def arrangement(self, values: Any) -> Arrangement | None:
        """Return the arrangement of the elements within the first block of features, or None if there are none."""


class Features(Protocol):
    """A feature extractor that maps each simulation to a vector of fixed length, independently of the others."""

    @property
    def description(self) -> str:
        """Return a description of the features, for display."""

    def __call__(self, data: Data) -> Tensor:
        """Return the features of successful simulations, as float64 rows (simulations, features) on the CPU."""


@dataclass(frozen=True, eq=False)
class _Beside:
    """A feature extractor that appends the likelihood's context to the features of another."""

    features: Features | None
    known: Known
    description = "the features, and then the known quantities"

    def __call__(self, data: Data) -> Tensor:
        return Summaries(feature_rows(self.features, self.known.seen(data)), self.known.context(data)).packed()


def feature_rows(features: Features | None, data: Data, known: Known | None = None) -> Tensor:
    """Return a row of features for each simulation, with NaN for those that failed.

    Args:
        features: the extractor, or None for the flattened values themselves.
        data: the simulations.
        known: if given, it determines the extractor's input, and its context is appended to the features.

    Returns:
        A matrix (simulations, columns). It may have a single column if all simulations have failed.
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
