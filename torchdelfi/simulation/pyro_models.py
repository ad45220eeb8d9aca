"""A Pyro model that samples its own parameters, as a function of them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.errors import SimulatorError
from torchdelfi.simulation.forms import SEED_ARGUMENTS
from torchdelfi.simulation.inspection import arguments_of, uses_pyro


def samples_its_parameters(function: Callable[..., Any]) -> bool:
    """Whether a function has no argument for them. A Pyro model may have optional ones for its data."""
    arguments = [argument for argument in arguments_of(function) if argument.name not in SEED_ARGUMENTS]
    if not arguments:
        return True
    return uses_pyro(function) and arguments[0].default is not arguments[0].empty and arguments[0].name != "theta"


def run_model(model: Callable[..., Any], names: tuple[str, ...], theta: Tensor, **keywords: Any) -> Any:
    """Set the sites named after the parameters (or one site "theta"), and draw the rest afresh."""
    from pyro import poutine
    from pyro.poutine.util import site_is_factor, site_is_subsample

    values = {"theta": theta} | dict(zip(names, theta.unbind(-1), strict=True))

    class Indices(poutine.messenger.Messenger):
        """Gives a categorical site its value as an integer, as its own draws are."""

        def _pyro_post_sample(self, msg: Any) -> None:
            if isinstance(getattr(msg["fn"], "base_dist", msg["fn"]), torch.distributions.Categorical):
                msg["value"] = msg["value"].long()

    with Indices():
        trace: Any = poutine.trace(poutine.condition(poutine.uncondition(model), data=values)).get_trace(**keywords)
    missing = [name for name in names if name not in trace.nodes]
    if missing and "theta" not in trace.nodes:
        raise SimulatorError(
            "the simulator takes no parameter vector, so it must be a Pyro model with a sample site 'theta' "
            f"or one for each parameter; it has none for {missing}"
        )
    for name in values.keys() & trace.nodes.keys():
        _require_room(trace.nodes[name], values[name], theta.shape[:-1])
    sites = [site for name, site in trace.nodes.items() if site["type"] == "sample" and name not in values]
    if factors := [site["name"] for site in sites if site_is_factor(site)]:
        raise SimulatorError(
            f"the model has pyro.factor({factors[0]!r}), which a simulation cannot follow; remove it, and give its "
            "term to posterior(log_likelihood=...)"
        )
    if trace.nodes["_RETURN"]["value"] is not None:
        return trace.nodes["_RETURN"]["value"]
    drawn = [site for site in sites if not site["infer"].get("_deterministic") and not site_is_subsample(site)]
    return torch.cat([site["value"].reshape(*theta.shape[:-1], -1) for site in _data_sites(model, drawn)], -1)


def _require_room(site: Any, value: Tensor, rows: torch.Size) -> None:
    """A site takes any value that it is given, so one of several numbers would quietly become one number."""
    shape = site["fn"].shape() if site["type"] == "sample" and hasattr(site["fn"], "shape") else ()
    own = shape[len(rows) :] if shape[: len(rows)] == rows else shape
    if (size := math.prod(own)) > (given := math.prod(value.shape[len(rows) :])):
        raise SimulatorError(
            f"the model's site {site['name']!r} has {size} values, but the prior gives it {given}. Give each value a "
            "site and a prior of its own, or leave the site out of the prior to average over it"
        )


def _data_sites(model: Callable[..., Any], sites: list[Any]) -> list[Any]:
    """Those that are observed, or are named after an argument that is None; if there are none, the last."""
    absent = [
        argument.name
        for argument in arguments_of(model)
        if argument.default is None and argument.name not in SEED_ARGUMENTS
    ]
    data = [site for site in sites if site["infer"].get("was_observed") or site["name"] in absent]
    if not sites or (not data and len(absent) > 1 and len(sites) > 1):
        raise SimulatorError(
            f"cannot tell which of the model's sites {[site['name'] for site in sites]} are the data; return them"
        )
    return data or sites[-1:]
