"""From a config to the objects that it names."""

import hashlib
import importlib.util
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
from scipy import stats

from torchdelfi.cli.config import COMPRESSORS, Config, KindConfig, Marginal, ScoreConfig
from torchdelfi.compression.simulated import SimulatedScore
from torchdelfi.core.errors import DelfiError, InputError, unknown
from torchdelfi.data.layout import Layout
from torchdelfi.data.reading import observation
from torchdelfi.estimators.choose import as_estimator
from torchdelfi.features.kinds import Catalogue, Map
from torchdelfi.io.chains import typed_label
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.suite import read_suite
from torchdelfi.model import load
from torchdelfi.priors.parameters import Parameters
from torchdelfi.priors.prior import Prior
from torchdelfi.problems.builtin import problem as builtin_problem
from torchdelfi.problems.problem import Problem
from torchdelfi.run.loop import Rounds
from torchdelfi.simulation.program import Program

MODEL = "model.safetensors"


def imported(reference: str) -> Any:
    """The object that `FILE.py:NAME` names. The file may import its neighbours, and all travel to workers by value."""
    file, _, name = reference.rpartition(":")
    path = Path(file).absolute()
    if path.suffix != ".py":
        raise InputError(f"expected FILE.py:NAME, a file and the name of something in it; got {reference}")
    if not path.is_file():
        raise InputError(f"cannot import {path}: no such file")
    key = f"{path.stem}_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:8]}".replace(".", "_")
    if key not in sys.modules:
        spec = importlib.util.spec_from_file_location(key, path)
        assert spec is not None
        sys.modules[key] = importlib.util.module_from_spec(spec)
        sys.path.insert(0, str(path.parent))
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(sys.modules[key]))  # leaves no stale bytecode
        except Exception as error:
            del sys.modules[key]
            raise InputError(f"cannot import {path}: {type(error).__name__}: {error}") from None
        finally:  # from now on, a neighbour such as random.py must not hide a library from us or from a worker
            sys.path.remove(str(path.parent))
            sys.path.append(str(path.parent))
        for module in list(sys.modules.values()):
            if Path(getattr(module, "__dict__", {}).get("__file__") or "/").parent == path.parent:
                _send_by_value(module, must=module is sys.modules[key])
    members = {own: value for own, value in vars(sys.modules[key]).items() if not own.startswith("__")}
    if name not in members:
        raise InputError(f"{path}: {unknown('name', name, members)}")
    return members[name]


def _send_by_value(module: ModuleType, must: bool) -> None:
    """A neighbour that holds something like a loaded library cannot travel, and workers import it themselves."""
    cloudpickle.register_pickle_by_value(module)
    if not must and any(
        type(value).__module__.lstrip("_").startswith(("ctypes", "cffi")) for value in vars(module).values()
    ):
        cloudpickle.unregister_pickle_by_value(module)


def _distribution(marginal: Marginal) -> Any:
    if marginal.uniform:
        return stats.uniform(marginal.uniform[0], marginal.uniform[1] - marginal.uniform[0])
    if marginal.loguniform:
        return stats.loguniform(*marginal.loguniform)
    if marginal.lognormal:
        return stats.lognorm(marginal.lognormal[1], scale=math.exp(marginal.lognormal[0]))
    assert marginal.normal is not None
    (mean, std), (low, high) = marginal.normal, marginal.bounds or (-math.inf, math.inf)
    return Prior.truncated_gaussian([mean], [[std**2]], [low], [high])


def _prior(config: Config) -> Prior | None:
    if not isinstance(config.prior, dict):
        return None if config.prior is None else Prior(imported(config.prior))
    labels = {name: typed_label(own.label) for name, own in config.prior.items() if own.label}
    return Prior({name: _distribution(own) for name, own in config.prior.items()}, labels=labels)


def parameters(config: Config) -> Parameters:
    return Parameters(_prior(config), fixed=config.fixed, nuisances=config.nuisances)


def compressor(choice: Any) -> Any:
    if isinstance(choice, tuple):
        return tuple(map(compressor, choice))
    if isinstance(choice, dict):
        return {name: compressor(own) for name, own in choice.items()}
    if isinstance(choice, KindConfig):
        return (
            Catalogue() if choice.kind == "catalogue" else Map(**choice.model_dump(include={"axes"}, exclude_none=True))
        )
    if isinstance(choice, ScoreConfig):
        return SimulatedScore(**choice.model_dump(exclude={"kind"}))
    if choice is None or choice in COMPRESSORS:
        return choice or "auto"
    return imported(choice) if ".py:" in choice else load(checkpoint_path(Path(choice))).compressor


def checkpoint_path(path: Path) -> Path:
    return path / MODEL if path.is_dir() else path


def observed(config: Config) -> Any:
    return ObservationFile(config.observed) if isinstance(config.observed, str | dict) else config.observed


def simulator(config: Config) -> Any:
    if config.program is not None:
        return Program(**config.program.model_dump())
    if config.simulator is None:
        raise InputError("this needs a simulator, and the config has pre-run simulations only")
    return imported(config.simulator)


def problem(config: Config, runs: bool = True) -> Problem:
    """Unless we are the one who `runs` it, the simulator is not loaded, and there need be none."""
    if config.problem is None:
        function: Any = simulator(config) if runs else None
        own = observed(config), compressor(config.compressor), config.batched
        return Problem(function, parameters(config), *own, takes=config.takes)
    options = config.model_dump(include={"data", "cosmology", "fixed", "nuisances"})
    found = builtin_problem(config.problem, prior=_prior(config), **options)
    if config.observed is not None:
        found = replace(found, observed=observation(observed(config), Layout.plain(len(found.observed))).simulation(0))
    return found if config.compressor is None else replace(found, compressor=compressor(config.compressor))


def learning_options(config: Config) -> dict[str, Any]:
    """The arguments that `train` and `fit` share."""
    estimator: Any = as_estimator(config.estimator.kind)
    if config.estimator.components is not None:
        estimator = replace(estimator, components=config.estimator.components)
    return {"estimator": estimator, "seed": config.seed, "device": config.device}


def cheap(config: Config, parameters: Parameters) -> tuple[Any, Any] | None:
    return None if config.cheap is None else read_suite(config.cheap.theta, config.cheap.data, parameters.whole.names)


def rounds(config: Config) -> Rounds | None:
    return None if config.rounds is None else Rounds(config.rounds, config.tolerance)


@contextmanager
def execution(config: Config) -> Iterator[dict[str, Any]]:
    """The arguments of `train` that say where simulations run. A user's simulator never runs in this process."""
    timeout = config.timeout or (None if config.problem else math.inf)
    if config.scheduler is None:
        yield {"workers": config.workers, "timeout": timeout}
        return
    try:
        from distributed import Client
    except ImportError:
        raise DelfiError("a scheduler needs Dask: pip install distributed") from None
    try:
        client = Client(config.scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler {config.scheduler}: {error}") from None
    with client:
        yield {"executor": client, "timeout": timeout}
