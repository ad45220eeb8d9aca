"""Stages that only old checkpoints have. They are applied, and never fitted."""

from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.features.clipping import Clipping
from torchdelfi.features.scatter import Scatter
from torchdelfi.features.spectrum import BandPowers
from torchdelfi.features.transforms import Directions, Logarithms, Regressors, Squares, Transform


@storable("features")
class _FlaggedFeatures:
    """Format 1 had a field for each transform."""

    @staticmethod
    def restore(
        centre: Tensor,
        scale: Tensor,
        directions: Tensor | None = None,
        square_scale: Tensor | None = None,
        knee: Tensor | None = None,
        clipping: Clipping | None = None,
        scatter: Scatter | None = None,
        spectrum: bool = False,
    ) -> Regressors:
        extras: list[Transform | None] = [
            None if directions is None else Directions(directions),
            None if square_scale is None else Squares(square_scale),
            scatter,
            BandPowers() if spectrum else None,
        ]
        preparation = clipping or (None if knee is None else Logarithms(knee))
        return Regressors(centre, scale, preparation, tuple(filter(None, extras)))
