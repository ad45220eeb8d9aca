"""What a result has used, and the one check that nothing is counted twice when results are multiplied."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations, product
from typing import Any

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.state import storable
from torchdelfi.data.overlap import ObservationRecord, overlap, repeated_trial

PRIOR = "the result behind the prior"


@storable("usage")
@dataclass(frozen=True, eq=False)
class Usage:
    """The observations behind a likelihood, a posterior or a prior, and the nuisances that it has averaged over."""

    observations: tuple[ObservationRecord, ...] = ()
    nuisances: tuple[str, ...] = ()
    known: tuple[float, ...] = ()  # the values of known quantities that told of the parameters

    @classmethod
    def of_all(cls, usages: Iterable["Usage"]) -> "Usage":
        usages = list(usages)
        observations = dict.fromkeys(observation for usage in usages for observation in usage.observations)
        nuisances = dict.fromkeys(name for usage in usages for name in usage.nuisances)
        known = dict.fromkeys(value for usage in usages for value in usage.known)
        return cls(tuple(observations), tuple(nuisances), tuple(known))

    def declared(self, own_nuisances: Collection[str] = (), distinct: bool = False) -> "Usage":
        """Apply what the user has said: which nuisances it shares with no other, and that its data are its own."""
        observations = tuple(replace(each, is_distinct=True) if distinct else each for each in self.observations)
        nuisances = tuple(name for name in self.nuisances if name not in own_nuisances)
        return Usage(observations, nuisances, () if distinct else self.known)


@dataclass(frozen=True, eq=False)
class Term:
    """One of the likelihoods of a product, or its prior: what it has used, and the parameters that it leaves free."""

    used: Usage
    varied: Collection[str] = ()


@dataclass(frozen=True)
class Remedies:
    """How the user makes each statement in one interface. `{name}` stands for a nuisance."""

    own_nuisance: str = "own_nuisances=['{name}'], or --own-nuisance {name}"
    distinct: str = "distinct=True, or --distinct"


OF_A_POSTERIOR = Remedies()
OF_TRAINING = Remedies(
    "own_nuisances=['{name}'] in Prior.from_samples, or `own_nuisances: [{name}]` beside the chain in a config",
    "distinct=True in Prior.from_samples, or `distinct: true` beside the chain in a config",
)


def listed(own_nuisances: Any) -> tuple[str, ...]:
    """Return the names in the user's argument, which may be a single one."""
    names = [own_nuisances] if isinstance(own_nuisances, str) else own_nuisances
    if not isinstance(names, Sequence | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f"own_nuisances must list the names of nuisances, as in ['offset']; got {names!r}")
    return tuple(names)


def as_own_nuisances(own_nuisances: Any, known: Sequence[str]) -> tuple[str, ...]:
    """The same, if each is among the nuisances that there are."""
    for name in (names := listed(own_nuisances)):
        if name not in known:
            raise unknown("nuisance", name, known) if known else InputError(f"{name} is no nuisance, as there are none")
    return names


def require_independent_trials(used: Usage, own_nuisances: Any = ()) -> None:
    """Refuse trials of one experiment of which one is given twice, or that may share a nuisance."""
    if sum(len(each.values) for each in used.observations) < 2:
        return
    if pair := repeated_trial(used.observations):
        raise InputError(f"trials {pair[0]} and {pair[1]} are the same observation, which would count twice")
    for name in used.declared(listed(own_nuisances)).nuisances:
        raise InputError(
            f"the model was averaged over the nuisance {name}. If the trials share its value, their product would "
            f"count its prior once for each, and can be far too narrow: train with {name} inferred. If each trial "
            f"draws its own {name}, say so with {OF_A_POSTERIOR.own_nuisance.format(name=name)}"
        )


def require_independent(
    terms: Mapping[str, Term], own_nuisances: Any = (), distinct: bool = False, remedies: Remedies = OF_A_POSTERIOR
) -> None:
    """Refuse a product of terms that share data, or a nuisance that one of them has averaged over.

    Args:
        terms: by their names in an error.
        own_nuisances: the names of nuisances of which each term has a value of its own.
        distinct: whether observations that only seem to be the same are independent measurements.
        remedies: how the user can say either.
    """
    own = as_own_nuisances(own_nuisances, Usage.of_all(term.used for term in terms.values()).nuisances)
    terms = {name: replace(term, used=term.used.declared(own, distinct)) for name, term in terms.items()}
    for (first, ours), (second, theirs) in combinations(terms.items(), 2):
        for pair in product(ours.used.observations, theirs.used.observations):
            if found := overlap(*pair, is_update=PRIOR in (first, second)):
                advice = (
                    "Use a prior from other data" if PRIOR in (first, second) else "Use one of them, or train on all"
                )
                if not found.is_certain:
                    advice += f". If they are independent measurements, say so with {remedies.distinct}"
                raise InputError(f"{first} and {second} {found.reason}, so data would count twice. {advice}")
    for (first, ours), (second, theirs) in permutations(terms.items(), 2):
        for name in ours.used.nuisances:
            # A measurement of nothing but the nuisances leaves the other parameters as they were.
            is_coupled = name in theirs.varied and not set(theirs.varied) <= set(ours.used.nuisances)
            if name in theirs.used.nuisances or is_coupled:
                raise InputError(
                    f"{first} was averaged over the nuisance {name}, which {second} has too. If they share its value, "
                    f"their product would count its prior twice, and can be far too narrow: infer {name} in both. If "
                    f"each has its own {name}, say so with {remedies.own_nuisance.format(name=name)}"
                )
