"""The Python type in which values came, and what their file's header says of them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from torchdelfi.core.state import storable

# The containers of what a file leaves open. Only the first column of a table may number the rows.
AMBIGUOUS_TABLE, AMBIGUOUS_ARRAY = "ambiguous table", "ambiguous array"


@storable("form")
@dataclass(frozen=True)
class Form:
    """How values came: their Python type, in which a user's function gets them, and the conventions that they follow.

    An empty convention is not known. `conventions.py` converts between those that are.
    """

    container: str = "array"  # or "tensor", "pandas", "structured", "astropy", or an ambiguous one
    dtypes: tuple[str, ...] = ()  # one for an array, or one for each field of a table
    fields: tuple[tuple[str, tuple[int, ...]], ...] = ()  # the name and shape of each field of a structured table
    ordering: str = ""  # of the pixels of a HEALPix map
    frame: str = ""  # the coordinates of the sky: "Galactic", "equatorial" or "ecliptic"
    polarisation: str = ""  # the convention for the sign of Stokes U, as `stokes.py` names them
    odd_columns: tuple[str, ...] = ()  # those whose sign depends on that convention
    units: tuple[tuple[str, str], ...] = ()  # the name and the unit of each column that `units.py` can convert
    any_shape: bool = False  # whether data of any shape with this size are taken, and flattened row by row

    @property
    def is_ambiguous(self) -> bool:
        return self.container in (AMBIGUOUS_TABLE, AMBIGUOUS_ARRAY)

    def of_columns(self, names: Iterable[object]) -> "Form":
        """Return the form of some of the columns."""
        kept = set(map(str, names))
        return replace(
            self,
            odd_columns=tuple(name for name in self.odd_columns if name in kept),
            units=tuple((name, unit) for name, unit in self.units if name in kept),
        )

    def without_conventions(self) -> "Form":
        return Form(self.container, self.dtypes, self.fields)
