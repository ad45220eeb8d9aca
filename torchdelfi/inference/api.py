"""`train` and `fit`: simulate, compress, and learn the likelihood."""

import os
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from torchdelfi.checks.simulations import shared_noise
from torchdelfi.core import limits
from torchdelfi.core.tensors import Device
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.estimators.user import Design
from torchdelfi.execution.collector import drive
from torchdelfi.execution.executors import Execution
from torchdelfi.execution.intake import Intake
from torchdelfi.execution.verification import unverified_warnings
from torchdelfi.inference.announcing import announce
from torchdelfi.inference.loop import Loop
from torchdelfi.inference.pairing import paired
from torchdelfi.inference.rounds import Rounds, as_rounds
from torchdelfi.inference.seeded_suite import SuiteSeeds
from torchdelfi.inference.spec import Spec
from torchdelfi.inference.suite import learn_from_suite
from torchdelfi.model.model import Model
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.program import Program
from torchdelfi.simulation.store import Store


def train(
    simulator: Callable[..., Any] | Program,
    prior: Any,
    simulations: int = 1000,
    *,
    observed: Any = None,
    rounds: int | Rounds | None = None,
    estimator: str | Estimator | Design = "mdn",
    compressor: Any = "auto",
    seed: int = 0,
    device: Device = "cpu",
    batched: bool | int = False,
    workers: int = 1,
    executor: Any = None,
    store: str | os.PathLike[str] | Store | None = None,
    timeout: float | None = None,
    takes: str | None = None,
    cheap: tuple[Any, Any] | None = None,
    on_lost: str = "auto",
    given: Any = None,
    gaps: Any = None,
    keep: Any = None,
) -> Model:
    """Run a simulator, and learn the likelihood from its output.

    Args:
        simulator: a function of `theta`, of shape (parameters,), of a dict, or of the parameters by name, and perhaps
            of `rng` or `seed`; a Pyro model; or a `Program`. It returns an array of any shape, a table or a row, or a
            dict of those. A catalogue may vary in length.
        prior: a dict from names to distributions, a distribution over a vector, a `Prior` or `Parameters`.
        simulations: the most simulations to run, those for compression included.
        observed: the data, in a simulation's form. Names are matched.
            Values that are NaN are left out of the simulations too.
        rounds: a number, or `Rounds`. Those after the first draw near the posterior of `observed`. With an
            observation the default is four, or up to ten if simulations can share a seed. Without one it is a single
            round, whose model serves any observation.
        estimator: "mdn", "gmm", "flow", "spline", "bayesian_mdn", "ensemble"; an object such as `GMM(12)`; or a
            class of your own, from the numbers of parameters and summaries to a module with `log_prob` and `sample`.
        compressor: "auto", "none", "score", "linear" or "neural"; `Map`, `Sphere`, `Catalogue` or a function of
            one simulation, alone or in a dict by part; a torch module to train; a score such as `GaussianScore`;
            a pair (function, compressor); or another model's `compressor`.
        seed: of everything random.
        device: "cpu", "cuda", "cuda:N" or "auto".
        batched: whether the simulator takes `theta` of shape (rows, parameters), or the number of those rows.
        workers: the number of local processes to simulate in.
        executor: a Dask client or a `concurrent.futures` executor to simulate on instead.
        store: a folder or a `Store` that keeps every simulation, so that the same call resumes.
        timeout: the seconds after which a call is ended and counts as lost. With any value, `math.inf` too, calls run
            in another process even with one worker, so that a crash cannot end the run.
        takes: "numpy", "torch" or "dict", the form in which the simulator wants `theta`. By default it is found out.
        cheap: `(theta, data)` of many simulations from an approximate simulator of the same data, as `fit` takes them.
            The simulator's own correct them, and they are used only if that helps.
        on_lost: "ignore" leaves out the calls that crashed or passed the time limit. "fail" counts them as failed,
            which is right if that depends on the noise, as with a time limit on large catalogues. "auto"
            finds from the surviving data which it is.
        given: the names of parts or columns that are known rather than measured, such as error bars,
            exposures or times; for a bare array, the numbers of its columns. The likelihood is conditional on them.
        gaps: True if NaN marks a missing or undetected value and no failure; or the numbers that do, such as
            `[-99, 99]`; or a dict of those by part. Gaps may differ from one simulation to the next.
        keep: a scale cut: a mask that is true for the values to keep, or a slice of the last axis; or a dict of those
            by part, in which False leaves out a whole one. With a store of raw data, nothing is simulated again.

    Returns:
        The model, whose `posterior()` is that of `observed`.

    Examples:
        >>> from torch.distributions import Normal
        >>> model = train(lambda theta, rng: theta + rng.normal(size=1), {"mu": Normal(0.0, 1.0)}, 500)
        >>> round(float(model.posterior([2.0]).sample((4000,)).mean()))
        1
    """
    start = time.perf_counter()
    spec = Spec.of(
        prior,
        compressor=compressor,
        estimator=estimator,
        seed=seed,
        device=device,
        given=given,
        gaps=gaps,
        keep=keep,
        cheap=cheap,
        on_lost=on_lost,
    )
    if spec.cheap is not None:
        spec.cheap.require_correctable(limits.count(simulations, "simulations", 0, limits.SIMULATIONS), spec.parameters)
    budget = limits.count(simulations, "simulations", limits.FEWEST_SIMULATIONS, limits.SIMULATIONS)
    whole = spec.parameters.whole
    adapter = Simulator(simulator, whole.names, batched, spec.device, takes, whole.integers)
    execution = Execution(workers, executor, timeout)
    schedule = as_rounds(rounds, budget, spec.estimator, observed is not None)
    intake = Intake(observed, spec)
    spec.require_new_observation(intake.observed)

    store = store if store is None or isinstance(store, Store) else Store(store)
    with store.locked() if store else nullcontext():
        loop = Loop(spec, intake, store, schedule, budget, workers=execution.slots)
        doubts = unverified_warnings(store, adapter)
        model = drive(loop.steps(), adapter, execution, store)

    seconds = {"simulation": loop.collector.seconds, "fit": time.perf_counter() - start - loop.collector.seconds}
    if batched and model.training is not None and model.training.refits:
        doubts += shared_noise(model.training, model.likelihood)
    return announce(model, loop.collector.ledger.spent, doubts, [], seconds, loop)


def fit(
    theta: Any,
    data: Any,
    prior: Any,
    *,
    observed: Any = None,
    estimator: str | Estimator | Design = "mdn",
    compressor: Any = "auto",
    seed: int = 0,
    device: Device = "cpu",
    groups: Any = None,
    seeds: Any = None,
    cheap: tuple[Any, Any] | None = None,
    given: Any = None,
    gaps: Any = None,
    keep: Any = None,
) -> Model:
    """Learn the likelihood from simulations that were already run.

    Args:
        theta: an array of shape (simulations, parameters), or a table or dict, whose columns are matched to the prior
            by name. They need not follow the prior, except for the GMM.
        data: what a simulator of `train` returns, with one more axis in front, or a list of simulations. One with NaN,
            or None, counts as failed. Rows of pandas tables are paired with those of `theta` by their labels.
        groups: a label for each row of `theta`, the same for rows that share a costly run and so part of their noise.
            By default they are found where rows repeat parameters and are seen to share noise.
        seeds: the seed of each row, as a number or a word. Rows with one seed share their noise, at any parameters. If
            one seed has far more rows than the rest, those show the mean without noise.
        prior, observed, estimator, compressor, seed, device, cheap, given, gaps, keep: as in `train`.

    Returns:
        The model, which serves any observation.

    Examples:
        >>> import numpy as np
        >>> from scipy import stats
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=500)
        >>> model = fit({"mu": mu}, {"x": rng.normal(mu), "y": rng.normal(-mu)}, {"mu": stats.norm()})
        >>> round(model.posterior({"y": -1.5, "x": 1.5}).constraints()["mu"]["mean"])
        1
    """
    start = time.perf_counter()
    spec = Spec.of(
        prior,
        compressor=compressor,
        estimator=estimator,
        seed=seed,
        device=device,
        given=given,
        gaps=gaps,
        keep=keep,
        cheap=cheap,
    )
    whole, simulations = paired(theta, data, spec.parameters.whole, spec.device)
    roles = SuiteSeeds.of(seeds, groups, len(whole), spec.device)
    model, doubts, notes = learn_from_suite(whole, simulations, observed, roles, spec)
    return announce(model, len(whole), doubts, notes, {"simulation": 0.0, "fit": time.perf_counter() - start})
