"""The training set from which a model is learned."""

from dataclasses import dataclass

from torch import Tensor

from torchdelfi.checks.check_data import RawSample
from torchdelfi.checks.losses import Losses
from torchdelfi.compression.schema import Schema
from torchdelfi.core.simulations import Simulations


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The simulations of a run so far.

    Attributes:
        simulations: reduced by the schema's compressor.
        schema: by which they were read.
        raw: an overview of some of their raw data, for the checks.
        matched: the features of further simulations, in sets that each shared a seed.
        losses: the calls that were cut short, and are not among the simulations.
    """

    simulations: Simulations
    schema: Schema
    raw: RawSample
    matched: tuple[Tensor, ...] = ()
    losses: Losses | None = None
