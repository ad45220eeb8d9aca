"""The information lost by a compressor that was not learned from the raw data, such as a user's own."""

from dataclasses import replace

from torch import Tensor

from torchdelfi.compression.candidates.best import fit_best_candidate
from torchdelfi.compression.candidates.screening import most_uncompressed
from torchdelfi.compression.compressor import Leftover
from torchdelfi.compression.elements.score import is_plain
from torchdelfi.compression.learning import read_by, reading_of
from torchdelfi.compression.leftover import FEWEST, leftover
from torchdelfi.compression.protocol import Task
from torchdelfi.data.layout import Layout
from torchdelfi.features.by_part import ByPart
from torchdelfi.selection.effort import DRAFT


def raw_leftover(task: Task, summaries: Tensor, layout: Layout, has_forecast: bool) -> Leftover | None:
    """Estimate the information that `summaries` lose, by comparison with a quick fit of the default compressor.

    Raw data with few values are compared directly, without that fit.

    Args:
        task: simulations whose `x` is the raw data, or an overview of them if they are large or a catalogue.
        summaries: of shape (simulations, any).
        layout: the structure of the raw data.
        has_forecast: whether the compressor has a Fisher forecast of its loss.

    Returns:
        None if the simulations are too few or all equal, or if there is a forecast and the noise is consistent with its
        Gaussian assumption.
    """
    if task.near.sum() < FEWEST or not task.x.diff(dim=0).any():
        return None
    size = task.x.abs().amax(1).median()  # a user's function may take data in any units
    task = replace(task, x=task.x / size.where(size > 0, 1.0))
    width, witness = task.x.shape[1], task.x
    is_whole = layout.size == width
    if has_forecast and is_plain(task.x[task.near], task.points[task.near]):
        return None
    if width > most_uncompressed(task.inputs.shape[1]):
        reading = reading_of(task.x, layout if is_whole else Layout.plain(width))
        assert isinstance(reading.features, ByPart)
        witness = fit_best_candidate("auto", read_by(reading.features, replace(task, x=reading(task.x))), DRAFT)[1]
    return leftover(task, summaries, [witness], is_whole=is_whole, is_default=False)
