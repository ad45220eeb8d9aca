"""Approximate likelihoods of the data under all models at once.

Their ratio plays the part that the score has for a continuous parameter: it is nearly sufficient for the choice of
model, and its errors cost information but no calibration. Each is fitted once without each fold, and to all models
together, so that its errors cancel wherever they agree. To add one, write it and list it in `approximations`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block, Blocks, described
from torchdelfi.compression.candidates.feature_selection import with_selection
from torchdelfi.compression.candidates.poisson_score import count_blocks, fit_rates
from torchdelfi.compression.candidates.screening import SHORT
from torchdelfi.compression.elements.density import ElementDensity
from torchdelfi.compression.elements.score import element_densities
from torchdelfi.compression.emulation.emulator import Emulator
from torchdelfi.compression.emulation.kernel import Basis, fitted_metric, rough_basis, smooth_basis
from torchdelfi.compression.emulation.regression import Regression
from torchdelfi.compression.protocol import Task
from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.mdn import MDN
from torchdelfi.evidence.pooled import Pooled
from torchdelfi.selection.effort import INTERIM
from torchdelfi.stats.linalg import identity, principal_axes
from torchdelfi.stats.moments import independent_columns, z_scores
from torchdelfi.stats.regression import LeastSquares, quadratic_features, with_constant
from torchdelfi.stats.shrinkage import smoothed

FOLDS = 4
_SPARE_PATTERNS = 4  # of the log-rates, beyond one for each regressor
_MOST_ELEMENTS, _FEWEST_DRAWS = 60_000_000, 64  # evaluations in all, about half a minute; and for each integral
_FEWER_DRAWS = 96  # for each integral of a likelihood that is slower than a Gaussian
_EVALUATED = 8192  # elements at once, which stay in the processor's cache

# From a model's index, some rows (tests,) and its parameters for each (tests, draws, parameters) to the log-likelihoods
# (tests, draws), up to a term that depends on the data alone.
Member = Callable[[int, Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Approximation:
    """An approximate likelihood in words, its fit without each fold, and the most draws that an integral can afford."""

    description: str
    members: list[Member]
    most_draws: int | None = None


def approximations(pooled: Pooled, task: Task, fold: Tensor) -> Iterator[Approximation]:
    """Yield the likelihoods that suit the data. `task` is that of the `pooled` simulations, which have these folds."""
    if task.x.shape[1] <= SHORT or not any(each.model.compressor.reduces for each in pooled.contenders):
        yield _density(pooled, task, fold)
        return
    if (own := pooled.impartial_summaries(task.points)).shape[1]:
        yield from _gaussians("the models' own summaries", own, pooled, task, fold)
    task = with_selection(task)
    values = tuple(Block(each) for each in task.feature_sets if each.is_values)
    for blocks in {described(each): each for each in (task.selected, values) if each}.values():
        yield from _gaussians(described(blocks), Blocks(blocks)(pooled.rows.x), pooled, task, fold)
    if counts := count_blocks(task):
        yield _poisson(counts, pooled, task, fold)
    else:
        yield from _elements(pooled, task)


def _density(pooled: Pooled, task: Task, fold: Tensor) -> Approximation:
    """Fit the default estimator to the uncompressed data of each model."""
    table = pooled.rows
    if not table.context.has_gaps:
        table = replace(table, x=table.x[:, independent_columns(table.x[:-1])])

    def fitted(model: int, number: int) -> Likelihood:
        each, is_own = pooled.contenders[model], pooled.model == model
        rows = replace(table[:-1][is_own], theta=pooled.theta[model])[fold[is_own] != number]
        focus = each.region if each.rounds.any() else None
        return fit_likelihood(rows, each.model.prior, MDN(), None, task.random, INTERIM, focus)

    def member(fits: list[Likelihood], model: int, rows: Tensor, theta: Tensor) -> Tensor:
        some, flat = table[rows.repeat_interleave(theta.shape[1])], theta.flatten(0, 1)
        return in_chunks(fits[model].log_prob, some.x, flat, some.context).view(theta.shape[:2])

    fits = [[fitted(model, number) for model in range(len(pooled.contenders))] for number in range(FOLDS)]
    return Approximation("each model's density of the data", [partial(member, each) for each in fits], _FEWER_DRAWS)


def _gaussians(words: str, features: Tensor, pooled: Pooled, task: Task, fold: Tensor) -> Iterator[Approximation]:
    """Fit a Gaussian to `features` (rows, any) near the posteriors, with a smooth mean and perhaps a rough one."""
    near, own = task.near, features[:-1][task.near]
    centre = task.points[near].mean(0)
    variances, axes = principal_axes(task.points[near] - centre)
    whiten = axes * (len(own) / variances).sqrt()
    points, weights = (task.points[near] - centre) @ whiten, torch.ones_like(own[:, 0])

    def member(emulator: Emulator, basis: Basis, model: int, rows: Tensor, theta: Tensor) -> Tensor:
        at = (pooled.points(model, theta, rows) - centre) @ whiten
        curved = basis.kernel(at.flatten(0, 1)) @ (basis.mixing @ emulator.curved)
        means = with_constant(at) @ emulator.linear + curved.unflatten(0, at.shape[:2])
        return -0.5 * (((features[rows] - emulator.centre) @ emulator.weights)[:, None] - means).square().sum(2)

    def approximation(basis: Basis, kind: str) -> Approximation:
        table = Regression(points, basis.values, own, near[near], weights, task.groups[near]).weighted()
        emulators = (Emulator.of(table[(fold[near] != number).nonzero()[:, 0]]) for number in range(FOLDS))
        return Approximation(
            f"a Gaussian with a {kind} mean for {words}", [partial(member, e, basis) for e in emulators]
        )

    yield approximation(smooth_basis(points), "smooth")
    rest = LeastSquares(quadratic_features(points, products=len(own) > 2 * (points.shape[1] + 2) ** 2)).residuals(own)
    if (metric := fitted_metric(points, z_scores(rest))) is not None:
        yield approximation(rough_basis(points, metric), "rough")


def _poisson(blocks: tuple[Block, ...], pooled: Pooled, task: Task, fold: Tensor) -> Approximation:
    """Fit Poisson rates by a network, and then fit its patterns again near the posteriors, smoothed along the channels.

    The noise of a pattern costs a variance in ln B of about the channels over the simulations, which smoothing removes.
    """
    counts = Blocks(blocks)(pooled.rows.x)
    networks = fit_rates(task, counts[:-1], fold)

    def refitted(number: int) -> Member:
        network, taught = networks.member(number), task.near & (fold != number)
        logs = network.log_rates(task.points[taught])
        usual, rates = logs.mean(0), logs.exp()
        noise = rates.mean(0).sqrt()  # the inverse of that of a log-rate
        variances, axes = principal_axes((logs - usual) * noise)
        size = task.points.shape[1] + _SPARE_PATTERNS
        to_amounts = noise[:, None] * (axes / variances.sqrt())[:, :size]

        def amounts(logs: Tensor) -> Tensor:
            own = (logs - usual) @ to_amounts
            return torch.cat([torch.full_like(own[..., :1], len(rates) ** -0.5), own], -1)

        terms = amounts(logs)  # orthonormal, so that each pattern has unit noise; they get one step of Newton's method
        gram = (rates.T @ (terms[:, :, None] * terms[:, None]).flatten(1)).unflatten(1, (terms.shape[1], -1))
        gram = gram + 1e-9 * identity(terms.shape[1], gram)
        patterns = torch.linalg.solve(gram, (rates * (logs - usual) + counts[:-1][taught] - rates).T @ terms)
        patterns[:, 1:] = smoothed(patterns[:, 1:] * noise[:, None]) / noise[:, None]

        def member(model: int, rows: Tensor, theta: Tensor) -> Tensor:
            logs = usual + amounts(network.log_rates(pooled.points(model, theta, rows))) @ patterns.T
            return (logs.clamp_max_(network.highest) @ counts[rows, :, None])[..., 0] - logs.exp_().sum(2)

        return member

    return Approximation(f"Poisson rates for {described(blocks)}", list(map(refitted, range(FOLDS))), _FEWER_DRAWS)


def _elements(pooled: Pooled, task: Task) -> Iterator[Approximation]:
    """Fit the density of the elements of the parts that are not Gaussian, unless they are too many to integrate."""
    sizes = [
        each.columns.numel() if each.is_grid else len(each.columns) * float(task.x[task.near, each.count].mean())
        for each in task.arrangements
    ]
    draws = int(_MOST_ELEMENTS / (1 + sum(sizes) * int(task.near.sum()) * len(pooled.contenders)))
    if draws < _FEWEST_DRAWS or not (fitted := element_densities(task, FOLDS)):
        return
    places = [density.elements.arrangement.count for density, _ in fitted]
    counts = pooled.rows.x[:, [place for place in places if place is not None]]
    of_counts = LeastSquares(with_constant(task.points[task.near])).coefficients(counts[:-1][task.near])

    def of_one_part(density: ElementDensity, rows: Tensor, points: Tensor) -> Tensor:
        table, draws = density.table(pooled.rows.x[rows]), torch.arange(points.shape[1], device=rows.device)
        total = points.new_zeros(points.shape[:2].numel())
        for some in torch.arange(len(table), device=rows.device).split(max(1, _EVALUATED // len(draws))):
            batch = table[some.repeat_interleave(len(draws))[None]]
            pairs = batch.simulation * len(draws) + draws.repeat(len(some))
            total.index_add_(0, pairs[0], density(batch, points.flatten(0, 1)[pairs].float()).log_prob()[0].double())
        return total.view(points.shape[:2])

    def member(number: int, model: int, rows: Tensor, theta: Tensor) -> Tensor:
        points = pooled.points(model, theta, rows)
        expected = (with_constant(points) @ of_counts).clamp_min(0.5)  # a catalogue's length is taken as Poisson
        total = (counts[rows, None] * expected.log() - expected).sum(2)
        return total + sum(of_one_part(density.member(number), rows, points) for density, _ in fitted)

    yield Approximation("a learned density of each element", [partial(member, each) for each in range(FOLDS)], draws)
