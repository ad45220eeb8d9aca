"""Turning a chain as it was saved into samples of its posterior: weighted, cooled, and without its burn-in."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from torchdelfi.chains.chain import Chain
from torchdelfi.chains.drift import settled
from torchdelfi.chains.sources import read_chain
from torchdelfi.chains.weights import as_weights
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU, as_vector


def prepared_chain(
    source: Any,
    names: Sequence[str] | None,
    weights: Any = None,
    temperature: float | None = None,
    burn_in: float | None = None,
) -> Chain:
    """Read the samples of a posterior. The arguments are those of `Prior.from_samples`."""
    chain = _weighted(source, names, weights)
    if temperature is not None:
        if isinstance(temperature, bool) or not isinstance(temperature, Real) or not 0 < temperature < math.inf:
            raise InputError(f"temperature must be a positive number, got {temperature!r}")
        if chain.minus_log_density is None:
            raise InputError(f"temperature is only for MontePython, whose files omit it; these are from {chain.kind}")
        chain = replace(chain, temperature=float(temperature))
    if burn_in is None:
        return settled(chain, "State the share to cut as burn_in, or burn_in=0 to keep every row.").cooled()
    return chain.without_burn_in(burn_in).cooled()


def whole_chain(source: Any) -> Chain:
    """Read the samples of a posterior with the derived parameters too, where the user can state nothing about them."""
    chain = read_chain(source, None)
    if chain.ambiguity:
        raise InputError(f"{chain.ambiguity}. Call the column of weights `weight`, and rename or drop any other")
    return settled(chain, "Cut the start of a chain yourself, or shuffle sorted samples.").cooled()


def _weighted(source: Any, names: Sequence[str] | None, weights: Any) -> Chain:
    if isinstance(weights, str):
        return _weighted_by_column(source, names, weights)
    chain = read_chain(source, names).picked(names)
    if weights is None:
        if chain.ambiguity:
            raise InputError(
                f"{chain.ambiguity}. Give the name of the column of weights as `weights`, or false if there is none"
            )
        return chain
    given = None if weights is False else as_vector(weights, "the weights", len(chain.samples), CPU).numpy()
    return chain.with_weights(given)


def _weighted_by_column(source: Any, names: Sequence[str] | None, column: str) -> Chain:
    wanted = [name for name in names or read_chain(source, None).picked(None).names or () if name != column]
    if not wanted:
        raise InputError(f"the samples have no named parameters beside {column!r}; give the weights as an array")
    chain = read_chain(source, [*wanted, column]).picked([*wanted, column])
    return chain.picked(wanted).with_weights(as_weights(column, chain.samples[:, -1]))
