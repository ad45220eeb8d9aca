"""The default compressor on maps, catalogues and curves: what it loses, whether it says so, and its coverage."""

import statistics
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.bench import Bench, Row, timed
from benchmarks.black_boxes import BLACK_BOXES, BlackBox
from benchmarks.hard_problems import NOISE_AND_CATALOGUES
from benchmarks.scoring import LOSSES
from benchmarks.unseen_problems import UNSEEN
from torchdelfi.baselines.sbi_methods import NoTracker, contained
from torchdelfi.checks.measures import nats_lost
from torchdelfi.data.reading import many_simulations
from torchdelfi.inference.api import train
from torchdelfi.storage.cache import Cache

_SIMULATIONS, _SAMPLES, _OBSERVATIONS = 1000, 10_000, 200
_BUDGETS = (100, 300, _SIMULATIONS)
_DESCRIPTIONS = {
    "oblong map": "oblong map, 16 × 48",
    "cube": "cube, 12 × 12 × 12",
    "two channels": "map of two channels",
    "clusters": "catalogue of clusters, with masses near 1e14",
    "stream": "catalogue of a stellar stream",
    "two probes": "dict of two probes",
    "supernovae": "supernovae with error bars, colours and a host flag",
    "luminosity_function": "a flux-limited catalogue of galaxies",
    "clinical_trial": "survival times, some censored",
    "spike_train": "a neuron's spike times",
    "quasar": "a damped random walk on uneven nights",
    "weekly_cases": "weekly counts of a disease",
    "ion_channel": "a current that switches at random",
    "ocean_swell": "a map of a swell, 32 × 32",
    "emission_lines": "a spectrum with three emission lines",
    "cluster_mass": "dict of a cluster's lensing and galaxies",
}


def _run(box: BlackBox, simulations: int, seed: int) -> Row:
    observed = box.observation(seed)
    with warnings.catch_warnings(action="ignore"):
        posterior, seconds = timed(
            lambda: train(box.simulator, box.prior, simulations, observed=observed, seed=seed).posterior()
        )
    lost = nats_lost(posterior.sample((_SAMPLES,)), box.exact(observed))
    return {"lost": lost, "warned": float(bool(posterior.warnings)), "seconds": seconds}


def _runs(bench: Bench, name: str, simulations: int) -> list[Row]:
    """The suites `shapes`, `budgets` and `verdicts` share these."""
    shared = Bench(Cache(bench.cache.folder.with_name("shapes")), bench.seeds, only=bench.only)
    return shared.runs(f"{name}, {simulations:,}", partial(_run, BLACK_BOXES[name], simulations))


def _beside_sbi(ours: dict[str, list[Row]], theirs: dict[str, float]) -> list[Row]:
    """A row for each problem, and one of the medians over all."""
    every = {"**all**": [run for runs in ours.values() for run in runs]}
    theirs = theirs | {"**all**": float(np.median([*theirs.values()]))}
    return [
        {
            "problem": _DESCRIPTIONS.get(name, name),
            "lost": statistics.median(run["lost"] for run in runs),
            "at worst": max(run["lost"] for run in runs),
            "sbi's lost": theirs[name],
            "warned": f"{sum(run['warned'] for run in runs):.0f} of {len(runs)}",
            "our seconds": statistics.median(run["seconds"] for run in runs),
        }
        for name, runs in (ours | every).items()
        if runs
    ]


def shapes(bench: Bench) -> list[Row]:
    return _beside_sbi({name: _runs(bench, name, _SIMULATIONS) for name in BLACK_BOXES}, _of_sbi(bench, BLACK_BOXES))


def budgets(bench: Bench) -> list[Row]:
    rows = []
    for simulations in _BUDGETS:
        lost = [run["lost"] for name in BLACK_BOXES for run in _runs(bench, name, simulations)]
        rows.append({"simulations": simulations, "lost": np.median(lost), "90th percentile": np.quantile(lost, 0.9)})
    return rows


def verdicts(bench: Bench) -> list[Row]:
    runs = [run for simulations in _BUDGETS for name in BLACK_BOXES for run in _runs(bench, name, simulations)]
    rows = []
    for case, (low, high) in LOSSES.items():
        warned = [run["warned"] for run in runs if low <= run["lost"] < high]
        rows.append({"nats lost": case, "runs": len(warned), "with a warning": int(sum(warned))})
    return rows


def _draws(box: BlackBox, size: int, seed: int) -> tuple[Tensor, list[Any]]:
    theta, rng = box.prior.sample((size,), seed=1000 + seed), np.random.default_rng([seed, 2])
    return theta, [box.simulator(point, rng) for point in theta.numpy()]


def _coverage(box: BlackBox, seed: int) -> Row:
    with warnings.catch_warnings(action="ignore"):
        model = train(box.simulator, box.prior, _SIMULATIONS, seed=seed)
    theta, data = _draws(box, _OBSERVATIONS, seed)
    samples = model.posteriors(data).sample((1000,))
    levels = ((samples < theta[:, None]).sum(1) + 0.5) / (samples.shape[1] + 1)
    return {f"within {share:.0%}": float(((levels - 0.5).abs() < share / 2).double().mean()) for share in (0.68, 0.95)}


def coverage(bench: Bench) -> list[Row]:
    """Of central intervals, over all parameters and 200 fresh observations of one model from the prior."""
    rows = []
    for family, boxes in (("these ten", BLACK_BOXES), ("the eight of noise and catalogues", NOISE_AND_CATALOGUES)):
        if runs := [run for name, box in boxes.items() for run in bench.runs(name, partial(_coverage, box), 1)]:
            shares = {key: [run[key] for run in runs] for key in runs[0]}
            rows.append({"problems": family} | {key: f"{min(x):.0%} to {max(x):.0%}" for key, x in shares.items()})
    return rows


def _embedded(box: BlackBox, data: list[Any]) -> tuple[Tensor, torch.nn.Module]:
    """The data in standard units, and sbi's network for their shape. A cube's first axis counts as channels."""
    from sbi.neural_nets import embedding_nets as nets

    if box.shape == "catalogue":
        x = torch.nn.utils.rnn.pad_sequence([torch.from_numpy(catalogue) for catalogue in data], True, torch.nan)
        objects = torch.from_numpy(np.concatenate(data))
        each = nets.FCEmbedding(x.shape[2], 20)
        return ((x - objects.mean(0)) / objects.std(0)).float(), nets.PermutationInvariantEmbedding(each, 20, "mean")
    if box.shape == "map":
        x = torch.from_numpy(np.array(data, float))
        network = nets.CNNEmbedding(tuple(x.shape[-2:]), x[0].numel() // x.shape[-2:].numel())
        return ((x - x.mean()) / x.std()).float(), network
    x = many_simulations(data, "the data").flat()
    return ((x - x.mean(0)) / x.std(0)).float(), nets.FCEmbedding(x.shape[1])


def _sbi_run(box: BlackBox, observations: int, seed: int) -> Row:
    """NPE serves any observation, so one fit is measured on them all."""
    from sbi.inference import NPE
    from sbi.neural_nets import posterior_nn
    from sbi.utils import BoxUniform

    theta, data = _draws(box, _SIMULATIONS, seed)
    observed = [box.observation(number) for number in range(observations)]
    with contained(seed):
        x, embedding = _embedded(box, [*data, *observed])
        prior = BoxUniform(box.prior.low.float(), box.prior.high.float())
        method = NPE(
            prior,
            posterior_nn("maf", embedding_net=embedding, z_score_x="none"),
            show_progress_bars=False,
            tracker=NoTracker(),
        )
        method.append_simulations(theta.float(), x[:_SIMULATIONS], exclude_invalid_x=False).train()
        posterior = method.build_posterior()
        samples = [posterior.sample((_SAMPLES,), x=seen[None], show_progress_bars=False) for seen in x[_SIMULATIONS:]]
    return {
        "lost": statistics.median(
            nats_lost(ours.double(), box.exact(seen)) for ours, seen in zip(samples, observed, strict=True)
        )
    }


def _of_sbi(bench: Bench, boxes: dict[str, BlackBox]) -> dict[str, float]:
    return {
        name: run["lost"]
        for name, box in boxes.items()
        for run in bench.runs(f"{name}, sbi on {bench.seeds}", partial(_sbi_run, box, bench.seeds), 1)
    }


def embeddings(bench: Bench) -> list[Row]:
    """sbi's NPE with its own embedding networks, on the observations of `shapes`."""
    return [{"case": name, "lost": lost} for name, lost in _of_sbi(bench, BLACK_BOXES).items()]


def unseen(bench: Bench) -> list[Row]:
    """Problems on which nothing was tuned, beside sbi's NPE on the same observations."""
    ours = {name: bench.runs(name, partial(_run, box, _SIMULATIONS)) for name, box in UNSEEN.items()}
    return _beside_sbi(ours, _of_sbi(bench, UNSEEN))
