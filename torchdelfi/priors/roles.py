"""What an experiment did with each parameter, and whether several experiments may be multiplied."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import permutations

from torchdelfi.core.errors import InputError
from torchdelfi.core.state import storable
from torchdelfi.priors.parameters import Parameters
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.usage import Usage

_SAME_VALUE = 1e-6  # relative, as one may have been written with few digits


@storable("roles")
@dataclass(frozen=True)
class Roles:
    """The names of the parameters that an experiment infers, fixes and averages over.

    `behind_nuisances` is what the prior of the nuisances has used. `order` has all names as the simulator takes them,
    `of_nuisances` is that prior, and `integers` names those that the simulator takes as such.
    """

    varied: Collection[str] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    nuisances: Collection[str] = ()
    behind_nuisances: Usage | None = None
    order: tuple[str, ...] = ()
    of_nuisances: Prior | None = None
    integers: tuple[str, ...] = ()

    @classmethod
    def of(cls, parameters: Parameters) -> "Roles":
        """Return the roles that the user has given."""
        roles = parameters.inferred.names, parameters.fixed, parameters.nuisance_names
        whole = parameters.whole
        return cls(*roles, parameters.behind_nuisances, whole.names, parameters.nuisances, whole.integers)

    def fixing(self, values: Mapping[str, float]) -> "Roles":
        return Roles([name for name in self.varied if name not in values], {**self.fixed, **values}, self.nuisances)

    def sharing_none_of(self, names: Collection[str]) -> "Roles":
        """Without the nuisances that the user has said are its own."""
        return Roles(self.varied, self.fixed, [name for name in self.nuisances if name not in names])


def conflicts(experiments: Mapping[str, Roles]) -> list[str]:
    """Refuse a parameter that one fixed, unless all that have it fixed it alike. Returns warnings about nuisances.

    A likelihood at one value of a parameter says nothing at any other. One that was averaged over a nuisance cannot
    use what another experiment tells of that. `usage.require_independent` refuses the cases that count it twice.
    """
    doubts: dict[tuple[str, frozenset[str]], str] = {}
    for (first, ours), (second, theirs) in permutations(experiments.items(), 2):
        for name, value in ours.fixed.items():
            other = theirs.fixed.get(name, value)
            if name in theirs.varied or name in theirs.nuisances or not math.isclose(other, value, rel_tol=_SAME_VALUE):
                use = f"fixes it at {other:g}" if name in theirs.fixed else "lets it vary"
                raise InputError(
                    f"{first} has {name} fixed at {value:g}, but {second} {use}, so their product would "
                    f"be wrong. Train it with {name} free, or fix {name} alike in all"
                )
        for name in ours.nuisances:
            if name in theirs.varied or name in theirs.nuisances:
                doubts.setdefault(
                    (name, frozenset((first, second))),
                    f"{first} was averaged over the nuisance {name}, so it does not share {name} with {second}. If "
                    f"they are one parameter, the result has the wrong width and may be shifted: train with {name} "
                    "inferred.",
                )
    return list(doubts.values())
