"""Blocks of raw or transformed features: the units that feature selection keeps or drops."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.features.by_part import FeatureSet
from torchdelfi.features.scatter import Scatter
from torchdelfi.features.transforms import Bounded, Logarithms, Products, Squares, Standardised, Transform

# The most values that are squared: for each simulation, as more would add noise that the fit cannot average out, and in
# total, which bounds the time.
_SQUARED_A_ROW, _MOST_SQUARED = 3, 2000


@storable("piece")
@dataclass(frozen=True, eq=False)
class Block:
    """One set of features, with a chain of transforms applied to it."""

    feature_set: FeatureSet
    transforms: tuple[Transform, ...] = ()

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        """Return the block's features (rows, any), from rows that hold all features.

        If the transforms were fitted to these rows among others, `fitted` gives their indices in that training set.
        """
        rows = rows[:, self.feature_set.start : self.feature_set.stop]
        for transform in self.transforms:
            rows = transform(rows, fitted)
        return rows

    @property
    def words(self) -> str:
        """A description of the features and their transforms, for reports."""
        words = self.feature_set.words
        for transform in self.transforms:
            words = transform.words.format(words)
        return words

    def forms(self, rows: Tensor) -> list["Block"]:
        """Return the forms to compare: the plain block and, where they apply, its logarithms.

        The noise of logarithms may be closer to Gaussian. Statistics are winsorised in both forms, but data values are
        not. The transforms are fitted to `rows`, of shape (simulations, all features).
        """
        plain, logarithms = () if self.feature_set.is_values else (Bounded.of(self(rows)),), Logarithms.of(self(rows))
        return [Block(self.feature_set, each) for each in ([plain, (*plain, logarithms)] if logarithms else [plain])]

    def second_moments(self, rows: Tensor, theta: Tensor) -> list["Block"]:
        """Return blocks of second-order features, for parameters that affect the noise's variance or correlations.

        Args:
            rows: of shape (simulations, all features).
            theta: of shape (simulations, parameters).
        """
        standard = Standardised.of(self(rows), theta)
        z = standard(self(rows))
        is_binary = ((z == z.amin(0)) | (z == z.amax(0))).all()  # then the squares only repeat the values
        is_too_wide = z.shape[1] > min(_SQUARED_A_ROW * len(z), _MOST_SQUARED)
        transforms = Scatter.of(z, theta), None if is_binary or is_too_wide else Squares(), Products.of(z, theta)
        return [
            Block(self.feature_set, (*self.transforms, standard, transform)) for transform in transforms if transform
        ]


@storable("pieces")
@dataclass(frozen=True, eq=False)
class Blocks:
    """A stage that concatenates the features of several blocks."""

    blocks: tuple[Block, ...]

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.cat([block(rows) for block in self.blocks], 1)


def in_order(blocks: Sequence[Block]) -> tuple[Block, ...]:
    """Sort blocks by their position in the data, so that related features stay adjacent."""
    return tuple(sorted(blocks, key=lambda block: (block.feature_set.start, len(block.transforms))))


def described(blocks: Sequence[Block]) -> str:
    """Return a description of the blocks, grouped by the part of the data from which they come."""
    sources = dict.fromkeys(block.feature_set.source for block in blocks)
    return " and ".join(
        f"{source} ({', '.join(block.words for block in blocks if block.feature_set.source == source)})"
        for source in sources
    )
