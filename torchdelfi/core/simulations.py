"""The table of simulations to which compressors and likelihoods are fitted.

Each row has its parameters `theta`, its features or summaries `x`, and the `context` on which a likelihood of `x` is
conditional. The context has no columns unless the user has named known quantities or gaps (missing values).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchdelfi.core.groups import fold_numbers, singles
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import finite_rows


class Rows:
    """A base for dataclasses that are indexed and split as a tensor is. The fields in `BY_ROW` share their rows."""

    BY_ROW: ClassVar[tuple[str, ...]]

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy with `function` applied to each tensor in `BY_ROW`, including those of nested tables."""
        fields = {name: getattr(self, name) for name in self.BY_ROW}
        mapped = {name: own.map(function) if isinstance(own, Rows) else function(own) for name, own in fields.items()}
        return replace(self, **mapped)  # type: ignore[type-var]

    def __len__(self) -> int:
        return len(getattr(self, self.BY_ROW[0]))

    def __getitem__(self, rows: Any) -> Self:
        return self.map(lambda values: values[rows])

    def split(self, size: int) -> list[Self]:
        """Return consecutive pieces of at most `size` rows."""
        return [self[start : start + size] for start in range(0, len(self), size)]

    def each(self) -> list[Self]:
        """Return each row as a table of its own."""
        return self.split(1)

    def expand(self, count: int) -> Self:
        """Return `count` views of a table's only row."""
        return self.map(lambda values: values.expand(count, *values.shape[1:]))

    def repeat_interleave(self, count: int) -> Self:
        """Return a table in which each row is repeated `count` times consecutively."""
        return self.map(lambda values: values.repeat_interleave(count, 0))


@storable("context")
@dataclass(frozen=True, eq=False)
class Context(Rows):
    """The variables, other than the parameters, on which a likelihood is conditional.

    Attributes:
        gaps: the missingness code of each value of `x`: zero if it is present, and otherwise the number of its
            missing-value marker. It has no columns unless the likelihood handles the missing values.
        known: the known quantities, such as error bars, of shape (rows, any).
    """

    BY_ROW = ("gaps", "known")

    gaps: Tensor
    known: Tensor

    @classmethod
    def empty(cls, like: Tensor) -> "Context":
        """Return a context without columns, for as many rows as `like` has."""
        return cls(like.new_empty(len(like), 0), like.new_empty(len(like), 0))

    @property
    def width(self) -> int:
        """Return the total number of columns."""
        return self.gaps.shape[1] + self.known.shape[1]

    @property
    def has_gaps(self) -> bool:
        """Test whether the context has columns of missingness codes."""
        return self.gaps.shape[1] > 0


@dataclass(frozen=True, eq=False)
class Summaries(Rows):
    """The features or summaries `x` (rows, any) of some data, with their context. A failed simulation has NaN."""

    BY_ROW: ClassVar[tuple[str, ...]] = ("x", "context")

    x: Tensor
    context: Context

    @staticmethod
    def plain(x: Tensor) -> "Summaries":
        """Return summaries without a context."""
        return Summaries(x, Context.empty(x))

    @staticmethod
    def unpacked(rows: Tensor, gaps: int, known: int) -> "Summaries":
        """Split a matrix from `packed` into summaries and their context.

        Args:
            rows: of shape (rows, summaries + gaps + known). If all simulations failed, it may have a single column.
            gaps: the number of columns of missingness codes.
            known: the number of columns of known quantities.
        """
        if rows.shape[1] <= gaps + known:
            rows = rows.new_full((len(rows), 1 + gaps + known), torch.nan)
        x, *context = rows.split([rows.shape[1] - gaps - known, gaps, known], 1)
        return Summaries(x, Context(*context))

    def packed(self) -> Tensor:
        """Return one matrix, with the context after `x`. Stores and users get summaries in this form."""
        return torch.cat([self.x, self.context.gaps, self.context.known], 1) if self.context.width else self.x

    @property
    def device(self) -> torch.device:
        """Return the device of the tensors."""
        return self.x.device

    @property
    def successful(self) -> Tensor:
        """Return a mask of the rows that have not failed."""
        return finite_rows(self.x)

    def failing(self, mask: Tensor) -> Self:
        """Return a copy in which the rows in `mask` are marked as failed, with NaN."""
        return replace(self, x=self.x.masked_fill(mask[:, None], torch.nan)) if mask.any() else self

    def with_summaries(self, summaries: "Summaries") -> Self:
        """Return a copy with other values of `x` and of the context."""
        return replace(self, x=summaries.x, context=summaries.context)


@storable("simulations")
@dataclass(frozen=True, eq=False, kw_only=True)
class Simulations(Summaries):
    """A table with a row for each simulation.

    Attributes:
        theta: the inferred parameters, of shape (rows, parameters).
        groups: a label that is equal for rows that share their noise. These must never be split between folds or
            counted as independent.
        round: the round of sequential inference that proposed each row; 0 for draws from the prior.
        near: a mask of the rows near the posterior. It is true for all rows if there were no rounds.
        is_complete: False if some simulator calls were lost, so that the remaining rows may not follow the proposal
            distribution of their round.
        refits: False if a likelihood was fitted to other rows, so that these can only test it.
    """

    BY_ROW: ClassVar[tuple[str, ...]] = (*Summaries.BY_ROW, "theta", "groups", "round", "near")

    theta: Tensor
    groups: Tensor
    round: Tensor
    near: Tensor
    is_complete: bool = True
    refits: bool = True

    @staticmethod
    def of(theta: Tensor, summaries: Summaries | Tensor, **fields: Any) -> "Simulations":
        """Return a table of independent draws from the prior, unless some of the other `fields` say otherwise."""
        summaries = Summaries.plain(summaries) if isinstance(summaries, Tensor) else summaries
        groups = singles(len(theta), theta.device)
        defaults: dict[str, Any] = {"groups": groups, "round": torch.zeros_like(groups), "near": groups >= 0}
        return Simulations(summaries.x, summaries.context, theta=theta, **defaults | fields)

    def fields(self) -> dict[str, Any]:
        """Return the fields that `Simulations` declares, by name, for the constructor of a subclass."""
        return {name: getattr(self, name) for name in Simulations.__dataclass_fields__ if name != "BY_ROW"}

    def folds(self, count: int, random: Random | None = None) -> Tensor:
        """Return the number of each row's fold; see `fold_numbers`."""
        return fold_numbers(self.groups, count, random)
