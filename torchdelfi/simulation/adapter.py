"""One calling convention for every form of simulator."""

import time
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError, SimulatorError
from torchdelfi.core.seeding import seeded, seeded_globals
from torchdelfi.data.ambiguity import VOID
from torchdelfi.data.dataset import Data
from torchdelfi.data.matching import is_blank
from torchdelfi.data.reading import many_simulations, one_simulation
from torchdelfi.simulation import pyro_models
from torchdelfi.simulation.calls import MACHINE_FAULTS, Call, Empty, Failed, Lost, Outcome, machine_fault
from torchdelfi.simulation.forms import SEED_ARGUMENTS, ArrayFunction
from torchdelfi.simulation.inspection import arguments_of, code_digest, generators_of, uses_pyro
from torchdelfi.simulation.program import Program

BATCH_SIZE = 100  # rows; a round of the default budget then still takes a few calls


class Simulator:
    """Calls a function, a Pyro model or a program with a seed, and reports what went wrong as data.

    The parameters named in `integers` have that type where they are passed by name.
    """

    def __init__(
        self,
        function: Callable[..., Any] | Program,
        names: Sequence[str],
        batched: bool | int,
        device: torch.device,
        takes: str | None = None,
        integers: Collection[str] = (),
    ) -> None:
        if not callable(function):
            raise InputError(
                f"the simulator must be a function, a Pyro model or a td.Program, got {type(function).__name__}"
            )
        self.original, self.batched, self.is_program = function, bool(batched), isinstance(function, Program)
        if isinstance(batched, bool):
            self.batch_size = BATCH_SIZE if batched else 1
        else:
            self.batch_size = limits.count(batched, "the batch size", 1, limits.SIMULATIONS)
        self._seeded_by = [argument.name for argument in arguments_of(function) if argument.name in SEED_ARGUMENTS]
        self._uses_pyro = uses_pyro(function)
        if isinstance(function, Program):
            if batched:
                raise InputError("a program runs one simulation in each call, so it cannot be batched")
            function.require_parameters(names)
            self.code, takes, function = function.digest(), "dict", function.output
        else:
            self.code = code_digest(function)
            if pyro_models.samples_its_parameters(function):
                function, takes = partial(pyro_models.run_model, function, tuple(names)), "torch"
        self._function = ArrayFunction(function, device, tuple(names), takes, True, tuple(integers))
        self._generators: list[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A worker that imports the simulator's module has other generators, and must find them again."""
        return vars(self) | {"_generators": None}

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[dict[str, Any]]:
        """Give a call its seed: as an argument if it takes one, else through the global generators."""
        if self._generators is None:
            self._generators = generators_of(self._function.function)
        keywords = {name: seed if name == "seed" else np.random.default_rng(seed) for name in self._seeded_by}
        with (
            nullcontext() if keywords and not self._uses_pyro else seeded_globals(seed),
            seeded(self._generators, seed) if self._generators else nullcontext(),
        ):
            yield keywords

    def __call__(self, call: Call) -> Outcome:
        start = time.perf_counter()
        return replace(self._outcome(call), seconds=time.perf_counter() - start)

    def _outcome(self, call: Call) -> Outcome:
        try:
            result = self._function(call.theta if self.batched else call.theta[0], partial(self._seeded, call.seed))
        except SimulatorError:
            raise
        except Empty as error:
            return Outcome(call, VOID if self.is_program else None, str(error))
        except (Lost, Failed) as error:
            return Outcome(call, None, str(error), lost=isinstance(error, Lost))
        except (MemoryError, torch.OutOfMemoryError) as error:  # as when the system ends it for that
            return Outcome(call, None, f"ran out of memory ({type(error).__name__})", lost=True)
        except (Exception, SystemExit) as error:
            if isinstance(error, OSError) and error.errno in MACHINE_FAULTS:
                raise machine_fault(error) from error
            return Outcome(call, None, traceback.format_exc())
        what = f"the output of simulation {call.index[0]}"
        try:
            data = self._batch(result, call, what) if self.batched else one_simulation(result, what)
        except InputError as error:
            return Outcome(call, None, str(error))
        # A copy, as the simulator may fill the same array again.
        return Outcome(call, None if is_blank(data) else data.copy())

    def _batch(self, result: Any, call: Call, what: str) -> Data:
        data = None if np.isscalar(result) else many_simulations(result, what)
        if data is None or len(data) != len(call.index):
            raise SimulatorError(
                f"the simulator got {len(call.index)} parameter vector(s) and must return data for each, "
                f"but {what} has {len(data or ())} row(s)"
            )
        return data
