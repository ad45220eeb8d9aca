"""Compressors that need no training set: the user's scores, and the compressors of other models."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.scores.analytic import GaussianScore, LikelihoodScore, Setting
from torchdelfi.compression.scores.simulated import SimulatedScore
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.core.state import to_device
from torchdelfi.data.dataset import Data


@dataclass(frozen=True, eq=False)
class Prebuilt:
    """A compressor that needs no training set, with the setting in which it was built.

    `compressor` is None if the method is learned, or while a score is waiting for its simulations.
    """

    setting: Setting
    compressor: Compressor | None


def prebuild(spec: CompressionSpec, setting: Setting, earlier: Prebuilt | None) -> Prebuilt:
    """Build the compressor that the user has given, if any.

    The `earlier` one is kept unless the observation has changed, as the search for a fiducial point may be slow.
    """
    method, compressor = spec.choice.method, None if earlier is None else earlier.compressor
    if isinstance(method, str | SimulatedScore | nn.Module):
        return Prebuilt(setting, compressor)
    if earlier is None or compressor is None or not _are_equal(earlier.setting.observed, setting.observed):
        compressor = to_device(method if isinstance(method, Compressor) else method.build(setting), spec.device)
    return Prebuilt(setting, compressor)


def rehearse(spec: CompressionSpec, observed: Data | None) -> Prebuilt | None:
    """Build an analytic score in advance, so that its errors appear before the first simulation is run.

    Return None for other methods, and where the score's input depends on a function, known quantities, gaps or cuts.
    """
    is_score = spec.choice.function is None and isinstance(spec.choice.method, GaussianScore | LikelihoodScore)
    if not is_score or spec.given or spec.gaps or spec.keep is not None:
        return None
    row = None if observed is None else observed.flat()[0].to(spec.device)
    return prebuild(spec, Setting(spec.parameters, row, spec.device), None)


def _are_equal(first: Tensor | None, second: Tensor | None) -> bool:
    return first is second if first is None or second is None else torch.equal(first, second)
