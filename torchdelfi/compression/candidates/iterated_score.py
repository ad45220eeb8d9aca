"""Iterated Fisher scoring as a compressor, for a mean that curves too much for one linear score."""

from dataclasses import replace

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Blocks, in_order
from torchdelfi.compression.candidates.linear_score import score_words
from torchdelfi.compression.candidates.screening import significant
from torchdelfi.compression.compressor import Columns, Stage
from torchdelfi.compression.emulation.best_fit import ROUGHLY_SETTLED, BestFit, starts_among
from torchdelfi.compression.emulation.emulator import Emulator, FoldEmulators
from torchdelfi.compression.emulation.kernel import fitted_metric, rough_basis
from torchdelfi.compression.emulation.regression import Design, Regression
from torchdelfi.compression.protocol import CrossFit, Task
from torchdelfi.core.groups import leaders
from torchdelfi.stats.linalg import identity


def iterated_score(task: Task, folds: int) -> CrossFit | None:
    """Fit a compressor that returns the maximum a posteriori estimate under a Gaussian-process mean.

    It uses the data values themselves where they are available, as the statistics derived from them were selected for a
    linear score and mostly serve to linearise the mean. Return None if the mean shows no curvature.
    """
    sources = {block.feature_set.source for block in task.values}
    others = [block for block in task.selected if block.feature_set.source not in sources]
    task = replace(task, selected=in_order([*task.values, *others]))
    smooth = Regression.of(task)
    independent = smooth[leaders(smooth.groups)]
    design = Design(independent)
    noise = design.noise(design.residuals()[0])
    white = (independent.features - design.centre) / noise.where(noise > 0, torch.inf)
    if (metric := fitted_metric(independent.points, white)) is None:
        return None
    basis, starts = rough_basis(smooth.points, metric), starts_among(smooth.points)
    simulations, functions = replace(smooth, functions=basis.values).weighted(), basis.kernel(starts) @ basis.mixing

    def stages(emulator: Emulator) -> tuple[Stage, BestFit]:
        best_fit = BestFit(basis.kernel, emulator.linear, basis.mixing @ emulator.curved, starts)
        return emulator.projection(identity(emulator.weights.shape[1], starts)), best_fit

    def summarise(fold: Emulator, features: Tensor) -> Tensor:
        projection, best_fit = stages(fold)
        return best_fit.search(projection(features), fold.mean(starts, functions), ROUGHLY_SETTLED)

    fits = FoldEmulators(simulations, folds)
    summaries = fits.summaries(summarise)
    kept = significant(summaries, simulations.points, task.groups)
    words = score_words(task, "each simulation's best fit, by iterating")
    chain = Blocks(task.selected), *stages(fits.whole), Columns(kept)
    return CrossFit(words, chain, summaries[:, kept])
