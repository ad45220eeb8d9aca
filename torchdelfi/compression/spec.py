"""The user's options that affect compression, and the decisions that follow from them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torchdelfi.compression.candidates.screening import most_uncompressed
from torchdelfi.compression.choice import LEARNED, Choice
from torchdelfi.data.gaps import Gaps
from torchdelfi.data.labels import Labels
from torchdelfi.data.layout import Layout
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.known import Known
from torchdelfi.features.protocol import Features
from torchdelfi.priors.parameters import Parameters


@dataclass(frozen=True, eq=False)
class CompressionSpec:
    """The options for reading and compressing the data. The `Spec` of a run adds those of the later stages.

    Attributes:
        parameters: the prior, with the role of each parameter.
        choice: the `compressor=` argument.
        device: on which everything is learned.
        given, gaps, keep: as in `train`.
    """

    parameters: Parameters
    choice: Choice
    device: torch.device
    given: Labels = ()
    gaps: Gaps = ()
    keep: Any = None

    def learns(self, width: int, known: Known | None = None, features: Features | None = None) -> bool:
        """Return whether a compressor is learned for rows of `width` features, apart from their context."""
        if known is not None and known.coded:
            return False
        # Built-in statistics are compressed however few they are: they are redundant and have point masses, which a
        # density estimator handles badly.
        has_statistics = isinstance(features, ByPart) and not all(group.is_values for group in features.groups)
        inputs, method = len(self.parameters.inferred) + (known.short if known else 0), self.choice.method
        is_short = width <= most_uncompressed(inputs) and not has_statistics
        return isinstance(method, nn.Module) or (method in LEARNED and not (method == "auto" and is_short))

    def reads_by_part(self, layout: Layout, known: Known | None) -> bool:
        """Return whether each part of the data gets features of its own kind, such as those of a map."""
        choice = self.choice
        if choice.kinds is not None or choice.function is not None or choice.method not in LEARNED:
            return choice.kinds is not None
        if layout.size is None or choice.method == "linear":
            return layout.size is None
        if known is not None and not all(part.is_short for part in known.parts):
            return True
        return self.learns(layout.size if known is None else int(known.measured.sum()), known)
