"""Groups of features, as they stand or transformed: what the learned compressor chooses among."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.features.by_part import Group
from torchdelfi.features.clipping import Clipping
from torchdelfi.features.scatter import Scatter
from torchdelfi.features.transforms import Logarithms, Squares, Standardised, Transform

# The squares of more values for each simulation add more noise than those can weigh. The second limit bounds the time.
_SQUARED_A_ROW, _MOST_SQUARED = 3, 2000


@storable("piece")
@dataclass(frozen=True, eq=False)
class Piece:
    group: Group
    transforms: tuple[Transform, ...] = ()

    def __call__(self, rows: Tensor, fitted: bool = False) -> Tensor:
        rows = rows[:, self.group.start : self.group.stop]
        for transform in self.transforms:
            rows = transform(rows, fitted)
        return rows

    @property
    def words(self) -> str:
        words = self.group.words
        for transform in self.transforms:
            words = transform.words.format(words)
        return words

    def variants(self, rows: Tensor, theta: Tensor) -> list["Piece"]:
        """Other forms of the data's own values, in which their noise may be closer to Gaussian."""
        transforms = (Logarithms.of(self(rows)), Clipping.of(self(rows), theta)) if self.group.is_values else ()
        return [Piece(self.group, (transform,)) for transform in transforms if transform]

    def refitted(self, rows: Tensor, theta: Tensor) -> "Piece | None":
        """With transforms of the same kinds, if those still apply to other rows."""
        kinds, plain = list(map(type, self.transforms)), Piece(self.group)
        forms = [plain, *plain.variants(rows, theta)] if kinds else [plain]
        for form in (
            candidate
            for candidate in forms
            if list(map(type, candidate.transforms)) == kinds[: len(candidate.transforms)]
        ):
            for piece in [form] if len(form.transforms) == len(kinds) else form.noise_levels(rows, theta):
                if list(map(type, piece.transforms)) == kinds:
                    return piece
        return None

    def noise_levels(self, rows: Tensor, theta: Tensor) -> list["Piece"]:
        """Features that read the size of the noise in the data's values, where the parameters set it."""
        if not self.group.is_values:
            return []
        standard = Standardised.of(self(rows), theta)
        z = standard(self(rows))
        is_binary = ((z == z.amin(0)) | (z == z.amax(0))).all()  # then the squares only repeat the values
        is_too_wide = z.shape[1] > min(_SQUARED_A_ROW * len(z), _MOST_SQUARED)
        transforms = Scatter.of(z, theta), None if is_binary or is_too_wide else Squares()
        return [Piece(self.group, (*self.transforms, standard, transform)) for transform in transforms if transform]


@storable("pieces")
@dataclass(frozen=True, eq=False)
class Pieces:
    """The stage that lays the kept pieces side by side."""

    pieces: tuple[Piece, ...]

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.cat([piece(rows) for piece in self.pieces], 1)


def in_order(pieces: Sequence[Piece]) -> tuple[Piece, ...]:
    """As in the data, where related features are neighbours."""
    return tuple(sorted(pieces, key=lambda piece: (piece.group.start, len(piece.transforms))))


def described(pieces: Sequence[Piece]) -> str:
    sources = dict.fromkeys(piece.group.source for piece in pieces)
    return " and ".join(
        f"{source} ({', '.join(piece.words for piece in pieces if piece.group.source == source)})" for source in sources
    )
