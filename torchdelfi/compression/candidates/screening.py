"""Marginal screening (Fan and Lv 2008): which columns follow the parameters, each by a test of its own."""

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block, Blocks, described
from torchdelfi.compression.protocol import CrossFit, Task
from torchdelfi.core.groups import inflation, leaders
from torchdelfi.core.tensors import thinned
from torchdelfi.features.transforms import Picked, follow
from torchdelfi.stats.coordinates import normal_scores
from torchdelfi.stats.moments import z_scores

SHORT = 10  # an estimator copes with this many values, or twice the parameters, so such data stay as they are
_SIGNIFICANT = 2.5  # standard errors of a correlation


def most_uncompressed(parameters: int) -> int:
    return max(SHORT, 2 * parameters)


def screened_values(task: Task, folds: int) -> CrossFit | None:
    """The values whose level or scatter follows theta, as they stand. None unless they are few."""
    blocks = [Block(each) for each in task.feature_sets if each.is_values]
    independent = thinned(leaders(task.groups).nonzero()[:, 0], 3000)  # with more, a negligible dependence would show
    if not blocks:
        return None
    values = Blocks(tuple(blocks))(task.x)
    z = normal_scores(values[independent])
    mask = follow(torch.cat([z, z.abs()], 1), task.inputs[independent]).view(2, -1).any(0)
    if not 0 < mask.sum() <= most_uncompressed(task.inputs.shape[1]):
        return None
    masks = zip(blocks, mask.split([block.feature_set.width for block in blocks]), strict=True)
    picked = tuple(Block(block.feature_set, (Picked(kept),)) for block, kept in masks if kept.any())
    words = f"{described(picked)}: {int(mask.sum())} of {len(mask):,}, as the others show no sign of the parameters"
    return CrossFit(words, (Blocks(picked),), values[:, mask])


def significant(summaries: Tensor, targets: Tensor, groups: Tensor) -> Tensor:
    """Whether each column follows its target beyond chance. If none does, the best is kept all the same."""
    products = (z_scores(summaries) * z_scores(targets)).nan_to_num(0.0)
    correlations = products.mean(0)
    independent = len(targets) / inflation(products - correlations, groups)
    return (correlations * independent.sqrt() > _SIGNIFICANT).index_fill(0, correlations.argmax(), True)
