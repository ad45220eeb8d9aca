"""Any checkpoint as a likelihood of Cobaya, which is the extra `cobaya`.

In Cobaya's input file:

    likelihood:
      torchdelfi.cobaya.Likelihood: {checkpoint: runs/mine/model.safetensors}
"""

import math
import warnings
from typing import Any

import numpy as np
import torch
from cobaya.likelihood import Likelihood as CobayaLikelihood
from cobaya.log import LoggedError

from torchdelfi.core.errors import DelfiError, DelfiWarning, InputError, unknown
from torchdelfi.io.imports import imported
from torchdelfi.io.observed import ObservationFile
from torchdelfi.model import load


class Likelihood(CobayaLikelihood):
    """The learned likelihood of an observation, and zero outside the bounds of the prior that it was trained on.

    Attributes:
        checkpoint: a model's file, or a run folder.
        observed: a file or a list of raw data, in place of the checkpoint's own observation.
        rename: Cobaya's name for any of our parameters, as in `{omega_m: omegam}`. Others are matched by name.
        compressor, training_prior: `FILE.py:NAME`, if the checkpoint needs code of yours again.
    """

    checkpoint: str | None = None
    observed: Any = None
    rename: dict[str, str] | None = None
    compressor: str | None = None
    training_prior: str | None = None
    speed = 2000  # evaluations a second, by which Cobaya orders its steps

    def initialize(self) -> None:
        try:
            self._open()
        except DelfiError as error:
            raise LoggedError(self.log, "%s", error) from error

    def _open(self) -> None:
        if self.checkpoint is None:
            raise InputError("give `checkpoint`, a model's file or a run folder")
        code = {
            key: imported(reference)
            for key, reference in (("compressor", self.compressor), ("prior", self.training_prior))
            if reference
        }
        model = load(self.checkpoint, **code)
        renamed, ours = self.rename or {}, model.prior.names
        for name in renamed:
            if name not in ours:
                raise unknown("parameter of the checkpoint", name, ours)
        self._names = [renamed.get(name, name) for name in ours]
        if len(set(self._names)) < len(ours):
            raise InputError(f"after renaming, two parameters have one name: {', '.join(self._names)}")
        with warnings.catch_warnings(action="ignore", category=DelfiWarning):
            alone = model.posterior(ObservationFile(self.observed) if isinstance(self.observed, str) else self.observed)
        for text in alone.warnings:
            self.log.warning("%s", text)
        if model.proposal is not None:
            self.log.info("This model was trained in rounds, so it is accurate only near its own posterior.")
        self._likelihood, self._summary = model.likelihood, alone.summary[None]
        is_periodic = np.isin(ours, model.prior.periodic)
        self._low, self._high = np.where(is_periodic, [[-np.inf], [np.inf]], [model.prior.low, model.prior.high])
        self._prior, self._has_warned = model.prior, False

    def get_requirements(self) -> dict[str, None]:
        """Each may be sampled, fixed, or derived by a theory code."""
        return dict.fromkeys(self._names)

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        sampled = provider.model.parameterization.sampled_params()
        bounds = dict(zip(sampled, provider.model.prior.bounds(confidence_for_unbounded=0.9999), strict=True))
        low, high = np.array([bounds.get(name, (np.nan, np.nan)) for name in self._names]).T
        slack = 1e-6 * np.nan_to_num(self._high - self._low, posinf=0.0)
        self._warn_of((low < self._low - slack) | (high > self._high + slack))

    def logp(self, **_: Any) -> float:
        theta = np.array([self.provider.get_param(name) for name in self._names], float)
        if (outside := ~((theta >= self._low) & (theta <= self._high))).any():
            self._warn_of(outside)
            return -math.inf
        with torch.inference_mode():
            return float(self._likelihood.log_prob(self._summary, self._prior.wrapped(torch.from_numpy(theta)[None])))

    def _warn_of(self, wider: np.ndarray) -> None:
        if wider.any() and not self._has_warned:
            self._has_warned = True
            ranges = (f"{self._names[i]} in [{self._low[i]:g}, {self._high[i]:g}]" for i in np.flatnonzero(wider))
            self.log.warning(
                "Cobaya's prior is wider than the one in training, outside which the likelihood is zero: %s.",
                ", ".join(ranges),
            )
