"""The built-in problems, by name."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torchdelfi.baselines.exact import Quadrature
from torchdelfi.compression.scores.analytic import GaussianScore
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.priors.parameters import Parameters
from torchdelfi.priors.prior import Prior
from torchdelfi.problems.problem import Problem
from torchdelfi.problems.supernovae.model import ASSUMED, LINEAR, SupernovaModel
from torchdelfi.problems.supernovae.priors import default_prior
from torchdelfi.problems.supernovae.releases import RELEASES, read_catalogue
from torchdelfi.problems.tasks import TASKS


def problem(
    name: str,
    *,
    data: str | os.PathLike[str] | None = None,
    cosmology: str | None = None,
    prior: Any = None,
    fixed: Mapping[str, float] | None = None,
    nuisances: Sequence[str] = (),
) -> Problem:
    """A supernova sample ("jla", "pantheon_plus", "des", "union3") or a benchmark task.

    Args:
        name: one of those, or "two_moons", "slcp", "gaussian_linear_uniform" or "damped_wave".
        data: the folder of the sample's release. Only JLA is bundled.
        cosmology: "lcdm", "wcdm" (the default) or "w0wacdm", all flat.
        prior: replaces the problem's own, and must name the same parameters.
        fixed: as in `Parameters`.
        nuisances: as in `Parameters`.

    Returns:
        An object with `.train(simulations, ...)`, which takes the options of `train`; `.simulator`, `.prior`,
            `.observed` and `.compressor`; and for supernovae `.exact(observed)`, the posterior by quadrature.

    Examples:
        >>> problem("jla").prior.inferred.names
        ('omega_m', 'w0', 'M_B', 'alpha', 'beta', 'delta_M')
    """

    def parameters(default: Prior) -> Parameters:
        chosen = default if prior is None else Prior(Prior(prior).ordered(default.names), labels=default.labels)
        return Parameters(chosen, fixed=fixed, nuisances=nuisances)

    if name in TASKS:
        if data is not None or cosmology is not None:
            raise InputError(f"data and cosmology are for the supernova problems, not for {name}")
        task = TASKS[name]
        return Problem(task.simulator, parameters(task.prior()), task.observation(), batched=True)
    if name not in RELEASES:
        raise unknown("problem", name, [*RELEASES, *TASKS])
    catalogue = read_catalogue(name, None if data is None else Path(data))
    chosen = parameters(default_prior(catalogue, cosmology or "wcdm"))
    model = SupernovaModel(catalogue, chosen.whole)
    # JLA keeps the paper's one summary a parameter, which loses little there.
    curved = name != "jla" or cosmology == "w0wacdm"
    score = GaussianScore(model.mean, catalogue.covariance, curvature=curved and cosmology != "lcdm")
    exact = partial(Quadrature, model.mean, catalogue.covariance, chosen, LINEAR)
    solvable = len(Quadrature.gridded(chosen, LINEAR)) in (1, 2, 3)
    assumed = {name: value for name, value in ASSUMED.items() if name not in chosen.whole.names}
    return Problem(
        model, chosen, catalogue.magnitudes, score, 1000, catalogue.caveat, exact if solvable else None, assumed=assumed
    )
