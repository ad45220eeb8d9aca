"""Simulations that share a seed. Their differences show the slopes of the mean with little noise."""

from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from torchdelfi.compression.choice import LEARNED
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.compression.wanted import Wanted, Wants
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import finite_rows
from torchdelfi.data.dataset import Data
from torchdelfi.features.declared import Catalogue

_LONG = 100  # from so many values on, the learned mean gains from simulations with matched seeds
_SPARE = 8  # simulations under each seed beyond one for each parameter, to show curvature too
_SHARE = 0.1  # the most of the budget that they may take


def matched_count(spec: CompressionSpec, observed: Data | None, budget: int) -> int:
    """Return how many simulations with matched seeds are worth running, as far as the observation shows."""
    choice, length, count = spec.choice, 0, 2 * (len(spec.parameters.varied) + _SPARE)
    if observed is not None and not isinstance(choice.kinds, Catalogue) and not spec.given:
        with suppress(InputError):  # a function may need the observation in a simulation's form
            function = choice.function and replace(choice.function)
            length = observed.value_count if function is None else function(observed).shape[1]
    is_worth_it = length >= _LONG and choice.method in LEARNED and spec.learns(length)
    return count if is_worth_it and count <= _SHARE * budget else 0


def matched_sets(theta: Tensor) -> Wants[tuple[Tensor, ...]]:
    """Ask for simulations at whole parameter vectors under two seeds, and return the features of each seed's."""
    _, rows = yield Wanted(theta, seed_period=2, optional=True)
    return tuple(own[finite_rows(own)] for own in (rows[::2], rows[1::2]) if finite_rows(own).any())
