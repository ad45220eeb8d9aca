"""The posteriors of test simulations beside their true parameters, for the tests of calibration and recovery."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.posterior.many import Posteriors
from torchdelfi.priors.prior import Prior

SAMPLES = 100  # of each posterior, which place a truth to 1%


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The results for a set of test simulations. A gain is ln(posterior / prior).

    Attributes:
        prior: gives the parameters' names and bounds.
        truths, true_gains: the true parameters (tests, parameters), and the gain at them (tests,).
        samples, sample_gains: posterior samples (tests, SAMPLES, parameters), and the gain at them (tests, SAMPLES).
        constraints: as `Posteriors.constraints` returns them.
    """

    prior: Prior
    truths: Tensor
    true_gains: Tensor
    samples: Tensor
    sample_gains: Tensor
    constraints: dict[str, dict[str, Tensor]]

    @classmethod
    def of(cls, folds: Sequence[Posteriors], truths: Tensor) -> "Outcomes":
        """Collect the results of `folds`, perhaps of different fits, which in turn have a posterior for each truth."""
        samples, constraints = [fold.sample((SAMPLES,)) for fold in folds], [fold.constraints() for fold in folds]
        return cls(
            folds[0].prior,
            truths,
            torch.cat(list(map(Posteriors.gain, folds, truths.split([len(fold) for fold in folds])))),
            torch.cat(samples),
            torch.cat(list(map(Posteriors.gain, folds, samples))),
            {
                name: {key: torch.cat([each[name][key] for each in constraints]) for key in figures}
                for name, figures in constraints[0].items()
            },
        )
