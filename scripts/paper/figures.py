"""The figures of the reproduced paper that are not plain triangle plots."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from torch import Tensor

from torchdelfi.io.chains import label
from torchdelfi.priors.prior import Prior
from torchdelfi.problems.supernovae.catalogue import SupernovaCatalogue
from torchdelfi.report.plots import COLOURS, new_figure, triangle


def data(catalogue: SupernovaCatalogue) -> Figure:
    figure = new_figure(10, 4.2)
    left, right = figure.subplots(1, 2)
    errors, order = np.sqrt(catalogue.covariance.diagonal()), catalogue.z.argsort()
    left.errorbar(catalogue.z, catalogue.magnitudes, errors, fmt="o", markersize=1.5, elinewidth=0.4, color=COLOURS[0])
    left.set(xlabel="redshift $z$", ylabel="apparent magnitude $m_B$")
    scale = SymLogNorm(1e-4, vmin=-0.1, vmax=0.1)
    image = right.imshow(catalogue.covariance[np.ix_(order, order)], cmap="RdBu_r", norm=scale, interpolation="nearest")
    right.set(xlabel="supernova, by redshift", ylabel="supernova, by redshift")
    figure.colorbar(image, label="covariance (mag$^2$)")
    return figure


def components(scores: np.ndarray, chosen: int) -> Figure:
    figure, counts = new_figure(9, 3.6), np.arange(1, len(scores) + 1)
    for axes, first in zip(figure.subplots(1, 2), (0, len(scores) // 4), strict=True):
        for values, name, style, colour in zip(
            scores.T, ("training", "held out"), ("o-", "s--"), COLOURS, strict=False
        ):
            axes.plot(counts[first:], values[first:], style, color=colour, markersize=4, label=name)
        axes.axvline(chosen, color="#777777", linewidth=0.8, linestyle=":")
        axes.set(xlabel="components $K$", ylabel="log-likelihood per simulation", xticks=counts[first:][::-2])
        axes.legend(frameon=False, loc="lower right")
    return figure


def convergence(budgets: Sequence[int], errors: Mapping[str, Tensor], prior: Prior) -> Figure:
    """`errors` have shape (budgets, 2, parameters)."""
    figure = new_figure(9, 5.5)
    grid = figure.subplots(2, len(errors), sharex=True, sharey="row")
    for column, (title, values) in zip(grid.T, errors.items(), strict=True):
        for axes, curves in zip(column, values.unbind(1), strict=True):
            axes.axhspan(-0.05, 0.05, color="#e5e5e5")
            for name, curve, colour in zip(prior.names, curves.T, COLOURS, strict=False):
                axes.plot(budgets, curve, ".-", color=colour, linewidth=1, label=f"${label(prior, name)}$")
        column[0].set_title(title)
        column[1].set(xlabel="simulations", xscale="log")
    grid[0, 0].set_ylabel(r"(mean $-$ exact) / $\sigma$")
    grid[1, 0].set_ylabel(r"width / exact $-$ 1")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def joint(points: Tensor, draws: Tensor, prior: Prior) -> Figure:
    """The mixture's draws within the prior's bounds, over the simulated parameters and summaries."""
    size, free = len(prior), torch.full_like(prior.low, math.inf)
    names = [*prior.names, *(f"t_{i + 1}" for i in range(size))]
    bounds = torch.cat([prior.low, -free]), torch.cat([prior.high, free])
    both = Prior.truncated_gaussian(points.mean(0), torch.diag(points.var(0)), *bounds, names=names)
    inside = draws[prior.log_prob(draws[:, :size]).isfinite()]
    return triangle({"simulations": points, "mixture": inside}, Prior(both, labels=prior.labels))


def evidence(estimates: Mapping[str, Sequence[float]], exact: float) -> Figure:
    figure = new_figure(7.5, 2.8)
    axes, (values, errors) = figure.subplots(), np.array(list(estimates.values())).T
    axes.axvline(exact, color="black", linestyle="--", linewidth=1, label="quadrature")
    axes.errorbar(values, list(estimates), xerr=errors, fmt="o", color=COLOURS[0], capsize=3)
    axes.set(xlabel=r"$\ln P(t_\mathrm{o})$", ylim=(len(values) - 0.5, -0.5))
    axes.legend(frameon=False)
    return figure
