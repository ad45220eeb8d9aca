"""What the posteriors of some test simulations say of their truths."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.posterior.many import Posteriors
from torchdelfi.priors.prior import Prior

SAMPLES = 100  # of each posterior, which place a truth to 1%


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Each tensor has a row for each test. A gain is ln(posterior / prior)."""

    prior: Prior
    truths: Tensor
    true_gains: Tensor
    samples: Tensor
    sample_gains: Tensor
    constraints: dict[str, dict[str, Tensor]]

    @classmethod
    def of(cls, folds: Sequence[Posteriors], truths: Tensor) -> "Outcomes":
        """The `folds` may come from different fits. One after another, they have a posterior for each truth."""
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
