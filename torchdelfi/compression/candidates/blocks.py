"""Blocks of features, as they stand or transformed: what feature selection keeps or drops whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.features.by_part import FeatureSet
from torchdelfi.features.scatter import Scatter
from torchdelfi.features.transforms import Bounded, Logarithms, Products, Squares, Standardised, Transform

# The squares of more values for each simulation add more noise than those can weigh. The second limit bounds the time.
_SQUARED_A_ROW, _MOST_SQUARED = 3, 2000


@storable("piece")
@dataclass(frozen=True, eq=False)
class Block:
    """A set of features after some transforms."""

    feature_set: FeatureSet
    transforms: tuple[Transform, ...] = ()

    def __call__(self, rows: Tensor, fitted: Tensor | None = None) -> Tensor:
        rows = rows[:, self.feature_set.start : self.feature_set.stop]
        for transform in self.transforms:
            rows = transform(rows, fitted)
        return rows

    @property
    def words(self) -> str:
        words = self.feature_set.words
        for transform in self.transforms:
            words = transform.words.format(words)
        return words

    def forms(self, rows: Tensor) -> list["Block"]:
        """The plain one, and its logarithms, in which the noise may be closer to Gaussian."""
        plain, logarithms = () if self.feature_set.is_values else (Bounded.of(self(rows)),), Logarithms.of(self(rows))
        return [Block(self.feature_set, each) for each in ([plain, (*plain, logarithms)] if logarithms else [plain])]

    def second_moments(self, rows: Tensor, theta: Tensor) -> list["Block"]:
        """Features for the size and the correlations of the noise, where the parameters set those."""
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
    """The stage that lays the kept blocks side by side."""

    blocks: tuple[Block, ...]

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.cat([block(rows) for block in self.blocks], 1)


def in_order(blocks: Sequence[Block]) -> tuple[Block, ...]:
    """As in the data, where related features are neighbours."""
    return tuple(sorted(blocks, key=lambda block: (block.feature_set.start, len(block.transforms))))


def described(blocks: Sequence[Block]) -> str:
    sources = dict.fromkeys(block.feature_set.source for block in blocks)
    return " and ".join(
        f"{source} ({', '.join(block.words for block in blocks if block.feature_set.source == source)})"
        for source in sources
    )
