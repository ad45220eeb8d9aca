"""Random streams derived from one seed, with the global generators left as they were."""

import hashlib
import os
import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The global generators belong to the process, so threads must take turns with them.
_GLOBAL_GENERATORS = threading.RLock()


def _renew_lock() -> None:
    """Replace the lock in a forked process, where the thread that held it does not exist."""
    global _GLOBAL_GENERATORS
    _GLOBAL_GENERATORS = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)

_SOBOL_BITS = 30  # the resolution of a Sobol point, with which a normal quantile reaches six standard deviations
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


def derive(seed: int, *labels: object) -> int:
    """Return an independent 63-bit seed for the part of a run that `labels` names."""
    digest = hashlib.sha256(repr((int(seed), *labels)).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def simulation_seeds(seed: int, index: np.ndarray) -> np.ndarray:
    """Return the seed of each simulation in `index`. An odd multiplier makes them distinct, and they fit a C int."""
    return (derive(seed, "simulations") % 2**31 + index.astype(np.int64) * 1_327_217_885) % 2**31


def common_seeds(seed: int) -> np.ndarray:
    """Return the two seeds that some simulations of a run share. No other simulation has either."""
    return simulation_seeds(seed, np.array([-1, -2]))


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global NumPy, torch and `random` generators, and restore their states on exit."""
    with _GLOBAL_GENERATORS, _seeded_if_cuda_starts(seed):
        generators = [torch.default_generator, *(torch.cuda.default_generators if torch.cuda.is_initialized() else ())]
        torch_states = [generator.get_state() for generator in generators]
        numpy_state, python_state = np.random.get_state(), random.getstate()
        try:
            # All three are Mersenne twisters: keys of different forms keep their streams apart.
            np.random.seed([seed % 2**32, seed >> 32, 1])
            random.seed(seed)
            for generator in generators:
                generator.manual_seed(seed)
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)
            for generator, state in zip(generators, torch_states, strict=True):
                generator.set_state(state)


@contextmanager
def _seeded_if_cuda_starts(seed: int) -> Iterator[None]:
    """Set the seed that CUDA will use if it is initialised within the block.

    CUDA is never initialised here, as a forked process cannot do that. Torch keeps the seed until it is.
    """
    if torch.cuda.is_initialized() or not torch.backends.cuda.is_built():
        yield
        return
    waiting = vars(torch.cuda._lazy_seed_tracker)
    before = dict(waiting)
    torch.cuda.manual_seed_all(seed)
    try:
        yield
    finally:
        waiting.update(before)


@contextmanager
def seeded(generators: Sequence[Any], seed: int) -> Iterator[None]:
    """Seed each of a user's generators, of the types in `GENERATORS`, separately. Restore their states on exit."""
    with _GLOBAL_GENERATORS, ExitStack() as stack:
        for position, generator in enumerate(generators):
            generator_seed = derive(seed, "generator", position)
            if isinstance(generator, torch.Generator):
                stack.callback(generator.set_state, generator.get_state())
                generator.manual_seed(generator_seed)
            elif isinstance(generator, np.random.RandomState):
                stack.callback(generator.set_state, generator.get_state(legacy=False))
                generator.seed([generator_seed % 2**32, generator_seed >> 32])
            elif isinstance(generator, np.random.Generator):
                stack.callback(setattr, generator.bit_generator, "state", generator.bit_generator.state)
                generator.bit_generator.state = type(generator.bit_generator)(generator_seed).state
            elif not isinstance(generator, random.SystemRandom):
                stack.callback(generator.setstate, generator.getstate())
                generator.seed(generator_seed)
        yield


@lru_cache(maxsize=8)
def _sobol_digits(power: int, dimensions: int) -> Tensor:
    """Return 2**`power` points of a fixed scrambled Sobol sequence, as integers of shape (points, dimensions)."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, bits=_SOBOL_BITS, seed=0).random_base2(power)
    return torch.from_numpy((points * 2**_SOBOL_BITS).astype(np.int64))


class Random:
    """A random number generator on one device, independent of the global ones. Real draws are float64."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.device = device
        self._generator = torch.Generator(device).manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        """Draw standard normal values."""
        return torch.randn(shape, generator=self._generator, device=self.device, dtype=torch.float64)

    def uniform(self, *shape: int) -> Tensor:
        """Draw uniform values on [0, 1)."""
        return torch.rand(shape, generator=self._generator, device=self.device, dtype=torch.float64)

    def integers(self, high: int, shape: Sequence[int]) -> Tensor:
        """Draw uniform integers from 0 to `high` - 1."""
        return torch.randint(high, tuple(shape), generator=self._generator, device=self.device)

    def sobol(self, count: int, size: int, dimensions: int) -> Tensor:
        """Draw `count` sets of Sobol points in the unit cube, of shape (count, size, dimensions).

        Each set has its own random digital shift (L'Ecuyer and Lemieux 2002).
        """
        digits = _sobol_digits((size - 1).bit_length(), dimensions)[:size].to(self.device)
        return ((digits ^ self.integers(2**_SOBOL_BITS, (count, 1, dimensions))).double() + 0.5) / 2**_SOBOL_BITS

    def binomial(self, trials: Tensor, chances: Tensor) -> Tensor:
        """Draw binomial counts with the success probabilities `chances`, to whose shape `trials` is broadcast."""
        return torch.binomial(trials.expand_as(chances), chances, generator=self._generator)

    def permutation(self, size: int) -> Tensor:
        """Draw a permutation of the integers from 0 to `size` - 1."""
        return torch.randperm(size, generator=self._generator, device=self.device)

    def choice(self, log_weights: Tensor, draws: int) -> Tensor:
        """Draw indices into the last axis of unnormalised `log_weights`, with replacement, of shape (..., draws)."""
        return torch.multinomial(log_weights.softmax(-1), draws, replacement=True, generator=self._generator)

    def seed(self) -> int:
        """Draw a seed for another generator."""
        return int(self.integers(2**62, ()))
