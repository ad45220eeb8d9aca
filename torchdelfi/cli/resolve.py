"""From a config to the objects that it names."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy import stats

from torchdelfi.cli import blinding
from torchdelfi.cli.config import Config, KindConfig, Marginal, ScoreConfig
from torchdelfi.compression.choice import Choice
from torchdelfi.compression.scores.simulated import SimulatedScore
from torchdelfi.core.errors import DelfiError, InputError
from torchdelfi.core.formulas import function_of
from torchdelfi.core.names import COMPRESSORS
from torchdelfi.data.layout import Layout
from torchdelfi.data.reading import observation
from torchdelfi.estimators.by_name import as_estimator
from torchdelfi.features.declared import Catalogue, Map, Sphere
from torchdelfi.inference.rounds import Rounds
from torchdelfi.io.chains import typed_label
from torchdelfi.io.imports import imported
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.reference import Reference
from torchdelfi.io.suite import read_suite
from torchdelfi.model.loading import checkpoint_path, load
from torchdelfi.priors.discrete import DiscreteBlock
from torchdelfi.priors.parameters import Parameters
from torchdelfi.priors.prior import Prior, side_by_side
from torchdelfi.problems.builtin import problem as builtin_problem
from torchdelfi.problems.problem import Problem
from torchdelfi.simulation.program import Program


def _distribution(marginal: Marginal) -> Any:
    if marginal.uniform:
        return stats.uniform(marginal.uniform[0], marginal.uniform[1] - marginal.uniform[0])
    if marginal.loguniform:
        return stats.loguniform(*marginal.loguniform)
    if marginal.choice:
        return DiscreteBlock.of(marginal.choice, marginal.probabilities)
    if marginal.lognormal:
        return stats.lognorm(marginal.lognormal[1], scale=math.exp(marginal.lognormal[0]))
    assert marginal.normal is not None
    (mean, std), (low, high) = marginal.normal, marginal.bounds or (-math.inf, math.inf)
    return Prior.truncated_gaussian([mean], [[std**2]], [low], [high])


def _from_chain(chain: str, lines: dict[str, Marginal]) -> Prior:
    if blinding.is_blind(path := Reference.parse(chain).path) and not path.is_file():
        raise InputError(
            f"{chain} is blind, so it has no chain to take as a prior; combine runs with joint, or unblind it"
        )
    stated: dict[str, Any] = {}
    for key in ("burn_in", "temperature", "weights"):
        values = {getattr(line, key) for line in lines.values()} - {None}
        if len(values) > 1:
            raise InputError(f"the parameters from the chain {chain} have different values of {key}; give it once")
        stated[key] = next(iter(values), None)
    columns = {name: line.column or name for name, line in lines.items()}
    bounds = {columns[name]: line.bounds for name, line in lines.items() if line.bounds}
    stated["own_nuisances"] = [name for line in lines.values() for name in line.own_nuisances]
    stated["distinct"] = any(line.distinct for line in lines.values())
    found = Prior.from_samples(chain, list(columns.values()), bounds=bounds, **stated)
    return Prior(
        found, list(columns), {name: found.labels[own] for name, own in columns.items() if own in found.labels}
    )


def prior(config: dict[str, Marginal] | str | None) -> Prior | None:
    """Parameters that name one chain get their joint distribution in it."""
    if not isinstance(config, dict):
        return None if config is None else Prior(imported(config))
    pieces: list[Any] = [{name: _distribution(marginal)} for name, marginal in config.items() if marginal.chain is None]
    for chain in dict.fromkeys(marginal.chain for marginal in config.values() if marginal.chain):
        pieces.append(_from_chain(chain, {name: line for name, line in config.items() if line.chain == chain}))
    whole = side_by_side([Prior(piece) for piece in pieces]).ordered(list(config))
    labels = {name: typed_label(marginal.label) for name, marginal in config.items() if marginal.label}
    return Prior(
        whole, labels=whole.labels | labels, periodic=[name for name, marginal in config.items() if marginal.periodic]
    )


def derived(
    definitions: Mapping[str, str], names: Sequence[str], fixed: Mapping[str, float] | None = None
) -> dict[str, Any]:
    functions: dict[str, Any] = {}
    for name, text in definitions.items():
        if name in names:
            raise InputError(f"the derived parameter {name} has the name of a parameter")
        functions[name] = imported(text) if ".py:" in text else function_of(text, [*names, *functions], fixed or {})
    return functions


def parameters(config: Config) -> Parameters:
    return Parameters(
        Prior(prior(config.prior), constraints=config.constraints), fixed=config.fixed, nuisances=config.nuisances
    )


def compressor(choice: Any) -> Any:
    if isinstance(choice, tuple):
        return tuple(map(compressor, choice))
    if isinstance(choice, dict):
        return {name: compressor(of_the_part) for name, of_the_part in choice.items()}
    if isinstance(choice, KindConfig):
        kind = {"map": Map, "sphere": Sphere, "catalogue": Catalogue}[choice.kind]
        return kind(**choice.model_dump(exclude={"kind"}, exclude_none=True))
    if isinstance(choice, ScoreConfig):
        return SimulatedScore(**choice.model_dump(exclude={"kind"}))
    if choice is None or choice in COMPRESSORS:
        return choice or "auto"
    return imported(choice) if ".py:" in choice else load(checkpoint_path(Path(choice))).compressor


def runs_named(config: Config) -> list[Path]:
    """Return the paths that may be, or lie in, other runs' folders: of a compressor, of chains and of a suite."""
    compressors = config.compressor if isinstance(config.compressor, tuple) else (config.compressor,)
    chains = [line.chain for line in config.prior.values()] if isinstance(config.prior, dict) else []
    names = [each for each in compressors if isinstance(each, str) and each not in COMPRESSORS and ".py:" not in each]
    return [Reference.parse(name).path for name in (*names, *chains, config.theta) if name]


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
        settings = observed(config), compressor(config.compressor), config.batched
        return Problem(function, parameters(config), *settings, takes=config.takes)
    options = config.model_dump(include={"data", "cosmology", "fixed", "nuisances"})
    found = builtin_problem(config.problem, prior=prior(config.prior), **options)
    if config.constraints:
        found = builtin_problem(
            config.problem, prior=Prior(found.prior.whole, constraints=config.constraints), **options
        )
    if config.observed is not None:
        found = replace(found, observed=observation(observed(config), Layout.plain(len(found.observed))).simulation(0))
    return found if config.compressor is None else replace(found, compressor=compressor(config.compressor))


def learning_options(config: Config) -> dict[str, Any]:
    """The arguments that `train` and `fit` share."""
    kind = config.estimator.kind
    estimator: Any = as_estimator(imported(kind) if ".py:" in kind else kind)
    if settings := config.estimator.model_dump(exclude={"kind"}, exclude_none=True):
        estimator = replace(estimator, **settings)
    known = {"given": config.given, "gaps": _markers(config.gaps), "keep": _kept(config.keep)}
    return {"estimator": estimator, "seed": config.seed, "device": config.device} | known


def _kept(keep: Any) -> Any:
    if isinstance(keep, dict):
        return {name: _kept(each) for name, each in keep.items()}
    if not isinstance(keep, str):
        return keep
    return [slice(*(int(end) if end.strip() else None for end in each.split(":"))) for each in keep.split(",")]


def _markers(gaps: Any) -> Any:
    if isinstance(gaps, dict):
        return {name: _markers(each) for name, each in gaps.items()}
    return gaps and [float(each) for each in gaps]


def suite(config: Config, theta: str, data: str | dict[str, str], parameters: Parameters) -> tuple[Any, Any]:
    return read_suite(theta, data, parameters.whole.names, Choice.of(compressor(config.compressor)).flexible_parts)


def cheap(config: Config, parameters: Parameters) -> tuple[Any, Any] | None:
    return None if config.cheap is None else suite(config, config.cheap.theta, config.cheap.data, parameters)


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
