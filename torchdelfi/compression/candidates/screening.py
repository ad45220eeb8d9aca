"""Marginal screening (Fan and Lv 2008): a separate test of each column for dependence on the parameters."""

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block, Blocks, described
from torchdelfi.compression.protocol import CrossFit, Task
from torchdelfi.core.groups import inflation, leaders
from torchdelfi.core.tensors import thinned
from torchdelfi.features.transforms import Picked, follow
from torchdelfi.stats.coordinates import normal_scores
from torchdelfi.stats.moments import z_scores

SHORT = 10  # data with up to this many values, or twice the number of parameters, are left uncompressed
_SIGNIFICANT = 2.5  # the threshold for a correlation, in standard errors


def most_uncompressed(parameters: int) -> int:
    """Return the most values that a density estimator is given without compression, for this many parameters."""
    return max(SHORT, 2 * parameters)


def screened_values(task: Task, folds: int) -> CrossFit | None:
    """Select as summaries the untransformed data values whose level or scatter depends on the parameters.

    Return None if there are none, or too many to leave uncompressed. `folds` is ignored.
    """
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
    """Test whether each summary has a significant positive correlation with its target.

    Args:
        summaries, targets: of shape (rows, columns), paired by column.
        groups: of shape (rows,), the same number for rows that share their noise.

    Returns:
        A mask of shape (columns,), which always includes the column with the highest correlation.
    """
    products = (z_scores(summaries) * z_scores(targets)).nan_to_num(0.0)
    correlations = products.mean(0)
    independent = len(targets) / inflation(products - correlations, groups)
    return (correlations * independent.sqrt() > _SIGNIFICANT).index_fill(0, correlations.argmax(), True)
