"""The training set from which a model is learned."""

from dataclasses import dataclass

from torchdelfi.checks.check_data import RawSample
from torchdelfi.checks.losses import Losses
from torchdelfi.compression.schema import Schema
from torchdelfi.compression.seeded.shared import SharedSeeds
from torchdelfi.core.simulations import Simulations


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The simulations of a run so far.

    Attributes:
        simulations: reduced by the schema's compressor.
        schema: by which they were read.
        raw: an overview of some of their raw data, for the checks.
        losses: the calls that were cut short, and are not among the simulations.
        shared: further simulations with common seeds.
    """

    simulations: Simulations
    schema: Schema
    raw: RawSample
    losses: Losses | None = None
    shared: SharedSeeds | None = None
