"""The Python type in which values came, and what their file's header says of them."""

from dataclasses import dataclass

from torchdelfi.core.state import storable

# The containers of what a file leaves open. Only the first column of a table may number the rows.
AMBIGUOUS_TABLE, AMBIGUOUS_ARRAY = "ambiguous table", "ambiguous array"


@storable("form")
@dataclass(frozen=True)
class Form:
    """The Python type in which values came, so that a user's function can get them in it."""

    container: str = "array"  # or "tensor", "pandas", "structured", "astropy", or an ambiguous one
    dtypes: tuple[str, ...] = ()  # one for an array, or one for each field of a table
    fields: tuple[tuple[str, tuple[int, ...]], ...] = ()  # the name and shape of each field of a structured table
    ordering: str = ""  # of the pixels of a HEALPix map, where that is known

    @property
    def is_ambiguous(self) -> bool:
        return self.container in (AMBIGUOUS_TABLE, AMBIGUOUS_ARRAY)
