"""The interface of a check of one posterior."""

from dataclasses import dataclass
from typing import Protocol

from torchdelfi.checks.advice import Advice
from torchdelfi.checks.check_data import CheckData
from torchdelfi.checks.finding import Finding
from torchdelfi.checks.reach import ValidRegion
from torchdelfi.compression.compressor import Compressor
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Summaries
from torchdelfi.data.dataset import Data
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Case:
    """An observation, with the parts of the model that has given it a posterior.

    Attributes:
        data: the raw observation, with a row for each trial.
        summaries: of those, with `x` of shape (trials, summaries).
        compressor, likelihood, check_data, region, advice: as the model has them.
        simulations: the number that the model has had.
        random: the source of every random choice.
    """

    data: Data
    summaries: Summaries
    compressor: Compressor
    likelihood: Likelihood
    check_data: CheckData
    region: ValidRegion
    advice: Advice
    simulations: int
    random: Random


class Check(Protocol):
    """A test of one posterior. The message of a finding that has failed becomes a warning."""

    def __call__(self, case: Case, posterior: Posterior, /) -> Finding | None:
        """Return the finding, or None if the model has nothing of this kind to test."""
