"""Any checkpoint as a likelihood of Cobaya, which is the extra `cobaya`.

In Cobaya's input file:

    likelihood:
      torchdelfi.cobaya.Likelihood: {checkpoint: runs/mine/model.safetensors}
"""

import hashlib
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood as CobayaLikelihood
from cobaya.log import LoggedError

from torchdelfi.core.errors import DelfiError
from torchdelfi.io.reference import Reference
from torchdelfi.model.external import CODE, LOCAL, STATEMENTS, ExternalLikelihood, require_independent_checkpoints
from torchdelfi.model.loading import checkpoint_path
from torchdelfi.priors.roles import Roles, conflicts
from torchdelfi.storage import checkpoint

_OPTIONS = ("checkpoint", "observed", "rename", *CODE, *STATEMENTS)
_TRIES = 10  # points at which CLASS is asked
_REPLACED = (
    "The checkpoint or the observation has changed since this chain was begun, so it cannot go on. Put the old one "
    "back, or start anew with --force, from an input file that gives this likelihood no `version`."
)


class Likelihood(CobayaLikelihood):
    """The learned likelihood of an observation, and zero outside the bounds of the prior that it was trained on.

    Attributes:
        checkpoint: a model's file, or a run folder.
        observed: a file or a list of raw data, in place of the checkpoint's own observation.
        rename: Cobaya's name for any of our parameters, as in `{omega_m: omegam}`. Others are matched by name.
        compressor, training_prior, estimator: `FILE.py:NAME`, if the checkpoint needs code of yours again.
        own_nuisances, distinct: what this checkpoint does not share with the others, as in `torchdelfi.joint`.
    """

    checkpoint: str | None = None
    observed: Any = None
    rename: dict[str, str] | None = None
    compressor: str | None = None
    training_prior: str | None = None
    estimator: str | None = None
    own_nuisances: list[str] | None = None
    distinct: bool = False
    speed = 2000  # evaluations a second, by which Cobaya orders its steps

    # It asks for its parameters as requirements. Were they its inputs, a theory code such as CLASS, which gets only
    # those that no other component has claimed, would never see them.
    input_params: list[str] = []

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Mapping[str, Any] | None = None) -> Any:
        """Cobaya compares the versions of a chain that it resumes before it builds any likelihood."""
        return {**defaults, "version": _content(input_options or {})}

    @classmethod
    def compare_versions(cls, version_a: str | None, version_b: str | None, equal: bool = True) -> bool:
        if version_a != version_b:
            raise LoggedError(logging.getLogger(cls.get_qualified_class_name()), _REPLACED)
        return equal

    def get_version(self) -> str | None:
        return self._version

    def initialize(self) -> None:
        options = {key: getattr(self, key) for key in _OPTIONS}
        with self._logging_errors():
            self._likelihood = ExternalLikelihood(options, lambda text: self.log.warning("%s", text))
        self._version = _content(options)
        self.compare_versions(getattr(self, "version", None) or self._version, self._version)
        if self._likelihood.is_local:
            self.log.info(LOCAL)

    def get_requirements(self) -> dict[str, None]:
        """Each may be sampled, fixed, or derived by a theory code."""
        return dict.fromkeys(self._likelihood.names)

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        model = provider.model
        bounds = model.prior.bounds(confidence_for_unbounded=0.9999)
        self._likelihood.compare_bounds(dict(zip(model.parameterization.sampled_params(), bounds, strict=True)))
        self._compare_roles(model)
        for theory in model.theory.values():
            if hasattr(theory, "classy_module"):
                self._share_with_class(theory, model)
        # Cobaya forms its blocks of parameters by who takes them as inputs, and would leave ours in none.
        for name, followers in model.parameterization.sampled_input_dependence().items():
            if {name, *followers} & {*self._likelihood.names} and self not in model.sampled_dependence[name]:
                model.sampled_dependence[name].append(self)

    def _compare_roles(self, model: Any) -> None:
        """With those in the other checkpoints, and in Cobaya's own model."""
        parameters, roles = model.parameterization, self._likelihood.roles
        constants = {name: value for name, value in parameters.constant_params().items() if name not in roles.nuisances}
        varied = {*parameters.sampled_params(), *parameters.input_params(), *parameters.derived_params()} - {*constants}
        # What the checkpoints infer, Cobaya may yet hold constant.
        checkpoints = {
            name: each._likelihood for name, each in model.likelihood.items() if isinstance(each, Likelihood)
        }
        ours = {name: replace(each.roles, varied=()) for name, each in checkpoints.items()}
        theirs = Roles(varied, {name: constants[name] for name in roles.fixed if name in constants})
        with self._logging_errors():
            doubts = conflicts(ours) + conflicts({self.get_name(): roles, "Cobaya's model": theirs})
            require_independent_checkpoints(checkpoints, parameters.constant_params())
            for text in doubts:
                if text.startswith(f"{self.get_name()} "):
                    self.log.warning("%s", text)

    def _share_with_class(self, theory: Any, model: Any) -> None:
        """CLASS now gets all our parameters, and stops at any that it does not know. So it is asked which those are."""
        shared = [name for name in self._likelihood.names if name in theory.input_params]
        unread = _unread_by_class(theory, model) if shared else set()
        if own := [name for name in shared if theory.translate_param(name) in unread]:
            self.log.warning(
                "CLASS does not read %s, so it is not given them. If it should be, use `rename`.", ", ".join(own)
            )
        for name in own:
            theory.input_params.remove(name)
            is_alone = not model.parameterization.sampled_input_dependence().get(name, True)
            if is_alone and not any(name in other.input_params for other in model.theory.values()):  # so it is fast
                model.sampled_dependence[name] = [
                    each for each in model.likelihood.values() if name in each.input_params
                ]
        if "omega_m" in shared and "omega_m" not in own:
            self.log.warning("CLASS takes omega_m for Omega_m h^2. If the checkpoint means Omega_m, use `rename`.")

    def logp(self, **_: Any) -> float:
        return self._likelihood([self.provider.get_param(name) for name in self._likelihood.names])

    @contextmanager
    def _logging_errors(self) -> Iterator[None]:
        try:
            yield
        except DelfiError as error:
            raise LoggedError(self.log, "%s", error) from error


def _unread_by_class(theory: Any, model: Any) -> set[str]:
    """It says so once it has read its input, which takes no time. Some points may fail before that."""
    random = np.random.default_rng(0)
    for _ in range(_TRIES):
        values = model.parameterization.to_input(model.prior.reference(random_state=random, warn_if_no_ref=False))
        theory.set({name: values[name] for name in theory.input_params})
        try:
            theory.classy.compute(level=["input"])
            break
        except theory.classy_module.CosmoError as error:
            if unread := re.search(r"did not read input parameter\(s\): (.*)", str(error)):
                return set(unread[1].strip().split(", "))
        finally:
            theory.classy.struct_cleanup()
            theory.classy.empty()
    return set()


def _content(options: Mapping[str, Any]) -> str | None:
    """A digest of the checkpoint and of any file of the observation. None if they cannot be read, as is said later."""
    with suppress(DelfiError, OSError, KeyError, TypeError):
        digest = hashlib.sha256(checkpoint.checksum(checkpoint_path(Path(options["checkpoint"])), "model").encode())
        if isinstance(observed := options.get("observed"), str) and (path := Reference.parse(observed).path).is_file():
            digest.update(path.read_bytes())
        return f"sha256-{digest.hexdigest()[:16]}"
    return None
