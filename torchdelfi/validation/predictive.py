"""Draws from the posterior predictive distribution, by running the simulator at samples of the posterior."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from torchdelfi.checks.finding import Finding
from torchdelfi.checks.panels import Panel, misfit, panels_of
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError, SimulatorError
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import derive, simulation_seeds
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import with_gaps
from torchdelfi.data.matching import conformed
from torchdelfi.data.reading import gathered, many_simulations
from torchdelfi.execution.executors import Execution
from torchdelfi.features.overview import Overview
from torchdelfi.model.model import Model
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.priors.parameters import as_parameters
from torchdelfi.priors.roles import Roles
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.calls import Call

_MOST_TRIES = 20  # calls for each draw, after which the simulator is taken to fail nearly always
_FEWEST_DRAWS = 20  # for a comparison, which give a scatter to a sixth


def _model_of(posterior: Posterior) -> Model:
    if posterior.model is None:
        raise InputError("predictions need the posterior of one model, and not a joint one or that of a population")
    return posterior.model


def _roles(model: Model, prior: Any) -> Roles:
    """Return roles that give the simulator's whole vector."""
    if prior is not None:
        given, roles = Roles.of(as_parameters(prior)), model.roles
        if set(given.order) - set(roles.fixed) != {*roles.varied, *roles.nuisances}:
            raise InputError(f"prior must be that of training, but it is over {', '.join(given.order)}")
        whole = as_parameters(prior).varied
        return replace(
            roles, order=given.order, of_nuisances=whole.marginal(list(roles.nuisances)) if roles.nuisances else None
        )
    if model.roles.order:
        return model.roles
    if model.fixed or model.nuisances:
        raise InputError(
            "this checkpoint lacks the order of its fixed parameters and nuisances; pass `prior` as in training"
        )
    return replace(model.roles, order=model.prior.names)


def simulated(
    posterior: Posterior,
    simulator: Any,
    draws: int,
    seed: int,
    *,
    batched: bool | int = False,
    takes: str | None = None,
    prior: Any = None,
    **execution: Any,
) -> Data:
    """Return successful simulations at samples of the posterior. The arguments are those of `Posterior.predictive`."""
    model, count = _model_of(posterior), limits.count(draws, "the number of draws", 1, limits.SIMULATIONS)
    roles, seed = _roles(model, prior), derive(limits.count(seed, "seed", 0, limits.SEED), "predictive")
    adapter, found, spent, error = (
        Simulator(simulator, roles.order, batched, model.device, takes, roles.integers),
        list[Data](),
        0,
        None,
    )
    gaps = {str(part.name): part.gaps for part in model.layout.parts} if model.layout.has_gaps else ()

    def calls(size: int) -> list[Call]:
        columns = dict(
            zip(
                model.prior.names,
                posterior.completed(posterior.sample((size,), seed=derive(seed, spent))).cpu().T,
                strict=True,
            )
        )
        if (nuisances := roles.of_nuisances) is not None:
            columns |= dict(
                zip(nuisances.names, nuisances.sample((size,), seed=derive(seed, "nuisances", spent)).T, strict=True)
            )
        theta = np.column_stack(
            [np.broadcast_to({**columns, **roles.fixed}[name], size) for name in roles.order]
        ).astype(float)
        batches = np.split(np.arange(size), range(adapter.batch_size, size, adapter.batch_size))
        return [Call(spent + rows, theta[rows], int(simulation_seeds(seed, spent + rows[:1])[0])) for rows in batches]

    with Execution(**execution).runner(adapter) as runner, progress("Simulating", count) as advance:
        while (lacking := count - sum(map(len, found))) > 0:
            if spent >= _MOST_TRIES * (count - lacking + 1) and spent >= min(count, _MOST_TRIES):
                cause = f" The first: {error}" if error else " They gave NaN or infinity."
                raise SimulatorError(f"{spent - count + lacking:,} of {spent:,} calls failed at the posterior.{cause}")
            with closing(runner.outcomes(calls(lacking), lambda: None)) as stream:
                outcomes = sorted((each for some in stream for each in some), key=lambda each: each.call.index[0])
            spent, error = spent + lacking, error or next((each.error for each in outcomes if each.error), None)
            for data in (with_gaps(each.data, gaps) for each in outcomes if each.data is not None):
                found += [data[data.successful()]] if data.successful().any() else []
            advance(lacking - count + sum(map(len, found)))
    return gathered(found, list(map(len, found)), "the predictions")


def predictive(posterior: Posterior, simulator: Any, draws: int, seed: int, **options: Any) -> Any:
    """Return the result of `simulated` in the forms that `fit` takes."""
    data = simulated(posterior, simulator, draws, seed, **options)

    def of_part(place: int) -> Any:
        part, alone = data.layout.parts[place], data.part(place)
        is_table = part.varies or (part.has_names and len(part.shape) == 2)
        return [alone.simulation(row) for row in range(len(data))] if is_table else np.asarray(data.parts[place])

    parts = {part.name: of_part(place) for place, part in enumerate(data.layout.parts)}
    return parts.get(None, parts)


def panels(posterior: Posterior, draws: Any, axis: Any) -> list[Panel]:
    """Return the posterior's observation beside some draws of the data."""
    model = _model_of(posterior)
    data = conformed(
        draws if isinstance(draws, Data) else many_simulations(draws, "the draws"), model.layout, "each draw"
    )
    limits.count(len(data := data[data.successful()]), "the number of draws", _FEWEST_DRAWS, limits.SIMULATIONS)
    overview = model.check_data.neighbours and model.check_data.neighbours.overview
    layout = overview.layout if isinstance(overview, Overview) else model.layout
    return panels_of(posterior.data[:1], data, layout, axis)


def predictive_test(posterior: Posterior, draws: Any, axis: Any) -> Finding:
    """Test the posterior's observation against some draws of the data."""
    return misfit(panels(posterior, draws, axis))
