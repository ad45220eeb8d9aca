"""Each stage beside its fastest peer, on the same work and threads."""

import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.bench import Bench, Row, timed
from torchdelfi.baselines.sbi_methods import Baselines
from torchdelfi.checks.measures import c2st
from torchdelfi.core.seeding import Random, seeded_globals
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.gmm import GMM, BoundedFit
from torchdelfi.inference.api import fit
from torchdelfi.model.loading import load
from torchdelfi.model.model import Model
from torchdelfi.problems.builtin import problem
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.calls import Call
from torchdelfi.stats.mixture import Mixture

_SIZE = 20_000
_COMPONENTS = 12


@cache
def _trained(name: str, size: int) -> Model:
    return problem(name).train(size, rounds=1)


def _simulations(name: str, size: int) -> tuple[Tensor, Tensor]:
    training = _trained(name, size).training
    assert training is not None
    return training.theta, training.x


def _row(ours: float, peer: float, **more: float) -> Row:
    return {"our seconds": ours, "peer's seconds": peer, "ratio": peer / ours} | more


def _simulation(seed: int) -> Row:
    case = problem("jla")
    simulator = Simulator(case.simulator, case.prior.whole.names, 1000, CPU)
    call = Call(np.arange(1000), case.prior.whole.sample((1000,), seed=seed).numpy(), seed)
    factor, random = torch.linalg.cholesky(torch.from_numpy(case.compressor.covariance)), Random(seed, CPU)
    work = partial(simulator, call), lambda: random.normal(1000, len(factor)) @ factor.T
    return _row(*np.median([[timed(function)[1] for function in work] for _ in range(20)], axis=0).tolist())


def _em_step(seed: int) -> Row:
    from sklearn.mixture import GaussianMixture

    joint = BoundedFit(torch.cat(_simulations("jla", _SIZE), 1), None, GMM().floor)
    mixture = joint.em.start(_COMPONENTS, Random(seed, CPU))
    ours = float(np.median([timed(partial(joint.em.step, mixture))[1] for _ in range(30)]))
    seconds = []
    for steps in (1, 21):  # the difference leaves out the peer's start
        peer = GaussianMixture(_COMPONENTS, max_iter=steps, tol=0, init_params="random_from_data", random_state=seed)
        with warnings.catch_warnings(action="ignore"):
            seconds.append(timed(partial(peer.fit, joint.em.points.numpy()))[1])
    return _row(ours, (seconds[1] - seconds[0]) / 20)


def _truncated_fit(seed: int) -> Row:
    """Both mixtures are normalised within the bounds, and scored on 5,000 more simulations."""
    import pygmmis

    prior = problem("jla").prior.inferred
    points, heldout = torch.cat(_simulations("jla", _SIZE + 5000), 1).tensor_split([_SIZE])
    centre, scale = points.mean(0), points.std(0)

    def ours() -> Mixture:
        joint = BoundedFit(points, prior, GMM().floor)
        return joint.natural(joint.fit(joint.em.start(_COMPONENTS, Random(seed, CPU))))

    def inside(white: np.ndarray) -> np.ndarray:
        theta = (white * scale.numpy() + centre.numpy())[:, : len(prior)]
        return ((theta >= prior.low.numpy()) & (theta <= prior.high.numpy())).all(1)

    peer = pygmmis.GMM(_COMPONENTS, points.shape[1])
    options = {"init_method": "kmeans", "w": 1e-6, "sel_callback": inside, "rng": np.random.RandomState(seed)}
    with seeded_globals(seed):
        peer_seconds = timed(partial(pygmmis.fit, peer, ((points - centre) / scale).numpy(), **options))[1]
    theirs = Mixture(*map(torch.tensor, (np.log(peer.amp), peer.mean, peer.covar)))
    log_mass = np.log(inside(theirs.sample(200_000, Random(seed, CPU)).numpy()).mean())
    mixture, seconds = timed(ours)
    scores = (density.log_prob(heldout).mean() for density in (mixture, theirs.moved(torch.diag(scale), centre)))
    return _row(
        seconds, peer_seconds, **{"our score": float(next(scores)), "peer's score": float(next(scores) - log_mass)}
    )


def _baselines(name: str, size: int, seed: int) -> Baselines:
    model = _trained(name, size)
    assert model.observed_summary is not None
    return Baselines(model.prior, torch.clone, *_simulations(name, size), model.observed_summary, seed=seed)


def _fit(name: str, size: int, seed: int) -> Row:
    case, baselines = problem(name), _baselines(name, size, seed)
    model, ours = timed(partial(fit, baselines.theta, baselines.summary, baselines.prior, seed=seed))
    sample, peer = timed(baselines.npe)
    if case.exact is None:
        return _row(ours, peer)
    exact, samples = case.exact(case.observed).sample((10_000,)), model.posterior(baselines.observed).chain
    return _row(ours, peer, **{"our C2ST": c2st(samples, exact), "peer's C2ST": c2st(sample(10_000), exact)})


def _sampling(seed: int) -> Row:
    """Our samples are independent. The peer's are counted as if they were."""
    sample = _baselines("jla", 1000, seed).nle()
    with tempfile.TemporaryDirectory() as folder:
        _trained("jla", 1000).save(path := Path(folder) / "model.safetensors")
        ours = timed(lambda: load(path).posterior(seed=seed).sample((10_000,)))[1]
    return _row(ours, timed(partial(sample, 10_000))[1])


def speed(bench: Bench) -> list[Row]:
    cases: dict[str, Callable[[int], Row]] = {
        "1,000 JLA simulations; the noise alone": _simulation,
        "one EM step; scikit-learn": _em_step,
        "truncated GMM fit; pygmmis": _truncated_fit,
        "fit to 20,000 of JLA; sbi NPE": partial(_fit, "jla", _SIZE),
        "fit to 10,000 of damped_wave; sbi NPE": partial(_fit, "damped_wave", 10_000),
        "10,000 samples; sbi NLE": _sampling,
    }
    return [row for case, measure in cases.items() for row in bench.rows(case, measure, 1 if "sbi" in case else None)]
