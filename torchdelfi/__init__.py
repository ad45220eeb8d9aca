"""Likelihood-free posteriors and Bayesian evidence from few simulations.

The names below are the whole public interface. They load on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchdelfi.core.errors import CheckpointError, DelfiError, DelfiWarning, InputError, SimulatorError, StoreError

if TYPE_CHECKING:
    from torchdelfi.compression.scores.analytic import GaussianScore, LikelihoodScore
    from torchdelfi.compression.scores.simulated import ArrayScore, SimulatedScore
    from torchdelfi.estimators.bayesian import BayesianMDN
    from torchdelfi.estimators.ensemble import Ensemble
    from torchdelfi.estimators.flow import Flow
    from torchdelfi.estimators.gmm import GMM
    from torchdelfi.estimators.mdn import MDN
    from torchdelfi.evidence.api import compare_models
    from torchdelfi.evidence.nested import bayes_factor
    from torchdelfi.features.declared import Catalogue, Map, Sphere
    from torchdelfi.inference.api import fit, train
    from torchdelfi.inference.ask_and_tell import Run
    from torchdelfi.inference.rounds import Rounds
    from torchdelfi.model.experiment import Analytic
    from torchdelfi.model.joint import joint
    from torchdelfi.model.loading import load
    from torchdelfi.model.model import Model
    from torchdelfi.populations.inference import population
    from torchdelfi.posterior.many import Posteriors
    from torchdelfi.posterior.posterior import Posterior
    from torchdelfi.priors.parameters import Parameters
    from torchdelfi.priors.prior import Prior
    from torchdelfi.problems.builtin import problem
    from torchdelfi.report.overlay import overlay
    from torchdelfi.simulation.program import Program
    from torchdelfi.simulation.store import Store
    from torchdelfi.validation.check import check

__version__ = "0.1.0"
__all__ = [
    "GMM",
    "MDN",
    "Analytic",
    "ArrayScore",
    "BayesianMDN",
    "Catalogue",
    "CheckpointError",
    "DelfiError",
    "DelfiWarning",
    "Ensemble",
    "Flow",
    "GaussianScore",
    "InputError",
    "LikelihoodScore",
    "Map",
    "Model",
    "Parameters",
    "Posterior",
    "Posteriors",
    "Prior",
    "Program",
    "Rounds",
    "Run",
    "SimulatedScore",
    "SimulatorError",
    "Sphere",
    "Store",
    "StoreError",
    "bayes_factor",
    "check",
    "compare_models",
    "fit",
    "joint",
    "load",
    "overlay",
    "population",
    "problem",
    "train",
]

_MODULES = {
    "compression.scores.analytic": ("GaussianScore", "LikelihoodScore"),
    "compression.scores.simulated": ("ArrayScore", "SimulatedScore"),
    "validation.check": ("check",),
    "evidence.api": ("compare_models",),
    "evidence.nested": ("bayes_factor",),
    "estimators.by_name": ("BayesianMDN", "Ensemble", "Flow", "GMM", "MDN"),
    "inference.api": (
        "Rounds",
        "Store",
        "fit",
        "train",
    ),  # a store holds objects of every stage, and this module has all
    "model.joint": ("Analytic", "joint"),
    "populations.inference": ("population",),
    "inference.ask_and_tell": ("Run",),
    "simulation.program": ("Program",),
    "features.declared": ("Catalogue", "Map", "Sphere"),
    "model.model": ("Model", "Posterior", "Posteriors"),
    "model.loading": ("load",),
    "priors.parameters": ("Parameters", "Prior"),
    "report.overlay": ("overlay",),
    "problems.builtin": ("problem",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
