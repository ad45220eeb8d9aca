"""`compare_models`: train each model, and compare their evidences."""

import inspect
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any
from urllib.parse import quote

from scipy import stats

from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiError, DelfiWarning, InputError, unknown
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.tensors import CPU, as_vector
from torchdelfi.evidence.contender import UNUSED, Contender
from torchdelfi.evidence.odds import Odds
from torchdelfi.evidence.result import ModelComparison
from torchdelfi.inference.api import fit, train
from torchdelfi.priors.discrete import DiscreteBlock
from torchdelfi.priors.parameters import as_parameters
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.store import Store

_OPTIONS = tuple(name for name in inspect.signature(train).parameters if name not in ("simulator", "prior", "cheap"))
_OF_A_SUITE = tuple(inspect.signature(fit).parameters)


def compare_models(
    models: Mapping[str, Sequence[Any]],
    observed: Any,
    simulations: int | None = None,
    *,
    prior: Mapping[str, float] | None = None,
    seed: int = 0,
    store: str | os.PathLike[str] | Store | None = None,
    **options: Any,
) -> ModelComparison:
    """Return the probabilities of some models, the Bayes factors of the data, and each model's posterior.

    Each model is trained as it would be alone. Their simulations near the posteriors are then compared with each other
    and with the observation. The models need not be nested, nor share any parameter.

    Args:
        models: by name, `(simulator, prior)` as `train` takes them, or a pre-run suite `(theta, data, prior)`.
            One without parameters has the prior `{}`, and a simulator that ignores its `theta`.
        observed: the data, which all models simulate in one form.
        simulations: the most to run, in equal shares for the models with a simulator; by default 2,000 for each.
        prior: the prior probability of each model, by name; by default equal.
        seed: of everything random.
        store: a folder that keeps each model's simulations under its name, so that the same call resumes, and one with
            a further model runs only that. By default they are kept in a temporary folder until the call ends.
        options: those of `train`, such as `workers`, `rounds`, `compressor` and `given`, for all models.

    Returns:
        An object with `.probabilities`, `.bayes_factor(first, second)`, `.models`, `.posteriors`, `.plot()`,
        `.findings` and `.warnings`.

    Examples:
        >>> from scipy import stats
        >>> def simulator(theta, rng):
        ...     return rng.normal(theta)
        >>> models = {"narrow": (simulator, {"mu": stats.norm(0, 0.1)}), "wide": (simulator, {"mu": stats.norm(0, 7)})}
        >>> round(compare_models(models, [0.0]).bayes_factor("narrow", "wide").value)
        2
    """
    models = _checked(models)
    for name in options.keys() - set(_OPTIONS):
        raise unknown("option of compare_models", name, _OPTIONS)
    if observed is None:
        raise InputError("a comparison of models needs an observation")
    chances, seed = model_prior(list(models), prior), limits.count(seed, "seed", 0, limits.SEED)
    share = _share(simulations, sum(len(each) == 2 for each in models.values()))
    store = store if store is None or isinstance(store, Store) else Store(store)
    if store is not None and not store.raw:
        raise InputError("models are compared by their raw simulations, so the store must keep those")
    with nullcontext(store.path) if store else tempfile.TemporaryDirectory(prefix="torchdelfi-") as folder:
        contenders = {}
        for name, entry in models.items():
            own = Store(Path(folder) / folder_of(name), verify=store.verify if store else None)
            with _named(name):
                contenders[name] = _trained(
                    entry, share, own, options | {"observed": observed, "seed": seed_of(name, seed)}
                )
        result = compared(contenders, chances, seed)
    for text in result.warnings:
        warnings.warn(text, DelfiWarning, stacklevel=2)
    return result


def _trained(entry: Sequence[Any], simulations: int, store: Store, options: Mapping[str, Any]) -> Contender:
    """Train one model, or fit it to its suite with those of the options that `fit` has."""
    if len(entry) == 2:
        return Contender.of_store(train(entry[0], entry[1], simulations, store=store, **options), store)
    theta, data, prior = entry
    model = fit(theta, data, prior, **{key: value for key, value in options.items() if key in _OF_A_SUITE})
    return Contender.of_suite(model, theta, data, as_parameters(prior))


def compared(contenders: Mapping[str, Contender], prior: DiscreteBlock, seed: int) -> ModelComparison:
    """Compare models that have been trained, under the `prior` of their index."""
    random = Random(derive(seed, "comparison"), next(iter(contenders.values())).model.device)
    return ModelComparison(contenders, Odds.of(contenders, random), prior)


def seed_of(name: str, seed: int) -> int:
    """Return the seed of one model. Models with one seed would share their noise, and teach less."""
    return derive(seed, "model", name)


def folder_of(name: str) -> str:
    """Return a model's name as that of a folder."""
    return quote(name, safe=" ").replace(".", "%2E")


def model_prior(names: Sequence[str], prior: Mapping[str, float] | None) -> DiscreteBlock:
    """Return the prior of the index of a model, from the user's probabilities by name."""
    if prior is None:
        return DiscreteBlock.of(range(len(names)))
    if not isinstance(prior, Mapping) or set(prior) != set(names):
        raise InputError(f"prior must give a probability for each of the models {', '.join(names)}")
    chances = as_vector([prior[name] for name in names], "the models' prior probabilities", len(names), CPU)
    if not (chances > 0).all():
        raise InputError("each model needs a prior probability above zero")
    return DiscreteBlock.of(range(len(names)), chances)


def _checked(models: Any) -> dict[str, Sequence[Any]]:
    """Return the models with a prior for each, or refuse a mistake in any before the first is simulated."""
    if not isinstance(models, Mapping) or len(models) < 2 or not all(isinstance(name, str) and name for name in models):
        raise InputError('give a dict of two or more models by name, as in {"line": (simulator, prior), ...}')
    if len({name.casefold() for name in models}) < len(models):
        raise InputError("the names of two models differ only in their case")
    checked = dict(models)
    for name, entry in models.items():
        with _named(name):
            if not isinstance(entry, tuple | list) or len(entry) not in (2, 3):
                raise InputError("a model is (simulator, prior), or (theta, data, prior) for a pre-run suite")
            if len(entry) == 2 and isinstance(entry[1], Mapping) and not entry[1]:
                checked[name] = entry[0], {UNUSED: stats.norm()}
            names = as_parameters(checked[name][-1]).whole.names
            if len(entry) == 2:
                Simulator(entry[0], names, False, CPU)
    return checked


def _share(simulations: int | None, count: int) -> int:
    if simulations is None or not count:
        return limits.USUAL_TO_COMPARE
    return limits.count(simulations, "simulations", limits.FEWEST_TO_COMPARE * count, limits.SIMULATIONS) // count


@contextmanager
def _named(name: str) -> Iterator[None]:
    """Put a model's name before the message of any error. Its warnings are left to the comparison."""
    try:
        with warnings.catch_warnings(action="ignore", category=DelfiWarning):
            yield
    except DelfiError as error:
        raise type(error)(f"{name}: {error}") from error.__cause__
