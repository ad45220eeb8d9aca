"""The parameters and the data of simulations that were already run, paired row for row."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labelled import Labelled
from torchdelfi.io import tables


def read_suite(theta: str, data: str | Mapping[str, str], names: Sequence[str]) -> tuple[np.ndarray, Any]:
    """Theta, of shape (simulations, parameters), and the data in a form that `many_simulations` takes."""
    parameters = tables.read_theta(Path(theta), names)

    def part(file: str) -> Labelled:
        table = tables.read_data(Path(file))
        values = tables.without_blank_end(table.values, len(parameters))
        if len(parameters) != len(values):
            raise InputError(f"{theta} has {len(parameters)} rows, but {file} has {len(values)}")
        return Labelled(values, table.names)

    return parameters, part(data) if isinstance(data, str) else {name: part(file) for name, file in data.items()}
