"""The posteriors of test simulations beside their true parameters, for the tests of calibration and recovery."""

from collections.abc import Sequence
from dataclasses import dataclass, field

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
        choices: for each discrete parameter, its probabilities (tests, values) and the index of its true value.
    """

    prior: Prior
    truths: Tensor
    true_gains: Tensor
    samples: Tensor
    sample_gains: Tensor
    constraints: dict[str, dict[str, Tensor]]
    choices: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)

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
            {f"value of {name}": _choice(folds, truths, name) for name in folds[0].all_probabilities},
        )


def _choice(folds: Sequence[Posteriors], truths: Tensor, name: str) -> tuple[Tensor, Tensor]:
    place, block = folds[0].prior.discrete_parameter(name)
    return torch.cat([fold.all_probabilities[name] for fold in folds]), block.places(truths[:, place])
