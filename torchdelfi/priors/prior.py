"""The prior: named parameters in independent blocks."""

import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor
from torch import distributions as dist

from torchdelfi.chains.preparing import prepared_chain
from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiWarning, InputError, unknown
from torchdelfi.core.formulas import substituted
from torchdelfi.core.seeding import seeded_globals
from torchdelfi.core.state import alike, storable
from torchdelfi.core.tensors import CPU, as_tensor
from torchdelfi.data.labelled import named_columns
from torchdelfi.priors.blocks import Placed, PriorBlock, blocks_of, default_names, gaussian_blocks, parameter_count
from torchdelfi.priors.constraints import ConstrainedBlock, by_parameters
from torchdelfi.priors.discrete import DiscreteBlock
from torchdelfi.priors.families import NEW_SCIPY_CLASSES, CustomBlock, is_circular
from torchdelfi.priors.gaussian import GaussianBlock
from torchdelfi.priors.recorded import usage_as_prior
from torchdelfi.priors.samples import MixtureBlock, fitted_block
from torchdelfi.priors.truncation import TruncatedBlock, untruncated
from torchdelfi.priors.usage import Usage
from torchdelfi.stats.coordinates import Categories, on_circles, with_indicators
from torchdelfi.stats.moments import covariance, quantile

_MOST_TRUNCATED = 0.003  # of a block's mass, as beyond three sigma; cutting more would make it another prior
_FULL_TURN = 1e-3  # the tolerance of a range that is one turn, which allows for 6.28


@storable("prior")
class Prior(dist.Distribution):
    """A normalised distribution over a vector of named parameters.

    Args:
        distribution: a dict from names to scalar torch or SciPy distributions, continuous or discrete; a torch or Pyro
            distribution over a vector; another `Prior`; or a list of independent ones of these, such as
            `[from_a_chain, {"bias": ...}]`.
        names: of the parameters, in place of the distribution's own.
        labels: LaTeX for plots, by name and without dollar signs.
        periodic: the names of parameters whose two bounds are one point, as those of an angle are.
        constraints: inequalities such as "w0 + wa < 0", to which the prior is cut, and within which it is normalised.

    Examples:
        >>> prior = Prior({"a": dist.Uniform(0.0, 2.0), "b": dist.Normal(0.0, 1.0)})
        >>> prior.names, prior.sample((5,)).shape
        (('a', 'b'), torch.Size([5, 2]))
        >>> float(prior.log_prob([3.0, 0.0]))
        -inf
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self,
        distribution: Any,
        names: Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        *,
        periodic: Sequence[str] = (),
        constraints: Sequence[str] = (),
    ) -> None:
        blocks: list[Placed]
        if isinstance(distribution, list) and distribution:
            distribution = side_by_side(
                _numbered_through([piece for piece in distribution if not isinstance(piece, Mapping) or piece])
            )
        if isinstance(distribution, Prior):
            blocks, own_names = list(distribution._blocks), distribution.names
            labels = labels or (distribution.labels if names is None else None)
            circles = distribution.index(distribution.periodic)
        elif isinstance(distribution, Mapping):
            own_names = tuple(distribution)
            blocks = [((i,), _scalar(name, value)) for i, (name, value) in enumerate(distribution.items())]
            circles = [
                i
                for i, marginal in enumerate(distribution.values())
                if isinstance(marginal, Prior) and marginal.periodic
            ]
        else:
            blocks, circles = blocks_of(distribution), []
            own_names = default_names(parameter_count(blocks))
        names, periodic = own_names if names is None else names, [periodic] if isinstance(periodic, str) else periodic
        self._assemble(blocks, names, labels or {}, [*periodic, *(names[i] for i in circles if i < len(names))])
        if constraints:
            self._assemble(
                self._cut([constraints] if isinstance(constraints, str) else constraints),
                names,
                self.labels,
                self.periodic,
            )

    def _cut(self, formulas: Sequence[str]) -> list[Placed]:
        """The blocks, of which those that a formula ties together have become one."""
        blocks: list[Placed] = list(self._blocks)
        for formula, used in by_parameters(formulas, self.names).items():
            tied = [(at, block) for at, block in blocks if used & {self.names[i] for i in at}]
            inner, places = self._of(tied), sorted(i for at, _ in tied for i in at)
            cut = ConstrainedBlock.of(inner.unconstrained(), [*inner.constraints, formula])
            blocks = [*(placed for placed in blocks if placed[0][0] not in places), (places, cut)]
        return blocks

    @property
    def constraints(self) -> list[str]:
        cut = [(at, block) for at, block in self._blocks if isinstance(block, ConstrainedBlock)]
        return [formula for at, block in cut for formula in block.formulas_in([self.names[i] for i in at])]

    def satisfies_constraints(self, theta: Tensor) -> Tensor:
        """For each row. Unlike the density, this needs no code of the user's."""
        each = [block.holds(theta[:, at]) for at, block in self._blocks if isinstance(block, ConstrainedBlock)]
        return torch.stack([torch.ones_like(theta[:, 0], dtype=torch.bool), *each]).all(0)

    def unconstrained(self) -> "Prior":
        return self.restore(self._plain_blocks(), self.names, self.labels, self.periodic)

    def _plain_blocks(self) -> list[Placed]:
        """With those within a constrained one in its place."""
        blocks: list[Placed] = []
        for at, block in self._blocks:
            inner = block.inner._blocks if isinstance(block, ConstrainedBlock) else [(range(len(at)), block)]
            blocks += [([at[i] for i in places], each) for places, each in inner]
        return blocks

    @cached_property
    def discrete(self) -> dict[str, DiscreteBlock]:
        """The values and the probabilities of each discrete parameter by its name, before any constraint."""
        blocks = sorted(self._plain_blocks(), key=lambda placed: placed[0][0])
        return {self.names[at[0]]: block for at, block in blocks if isinstance(block, DiscreteBlock)}

    def discrete_parameter(self, name: str) -> tuple[int, DiscreteBlock]:
        """Return the place and the block of a discrete parameter, or raise `InputError`."""
        (place,) = self.index([name])
        if name not in self.discrete:
            raise InputError(f"{name} is continuous, so its values have no probabilities; see constraints()")
        return place, self.discrete[name]

    @property
    def is_discrete(self) -> Tensor:
        """A mask of the discrete parameters, of shape (parameters,)."""
        return torch.tensor([name in self.discrete for name in self.names], device=CPU)

    @property
    def integers(self) -> tuple[str, ...]:
        """The names of the parameters whose values are all whole numbers."""
        return tuple(name for name, block in self.discrete.items() if block.is_whole)

    @property
    def categories(self) -> Categories:
        """The place and the values of each parameter whose values are fitted apart."""
        return tuple((self.names.index(name), own.values) for name, own in self.discrete.items() if own.is_categorical)

    def regressors(self, theta: Tensor) -> Tensor:
        """Return parameters (rows, parameters) for a regression: angles on circles, and categories as indicators."""
        return with_indicators(on_circles(theta, self.periods.to(theta)), theta, self.categories)

    def require_values(self, theta: Tensor, what: str) -> None:
        """Raise `InputError` if `theta` (..., parameters) gives a discrete parameter a value that it cannot have."""
        for name, block in self.discrete.items():
            column = theta[..., self.names.index(name)].reshape(-1)
            if len(wrong := column[~block.allows(column)]):
                raise InputError(f"{what} has {name} = {float(wrong[0]):g}, but its values are {block}")

    def require_continuous(self, what: str) -> None:
        """Raise `InputError` if a parameter is discrete. `what` cannot take those."""
        for name in self.discrete:
            raise InputError(f"{what} needs continuous parameters, and {name} is discrete")

    @property
    def remarks(self) -> tuple[list[str], list[str]]:
        """The notes on any chains that it was fitted to, and the doubts about those."""
        blocks = [block for _, block in self._fitted_blocks()]
        return [text for block in blocks for text in block.notes], [text for block in blocks for text in block.doubts]

    @property
    def used(self) -> Usage:
        """What the earlier results that it was fitted to have used."""
        recorded = [(at, block.used) for at, block in self._fitted_blocks() if block.used is not None]
        taken = [self.names[i] for at, _ in recorded for i in at]
        return Usage.of_all(used for _, used in recorded).declared(own_nuisances=taken)

    def _fitted_blocks(self) -> list[tuple[Sequence[int], MixtureBlock]]:
        blocks = [(at, untruncated(block)) for at, block in self._plain_blocks()]
        return [(at, block) for at, block in blocks if isinstance(block, MixtureBlock)]

    def without_tails(self, low: Tensor, high: Tensor) -> "Prior":
        """Truncate each block that has only a negligible tail beyond these bounds, and leave the others as they are."""
        low, high, blocks = low.maximum(self.low), high.minimum(self.high), list[Placed]()
        for at, block in self._plain_blocks():
            if (low[at] > self.low[at]).any() or (high[at] < self.high[at]).any():
                cut = TruncatedBlock.of(untruncated(block), low[at], high[at])
                if cut.log_mass > math.log1p(-_MOST_TRUNCATED):
                    block = block.within(low[at], high[at]) if isinstance(block, DiscreteBlock) else cut
            blocks.append((at, block))
        return Prior(self.restore(blocks, self.names, self.labels, self.periodic), constraints=self.constraints)

    def _assemble(
        self, blocks: Sequence[Placed], names: Sequence[str], labels: Mapping[str, str], periodic: Sequence[str]
    ) -> None:
        size = limits.count(parameter_count(blocks), "the number of parameters", 1, limits.PARAMETERS)
        if len(names) != size or len(set(names)) != size or not all(isinstance(n, str) and n for n in names):
            raise InputError(f"the prior needs {size} different names, got {list(names)}")
        self.names = tuple(names)
        self.labels = dict(labels)
        self.index(list(labels))
        self._blocks = tuple((list(at), block) for at, block in blocks)
        self.low, self.high = torch.empty(2, size, dtype=torch.float64, device=CPU)
        for at, block in self._blocks:
            self.low[at], self.high[at] = block.bounds()
        circles = {*self.index(periodic), *(i for at, block in self._blocks if is_circular(block) for i in at)}
        self.periodic = tuple(self.names[i] for i in sorted(circles))
        self.periods = torch.zeros_like(self.low)  # zero for a parameter that has none
        self.periods[sorted(circles)] = (self.high - self.low)[sorted(circles)]
        if twice := [name for name in self.periodic if name in self.discrete]:
            raise InputError(f"{twice[0]} is discrete, so it cannot be periodic")
        if not self.periods.isfinite().all():
            raise InputError(f"a periodic parameter needs two bounds, and one of {', '.join(self.periodic)} lacks one")
        super().__init__(event_shape=torch.Size([size]), validate_args=False)

    def stored(self) -> dict[str, Any]:
        return {"blocks": self._blocks, "names": self.names, "labels": self.labels, "periodic": self.periodic}

    @classmethod
    def restore(
        cls, blocks: Sequence[Placed], names: Sequence[str], labels: Mapping[str, str], periodic: Sequence[str] = ()
    ) -> "Prior":
        prior = cls.__new__(cls)
        prior._assemble(blocks, names, labels, periodic)
        return prior

    @classmethod
    def from_samples(
        cls,
        samples: Any,
        names: Sequence[str] | None = None,
        *,
        weights: Any = None,
        bounds: Mapping[str, Any] | None = None,
        burn_in: float | None = None,
        temperature: float | None = None,
        own_nuisances: Sequence[str] = (),
        distinct: bool = False,
    ) -> "Prior":
        """An earlier result as a prior: a normalised Gaussian mixture within its bounds, which a checkpoint can hold.

        Args:
            samples: a `Posterior` or a run folder; the root, a file or the folder of a chain from Cobaya, GetDist,
                MontePython, CosmoSIS, emcee, PolyChord or MultiNest, or that library's object; a table or its file; or
                an array of shape (samples, parameters) or (steps, walkers, parameters).
            names: the columns of an array; of anything else, the parameters to keep. By default all but derived ones.
            weights: in place of a chain's own: one for each sample, the name of their column, or False for none.
            bounds: `(low, high)` by name, with None for no bound, in place of those that a posterior or a chain has.
            own_nuisances: names that the earlier result averaged over, or that `names` leaves out, and whose values
                a later experiment with the same names does not share.
            distinct: whether later data are independent of the earlier ones, even where they seem to be the same.
            burn_in: the share of each chain to cut from its start, or a whole number of steps. By default it is found.
            temperature: at which a MontePython chain was run with `-T`, which its files do not record.

        A result of ours passes on what it has used, so that its observation and its nuisances cannot count again.
        The weights, temperature, scales, bounds and periodic parameters of a chain are applied. What was found is
        logged, and becomes a note of the model. A chain that never settles is refused, unless it has a `burn_in`.

        Examples:
            >>> samples = dist.Beta(2.0, 5.0).sample((2000, 1))
            >>> Prior.from_samples(samples, ["share"], bounds={"share": (0, 1)})
            Prior(share in [0, 1])
        """
        chain = prepared_chain(samples, names, weights, temperature, burn_in)
        names = chain.names or default_names(chain.samples.shape[1])
        block = fitted_block(replace(chain, names=names), bounds or {})
        block = replace(block, used=usage_as_prior(samples, names, own_nuisances, distinct))
        logging.getLogger("torchdelfi").info("%s", *block.notes)
        for doubt in block.doubts:
            warnings.warn(doubt, DelfiWarning, stacklevel=2)
        return cls.restore([(range(len(names)), block)], names, chain.labels, chain.periodic)

    @classmethod
    def truncated_gaussian(
        cls, mean: Any, covariance: Any, low: Any = None, high: Any = None, *, names: Sequence[str] | None = None
    ) -> "Prior":
        """A Gaussian cut to a box, and normalised there.

        Args:
            mean, covariance: before the cut, of shapes (parameters,) and (parameters, parameters).
            low, high: the bounds, of shape (parameters,), whose entries may be infinite.
            names: of the parameters.

        Examples:
            >>> Prior.truncated_gaussian([0.3, -1], [[0.01, -0.02], [-0.02, 0.25]], [0, -3], [1, 0], names=["m", "w"])
            Prior(m in [0, 1], w in [-3, 0])
        """
        blocks = gaussian_blocks(mean, covariance, low, high)
        return cls.restore(blocks, names or default_names(parameter_count(blocks)), {})

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        edges = zip(self.names, self.low.tolist(), self.high.tolist(), strict=True)
        ranges = (f"{name} in {self.discrete.get(name) or f'[{low:g}, {high:g}]'}" for name, low, high in edges)
        return f"Prior({', '.join([*ranges, *self.constraints])})"

    @property
    def support(self) -> dist.constraints.Constraint:
        return box_constraint(self.low, self.high)

    @property
    def turns(self) -> Tensor:
        """The `periods`, and also the range of each parameter that may be an angle, as it spans 2 pi or 360."""
        ranges = self.high - self.low
        is_turn = ((ranges[:, None] / ranges.new_tensor([2 * math.pi, 360]) - 1).abs() < _FULL_TURN).any(1)
        return ranges.where(is_turn & ~self.is_discrete, self.periods)

    def index(self, names: Sequence[str]) -> list[int]:
        """The positions of some parameters."""
        for name in names:
            if name not in self.names:
                raise unknown("parameter", name, self.names)
        return [self.names.index(name) for name in names]

    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Float64 draws on the CPU, of shape (*sample_shape, parameters). With no `seed` they follow torch's."""
        size = limits.count(math.prod(sample_shape), "the number of samples", 0, limits.SAMPLES)
        theta = torch.empty(size, len(self), dtype=torch.float64, device=CPU)
        if size:
            with seeded_globals(int(torch.randint(2**62, (), device=CPU)) if seed is None else seed):
                for at, block in self._blocks:
                    theta[:, at] = block.draw(size)
        return theta.reshape(*sample_shape, len(self))

    def log_prob(self, value: Any) -> Tensor:
        """The log density at `value`, of shape (..., parameters), on its device; -inf outside the bounds."""
        theta = self.check(value)
        rows = theta.reshape(-1, len(self)).cpu()  # a GPU would wait for the constants of each block in turn
        inside = ((rows >= self.low) & (rows <= self.high) & rows.isfinite()).all(1)
        total = rows.new_full((len(rows),), -math.inf)
        if inside.any():
            kept = rows[inside]
            total[inside] = torch.stack([block.log_prob(kept[:, at]) for at, block in self._blocks]).sum(0)
        return torch.where(total.isnan(), -math.inf, total).reshape(theta.shape[:-1]).to(theta.device)

    def by_name(self, theta: Any, what: str) -> Any:
        """A table, a row or a dict as an array in the order of the parameters. What has no names stays as it is."""
        if isinstance(theta, Tensor):
            return theta
        unnamed = self.names == default_names(len(self))
        named = named_columns(theta, self.names, what, positional=unnamed)
        return theta if named is None else named.values

    def check(self, theta: Any, device: torch.device | None = None) -> Tensor:
        """`theta` as a tensor whose last axis runs over the parameters."""
        tensor = as_tensor(self.by_name(theta, "theta"), "theta", device)
        if tensor.shape[-1:] != (len(self),):
            raise InputError(f"theta must have {len(self)} values in its last axis, got shape {tuple(tensor.shape)}")
        return self.wrapped(tensor)

    def wrapped(self, theta: Tensor) -> Tensor:
        """With each periodic parameter within its bounds, and each discrete one freed of rounding."""
        for name, block in self.discrete.items():
            place, theta = self.names.index(name), theta.clone()
            column = theta[..., place].detach()
            theta[..., place] = block.values.to(theta)[block.places(column)].where(block.allows(column), column)
        if not self.periodic:
            return theta
        low, high, periods = (values.to(theta) for values in (self.low, self.high, self.periods))
        outside = (periods > 0) & ((theta < low) | (theta > high))
        return theta - periods * ((theta.detach() - low) / periods).floor().where(outside, 0.0)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and covariance of a Gaussian that stands in for the prior in compression.

        A truncated Gaussian gives the Gaussian that was cut. Other blocks give their own moments, with
        the far tails clipped so that these exist.
        """
        draws = self.sample((20_000,), seed=0)
        draws = draws.clamp(quantile(draws, 0.0005), quantile(draws, 0.9995))
        mean, matrix = draws.mean(0), draws.new_zeros(len(self), len(self))
        for at, block in self._blocks:
            part = covariance(draws[:, at])
            if isinstance(block, GaussianBlock):
                mean[at], part = block.mean.cpu(), block.covariance.cpu()
            for row, values in zip(at, part, strict=True):
                matrix[row, at] = values
        return mean, matrix

    def is_gaussian(self, name: str) -> bool:
        """Whether a parameter is Gaussian, unbounded and independent of the others."""
        at = self.index([name])
        unbounded = bool(self.low[at].isinf() & self.high[at].isinf())
        return unbounded and any(places == at and isinstance(block, GaussianBlock) for places, block in self._blocks)

    def ordered(self, names: Sequence[str]) -> "Prior":
        """The same prior with its parameters in the order of `names`."""
        if sorted(names) != sorted(self.names):
            raise InputError(f"the prior must be over {list(names)}, got one over {list(self.names)}")
        blocks = [([names.index(self.names[i]) for i in at], block) for at, block in self._blocks]
        return self.restore(blocks, names, self.labels, self.periodic)

    @property
    def lacks_code(self) -> bool:
        """Whether it was loaded, and has a distribution of the user's own class."""
        return any(isinstance(block, CustomBlock) and block.distribution is None for _, block in self._plain_blocks())

    def supplied(self, original: "Prior") -> "Prior":
        """This loaded prior, with the code of its custom distributions taken from the original."""
        originals = {tuple(original.names[i] for i in at): block for at, block in original._plain_blocks()}
        blocks = []
        for at, block in self._blocks:
            if isinstance(block, CustomBlock):
                again = originals.get(tuple(self.names[i] for i in at))
                is_stored_now = again is not None and not isinstance(again, CustomBlock)  # as SciPy's Normal is
                if not (alike(again, block) or (is_stored_now and block.name in NEW_SCIPY_CLASSES)):
                    raise InputError(
                        f"the prior that was passed lacks the {block.name} that the model was trained with"
                    )
                block = cast(PriorBlock, again)
            elif isinstance(block, ConstrainedBlock):
                named = Prior(block.inner, [self.names[i] for i in at]).supplied(original)
                block = replace(block, inner=Prior(named, block.inner.names))
            blocks.append((at, block))
        return self.restore(blocks, self.names, self.labels, self.periodic)

    def marginal(self, names: Sequence[str]) -> "Prior":
        """The prior of some parameters, which must be independent of the others."""
        wanted = set(self.index(names))
        for at, _ in self._blocks:
            if wanted & set(at) and not wanted >= set(at):
                raise InputError(f"the prior ties {[self.names[i] for i in at]} together, so they cannot be separated")
        return self._of([(at, block) for at, block in self._blocks if wanted >= set(at)])

    def given(self, values: Mapping[str, float]) -> "Prior":
        """The conditional prior of the parameters that `values` leaves free."""
        if formulas := self.constraints:
            rest = [substituted(formula, values) for formula in formulas]
            return Prior(self.unconstrained().given(values), constraints=rest)
        fixed = dict(zip(self.index(list(values)), values.values(), strict=True))
        blocks: list[Placed] = []
        for at, block in self._blocks:
            free = [i for i in at if i not in fixed]
            if free and free != at:
                if not isinstance(untruncated(block), GaussianBlock | MixtureBlock):
                    raise InputError(
                        f"cannot fix part of the joint non-Gaussian prior of {[self.names[i] for i in at]}"
                    )
                block = cast(Any, block).given({at.index(i): fixed[i] for i in at if i in fixed})
            if free:
                blocks.append((free, block))
        return self._of(blocks)

    def _of(self, blocks: Sequence[Placed]) -> "Prior":
        kept = sorted(i for at, _ in blocks for i in at)
        names = [self.names[i] for i in kept]
        labels = {name: label for name, label in self.labels.items() if name in names}
        periodic = [name for name in self.periodic if name in names]
        return self.restore([([kept.index(i) for i in at], block) for at, block in blocks], names, labels, periodic)

    def independent_parts(self) -> list["Prior"]:
        return [self._of([placed]) for placed in self._blocks]


def has_names(prior: Any) -> bool:
    """Whether a user's prior says what its parameters are called."""
    if isinstance(prior, list):
        return any(map(has_names, prior))
    return isinstance(prior, Mapping) or (isinstance(prior, Prior) and prior.names != default_names(len(prior)))


def _numbered_through(pieces: Sequence[Any]) -> list[Prior]:
    """The parameters that have no names count on from one piece to the next."""
    priors, unnamed = [], 0
    for piece in pieces:
        prior = Prior(piece)
        if not has_names(piece):
            own = default_names(unnamed + len(prior))[unnamed:]
            labels = {new: prior.labels[old] for old, new in zip(prior.names, own, strict=True) if old in prior.labels}
            prior, unnamed = Prior(prior, own, labels), unnamed + len(prior)
        priors.append(prior)
    return priors


def side_by_side(priors: Sequence[Prior]) -> Prior:
    names, blocks = list[str](), list[Placed]()
    for prior in priors:
        if twice := [name for name in prior.names if name in names]:
            raise InputError(f"{twice[0]} has two priors in the list")
        blocks += [([len(names) + i for i in at], block) for at, block in prior._blocks]
        names += prior.names
    labels = {name: label for prior in priors for name, label in prior.labels.items()}
    return Prior.restore(blocks, names, labels, [name for prior in priors for name in prior.periodic])


def box_constraint(lows: Tensor, highs: Tensor) -> dist.constraints.Constraint:
    c = dist.constraints
    sides: list[dist.constraints.Constraint] = []
    for low, high in zip(lows.tolist(), highs.tolist(), strict=True):
        if math.isfinite(low):
            sides.append(c.interval(low, high) if math.isfinite(high) else c.greater_than(low))
        else:
            sides.append(c.less_than(high) if math.isfinite(high) else c.real)
    return c.independent(c.cat(sides, dim=-1, lengths=[1] * len(sides)), 1)


def as_prior(prior: Any) -> Prior:
    return prior if isinstance(prior, Prior) else Prior(prior)


def _scalar(name: str, distribution: Any) -> PriorBlock:
    if isinstance(distribution, tuple | list | int | float):
        raise InputError(
            f"the prior of {name!r} must be a distribution, such as torch.distributions.Uniform(low, high); "
            f"got {distribution!r}"
        )
    blocks = distribution._blocks if isinstance(distribution, Prior) else blocks_of(distribution)
    size = parameter_count(blocks)
    if size != 1:
        raise InputError(f"the prior of {name!r} must be over one number, got one over {size}")
    return blocks[0][1]
