"""Any checkpoint as a likelihood module of CosmoSIS.

CosmoSIS takes a module by its file, so put one line in a file such as torchdelfi_like.py:

    from torchdelfi.cosmosis import execute, setup

In the pipeline's ini file:

    [supernovae]
    file = torchdelfi_like.py
    checkpoint = runs/mine
    rename = w0=w  M_B=supernova_params/m
"""

import sys
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

from torchdelfi.core.errors import InputError
from torchdelfi.model.external import CODE, LOCAL, STATEMENTS, ExternalLikelihood, require_independent_checkpoints
from torchdelfi.priors.roles import Roles, conflicts

_OPTIONS = ("checkpoint", "observed", "rename", "section", "like_name", *CODE, *STATEMENTS)
_MODULE, _LIKELIHOODS = (
    "module_options",
    "likelihoods",
)  # its sections for the module that is being set up, and for results


@dataclass(eq=False)
class Module:
    name: str
    likelihood: ExternalLikelihood
    said: set[str] = field(default_factory=set)
    compared: set["Module"] = field(default_factory=set)  # the earlier ones that it may be multiplied by

    def warn(self, text: str) -> None:
        if text not in self.said:
            self.said.add(text)
            _warn(self.name, text)


# The module that last ran under each name. CosmoSIS sets modules up one by one, so they meet only in a block.
_EXECUTED: dict[str, Module] = {}


def _warn(name: str, text: str) -> None:
    print(f"Warning from {name}: {text}", file=sys.stderr)


def setup(options: Any) -> Module:
    """Open the checkpoint.

    Args:
        options: CosmoSIS's block, from which it takes `checkpoint`, `observed`, `compressor`, `training_prior` and
            `estimator` as `torchdelfi.cobaya.Likelihood` does; `section`, where parameters are sought, by default
            cosmological_parameters; `rename`, as pairs OURS=NAME or OURS=SECTION/NAME; `like_name`, by default
            torchdelfi; and `own_nuisances`, as names with spaces between, and `distinct`, as in `torchdelfi.joint`.
    """
    given = {key: str(options[_MODULE, key]) for _, key in options.keys(_MODULE)}
    for key in given.keys() - set(_OPTIONS):  # CosmoSIS adds its own, and all of the ini file's defaults
        if close := get_close_matches(key, _OPTIONS, n=1, cutoff=0.8):
            _warn("torchdelfi", f"the option {key} is not used; did you mean {close[0]}?")
    section, name = given.get("section", "cosmological_parameters"), given.get("like_name", "torchdelfi")

    def place(text: str) -> str:
        return (text if "/" in text else f"{section}/{text}").lower()

    pairs = [pair.partition("=") for pair in given.get("rename", "").replace(",", " ").split()]
    if not all(ours and theirs for ours, _, theirs in pairs):
        raise InputError(f"rename must be pairs such as w0=w or M_B=supernova_params/m, got {given['rename']!r}")
    renamed = {ours: place(theirs) for ours, _, theirs in pairs}
    statements = {
        "own_nuisances": given.get("own_nuisances", "").replace(",", " ").split(),
        "distinct": given.get("distinct", "").lower() in ("t", "true"),
    }
    likelihood = ExternalLikelihood(given | {"rename": renamed} | statements, lambda text: _warn(name, text), place)
    if likelihood.is_local:
        print(LOCAL)
    return Module(name, likelihood)


def execute(block: Any, module: Module) -> int:
    """Put the log-likelihood of the block's parameters in its section `likelihoods`, and return the status 0."""
    likelihood, roles = module.likelihood, module.likelihood.roles
    names = (*roles.varied, *roles.fixed, *roles.nuisances)
    values = {name: float(block[*name.split("/", 1)]) for name in names if block.has_value(*name.split("/", 1))}
    if missing := [name for name in likelihood.names if name not in values]:
        raise InputError(f"{module.name} needs {missing[0]}, which the pipeline lacks; give it there, or in `rename`")
    pipeline = Roles(
        [name for name in roles.nuisances if name in values],
        {name: values[name] for name in roles.fixed if name in values},
    )
    for text in conflicts({module.name: roles, "the pipeline": pipeline}):
        module.warn(text)
    if block.has_value(_LIKELIHOODS, f"{module.name}_like"):
        raise InputError(f"the pipeline already has a likelihood named {module.name}; give each its own like_name")
    earlier = {each for name, each in _EXECUTED.items() if block.has_value(_LIKELIHOODS, f"{name}_like")}
    for other in sorted(earlier - module.compared, key=lambda each: each.name):
        require_independent_checkpoints({other.name: other.likelihood, module.name: likelihood})
        module.compared.add(other)
    _EXECUTED[module.name] = module
    block[_LIKELIHOODS, f"{module.name}_like"] = likelihood([values[name] for name in likelihood.names])
    return 0
