"""Files that each hold one simulation. What a file leaves open stays open here: see `data/ambiguity.py`."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.form import AMBIGUOUS_ARRAY, AMBIGUOUS_TABLE, Form
from torchdelfi.data.labelled import Labelled
from torchdelfi.data.labels import Label, shown
from torchdelfi.data.lengths import full_length
from torchdelfi.io import selection
from torchdelfi.io.delimited import NoNumbers
from torchdelfi.io.formats import opened
from torchdelfi.io.index import has_counter
from torchdelfi.io.table import Table
from torchdelfi.io.text import is_word

Simulation = Labelled | dict[str | None, Labelled]
Catalogues = bool | Collection[Label]  # whether the user has said that the data are catalogues, or which parts are

_NO_ROWS = Table(np.empty(0))


@dataclass(frozen=True, eq=False)
class Output:
    """The tables of one file or subfolder, and the seed and the parameters if they stand beside those."""

    path: Path
    parts: dict[str | None, Table]  # None names the only part; a file without rows has none
    inputs: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path, steps: Sequence[str], parameters: Sequence[str]) -> "Output":
        try:
            with opened(path, [":".join(steps)] if steps else ()) as whole:
                inputs = {} if isinstance(whole, Table) else selection.inputs_among(whole, parameters, 1)
                content, left = selection.narrowed(whole, steps)
                if not isinstance(content, Table) and not left:
                    arrays = selection.without_parameters(content, parameters)
                    if len(arrays) > 1:
                        return cls(path, {name: _part(read) for name, read in arrays.items()}, inputs)
                    content = arrays or content
                table = selection.one_table(path, content, "data", left)
        except NoNumbers:
            return cls(path, {})
        return cls(path, {None: _bare(selection.column(path, table, ":".join(left)) if left else table)}, inputs)

    def alone(self) -> Simulation:
        """For a run that reads it beside its other outputs."""
        return _simulation({name: _labelled(table, True) for name, table in self.parts.items()})


def _part(read: Callable[[], Table]) -> Table:
    try:
        return _bare(read())
    except NoNumbers:
        return _NO_ROWS


def _bare(table: Table) -> Table:
    return selection.unwrapped(replace(table, exact={}))


def _simulation(parts: dict[str | None, Labelled]) -> Simulation:
    return parts.get(None, parts)


def _labelled(table: Table, has_named_rows: bool) -> Labelled:
    values = (table.without_spacers() if has_counter(table) else table).numbers()
    if values.ndim == 2 and (len(values) < 2 or has_counter(table)):
        return Labelled(values, table.columns, form=Form(AMBIGUOUS_TABLE if table.is_tabular else AMBIGUOUS_ARRAY))
    index = table.index if has_named_rows and table.index and is_word(str(table.index[0])) else None
    if values.shape[1:] == (1,):
        return Labelled(values[:, 0], index, form=table.form)
    return Labelled(values, table.columns, index, table.form)


def read_simulations(
    files: Sequence[Path], steps: Sequence[str], parameters: Sequence[str], catalogues: Catalogues = False
) -> list[Simulation]:
    """One simulation from each file, as `many_simulations` takes them."""
    outputs = [Output.read(path, steps, parameters) for path in files]
    if not any(output.parts for output in outputs):
        raise InputError(f"the files in {files[0].parent} hold no numbers")
    return together(outputs, catalogues)


def together(outputs: Sequence[Output], catalogues: Catalogues) -> list[Simulation]:
    """Once they are seen to agree in their parts and shapes. A file without rows is an empty catalogue."""
    example = next((output for output in outputs if output.parts), Output(outputs[0].path, {None: _NO_ROWS}))
    for output in outputs:
        if output.parts and output.parts.keys() != example.parts.keys():
            these, usual = (shown([name or "one array" for name in each.parts]) for each in (output, example))
            raise InputError(f"{output.path} holds {these}, but {example.path.name} holds {usual}")
    columns = {}
    for name in example.parts:
        tables = {output.path: output.parts.get(name, _NO_ROWS) for output in outputs}
        if len({len(table) for table in tables.values()}) > 1:  # empty rows are gaps, unless they only pad some files
            filled = {path: table.without_spacers() for path, table in tables.items()}
            tables = filled if len({len(table) for table in filled.values()}) == 1 else tables
        varies = _check_shapes(tables, catalogues if isinstance(catalogues, bool) else name in catalogues)
        columns[name] = [_labelled(table if len(table) else _NO_ROWS, not varies) for table in tables.values()]
    return [_simulation({name: column[row] for name, column in columns.items()}) for row in range(len(outputs))]


def _check_shapes(tables: dict[Path, Table], is_catalogue: bool) -> bool:
    """Whether the length varies, as that of catalogues does. Any other difference is refused, with the file's name."""
    shapes = {path: table.values.shape for path, table in tables.items() if not _has_failed(table)}
    filled = Counter(shape for shape in shapes.values() if shape[0])
    if len(set(shapes.values())) < 2 or not filled:
        return False
    usual, count = filled.most_common(1)[0]
    is_fixed = len(usual) > 2 or not (is_catalogue or full_length(shape[0] for shape in shapes.values()) is None)
    for path, shape in shapes.items():
        if (shape[0] and shape[1:] != usual[1:]) or (shape != usual and is_fixed):
            raise InputError(
                f"{path} has shape {shape if shape[0] else (0, *usual[1:])}, but {count} of the files have {usual}; if "
                "it failed, write nan in it" + ". If they are catalogues, say so in the compressor" * (len(usual) < 3)
            )
    return True


def _has_failed(table: Table) -> bool:
    return table.values.size > 0 and not np.isfinite(table.numbers()).any()
