"""Simulations with matched seeds (common random numbers), whose differences give low-noise slopes of the mean."""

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

_LONG = 100  # the number of data values from which matched seeds improve the learned mean
_SPARE = 8  # simulations for each seed beyond one for each parameter, which reveal curvature too
_SHARE = 0.1  # the largest fraction of the simulation budget that they may take


def matched_count(spec: CompressionSpec, observed: Data | None, budget: int) -> int:
    """Return the number of simulations to run with matched seeds, or 0 if they are not worth their cost.

    The decision rests on the size of the observation and on the `budget`, the total number of simulations.
    """
    choice, length, count = spec.choice, 0, 2 * (len(spec.parameters.varied) + _SPARE)
    if observed is not None and not isinstance(choice.kinds, Catalogue) and not spec.given:
        with suppress(InputError):  # a function may need the observation in a simulation's form
            function = choice.function and replace(choice.function)
            length = observed.value_count if function is None else function(observed).shape[1]
    is_worth_it = length >= _LONG and choice.method in LEARNED and spec.learns(length)
    return count if is_worth_it and count <= _SHARE * budget else 0


def matched_sets(theta: Tensor) -> Wants[tuple[Tensor, ...]]:
    """Request simulations under two alternating seeds, and return the features of the successful ones by seed.

    `theta` holds full parameter vectors, of shape (simulations, parameters).
    """
    _, rows = yield Wanted(theta, seed_period=2, optional=True)
    return tuple(own[finite_rows(own)] for own in (rows[::2], rows[1::2]) if finite_rows(own).any())
