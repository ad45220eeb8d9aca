"""A checkpoint as the likelihood of an external sampler: the code that the Cobaya and CosmoSIS interfaces share."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import torch

from torchdelfi.core.errors import DelfiWarning, InputError, unknown
from torchdelfi.io.imports import imported
from torchdelfi.io.observed import ObservationFile
from torchdelfi.model.loading import load
from torchdelfi.priors.roles import Roles
from torchdelfi.priors.usage import Remedies, Term, Usage, as_own_nuisances, require_independent

CODE = ("compressor", "training_prior", "estimator")  # the options that are FILE.py:NAME
STATEMENTS = ("own_nuisances", "distinct")  # the options by which checkpoints are declared independent
_REMEDIES = Remedies("that nuisance in the option own_nuisances", "the option distinct")
LOCAL = "This model was trained in rounds, so it is accurate only near its own posterior."
# Other names of parameters in CAMB, CosmoSIS and CLASS. No sampler asks for a parameter that was fixed, so a missing
# `rename` would not show.
_SYNONYMS = {"w0": ("w", "w0_fld"), "wa": ("wa_fld",)}


class ExternalLikelihood:
    """The learned log-likelihood of one observation, and minus infinity outside the prior that it was trained on.

    Attributes:
        names: the sampler's name for each of our parameters, in the order in which a call takes them.
        roles: by the sampler's names too.
        used: the observation and the nuisances of the likelihood, by the sampler's names too.
    """

    def __init__(
        self, options: Mapping[str, Any], warn: Callable[[str], None], default: Callable[[str], str] = str
    ) -> None:
        """Load the checkpoint, and run the quick checks on its observation.

        Args:
            options: those of `torchdelfi.cobaya.Likelihood`.
            warn: passes a warning to the sampler's log.
            default: from our name of a parameter that is not renamed to the sampler's.
        """
        if not options.get("checkpoint"):
            raise InputError("give `checkpoint`, a model's file or a run folder")
        references = {key.removeprefix("training_"): options.get(key) for key in CODE}
        model = load(options["checkpoint"], **{key: imported(text) for key, text in references.items() if text})
        renamed, ours = options.get("rename") or {}, [*model.prior.names, *model.fixed, *model.nuisances]
        for name in renamed:
            if name not in ours:
                raise unknown("parameter of the checkpoint", name, ours)
        theirs = {name: renamed.get(name) or default(name) for name in ours}
        self.names = [theirs[name] for name in model.prior.names]
        if len(set(theirs.values())) < len(ours):
            raise InputError(f"after renaming, two parameters have one name: {', '.join(theirs.values())}")
        fixed = {theirs[name]: value for name, value in model.fixed.items()}
        for name in model.fixed.keys() - renamed.keys():
            others = {*map(default, _SYNONYMS.get(name, ()))} - {*theirs.values()}
            fixed |= dict.fromkeys(others, model.fixed[name])
        own = as_own_nuisances(options.get("own_nuisances") or (), model.nuisances)
        self.roles = Roles(self.names, fixed, [theirs[name] for name in model.nuisances if name not in own])

        observed = options.get("observed")
        with warnings.catch_warnings(action="ignore", category=DelfiWarning):
            alone = model.posterior(ObservationFile(observed) if isinstance(observed, str) else observed)
        self.used = replace(model.usage(alone.data, alone.summaries), nuisances=tuple(self.roles.nuisances))
        self.used = self.used.declared(distinct=bool(options.get("distinct")))
        self.behind_nuisances = Usage((model.roles.behind_nuisances or Usage()).observations)
        for text in alone.warnings:
            warn(text)
        self.is_local = model.proposal is not None
        self._likelihood, self._summaries, self._prior = (
            model.likelihood,
            alone.summaries,
            model.prior,
        )
        is_periodic = np.isin(model.prior.names, model.prior.periodic)
        self._low, self._high = np.where(is_periodic, [[-np.inf], [np.inf]], [model.prior.low, model.prior.high])
        self._warn, self._has_warned = warn, False

    def __call__(self, values: Sequence[float]) -> float:
        """Return the log-likelihood at one value for each of `names`."""
        theta = np.array(values, float)
        if (outside := ~((theta >= self._low) & (theta <= self._high))).any():
            self._warn_of(outside)
            return -math.inf
        with torch.inference_mode():
            point = self._prior.wrapped(torch.from_numpy(theta)[None])
            self._prior.require_values(point, "the sampler's point")
            if not self._prior.satisfies_constraints(point):
                return -math.inf
            return float(self._likelihood.log_prob(self._summaries.x, point, self._summaries.context))

    def compare_bounds(self, bounds: Mapping[str, Sequence[float]]) -> None:
        """Warn, once, if the sampler's prior bounds, (low, high) by name, are wider than those in training."""
        low, high = np.array([bounds.get(name, (np.nan, np.nan)) for name in self.names]).T
        slack = 1e-6 * np.nan_to_num(self._high - self._low, posinf=0.0)
        self._warn_of((low < self._low - slack) | (high > self._high + slack))

    def _warn_of(self, wider: np.ndarray) -> None:
        if wider.any() and not self._has_warned:
            self._has_warned = True
            ranges = (f"{self.names[i]} in [{self._low[i]:g}, {self._high[i]:g}]" for i in np.flatnonzero(wider))
            self._warn(
                "The sampler's prior is wider than the one in training, outside which the likelihood is zero: "
                f"{', '.join(ranges)}."
            )


def require_independent_checkpoints(
    likelihoods: Mapping[str, ExternalLikelihood], constants: Collection[str] = ()
) -> None:
    """Raise `InputError` if checkpoints in one sampler share data, a nuisance or an informative known quantity.

    `constants` names the parameters that the sampler holds fixed.
    """
    terms = {
        name: Term(each.used, [parameter for parameter in each.names if parameter not in constants])
        for name, each in likelihoods.items()
    }
    for (first, ours), (second, theirs) in combinations(likelihoods.items(), 2):
        for value in set(ours.used.known) & set(theirs.used.known):
            raise InputError(
                f"{first} and {second} share a known quantity, {value:g}, that depends on the parameters and would "
                f"count twice. Train on both together, or if it is equal by chance, say so with {_REMEDIES.distinct}"
            )
    behind = Usage.of_all(each.behind_nuisances for each in likelihoods.values())
    require_independent(terms | {"the prior of a nuisance": Term(behind)}, remedies=_REMEDIES)
