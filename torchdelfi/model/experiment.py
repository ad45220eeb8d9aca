"""An experiment as one part of a joint posterior, and `Analytic`, the experiment whose likelihood is a formula."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchdelfi.checks.advice import Advice
from torchdelfi.checks.finding import Finding
from torchdelfi.core.errors import InputError
from torchdelfi.model.model import Model
from torchdelfi.posterior.factors import Formula
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.posterior.product import Factor, Product
from torchdelfi.priors.prior import Prior, as_prior
from torchdelfi.priors.roles import Roles
from torchdelfi.priors.usage import Usage

_PROBES = 64  # draws from the prior at which a formula is tried


@dataclass(frozen=True, eq=False)
class Experiment:
    """What `joint` needs of each of its parts.

    Attributes:
        factors: of its likelihood.
        roles: of its parameters.
        used: the data and the nuisances of its likelihood.
        warnings: those that hold for any combination too.
        region: tests whether samples (rows, varied parameters) lie where it was simulated.
        advice: the remedies for its error.
    """

    factors: tuple[Factor, ...]
    roles: Roles
    used: Usage = field(default_factory=Usage)
    warnings: Sequence[str] = ()
    region: Callable[[Tensor], Finding] | None = None
    advice: Advice | None = None

    @classmethod
    def of(cls, posterior: Posterior, roles: Roles, model: Model, region: Callable[[Tensor], Finding]) -> "Experiment":
        """Return the experiment of a posterior from a model. Its error and its region are tested again jointly."""
        moot = [finding.message for finding in posterior.findings if finding.name in ("error", "valid region")]
        lasting = [text for text in posterior.warnings if text not in moot]
        roles = Roles(roles.varied, roles.fixed, roles.nuisances, model.roles.behind_nuisances)
        return cls(posterior.product.factors, roles, posterior.likelihood_used, lasting, region, model.advice)


class Analytic:
    """An ordinary likelihood, as an experiment of `joint`.

    Args:
        log_likelihood: from a dict with a column of values for each parameter, to a column. It gets the parameters of
            all experiments, with those that they have fixed. Booleans are a constraint.
        prior: of the parameters that it brings, in any form that `Prior` takes. It may repeat those of the others.

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> model = td.train(lambda mu, rng: rng.normal(mu), {"mu": stats.norm()}, 500, observed=[0.0], rounds=1)
        >>> ruler = Analytic(lambda p: stats.norm.logpdf(2, p["mu"] + p["zero"], 0.1), {"zero": stats.norm(1, 0.1)})
        >>> round(td.joint([model, ruler]).constraints()["mu"]["mean"])
        1
    """

    def __init__(self, log_likelihood: Callable[..., Any], prior: Any = None) -> None:
        if not callable(log_likelihood):
            raise InputError(f"log_likelihood must be a function, got {type(log_likelihood).__name__}")
        self.log_likelihood = log_likelihood
        self.prior = None if prior is None or (isinstance(prior, Mapping) and not prior) else as_prior(prior)

    def within(self, prior: Prior, fixed: Mapping[str, float], device: torch.device) -> Experiment:
        """Return the experiment under a joint `prior`. Its parameters are those that are found to change its value."""
        fixed = {name: value for name, value in fixed.items() if name not in prior.names}
        names = (*prior.names, *fixed)
        factor = Factor(Formula.of(self.log_likelihood, device, names), names, fixed)
        product, (theta, other) = Product((factor,), prior.names), prior.sample((2, _PROBES), seed=0).to(device)
        try:
            values = product.log_prob(theta)
        except KeyError as error:
            raise InputError(f"the analytic likelihood needs {error}, which has no prior; give it one") from None
        if values.isnan().all():
            raise InputError("the analytic likelihood is NaN all over the prior")
        moved = torch.where(torch.eye(len(prior), dtype=torch.bool, device=device)[:, None], other, theta)
        changes = (not product.log_prob(each).allclose(values, 1e-12, 0.0, equal_nan=True) for each in moved)
        own = self.prior.names if self.prior else ()
        return Experiment(
            (factor,), Roles([name for name, does in zip(prior.names, changes, strict=True) if does or name in own])
        )
