"""The small projects that `torchdelfi init` writes. All have the same decaying signal, and the same observation."""

import io
from pathlib import Path

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.io.atomic import write_atomically

PROJECTS = ("function", "program", "suite")
_TEMPLATES = Path(__file__).parent / "template"
_SUITE_SIZE = 600  # simulations, which give a good posterior of two parameters


def write_project(folder: Path, kind: str) -> list[str]:
    """Returns the names of its files."""
    if kind not in PROJECTS:
        raise unknown("kind of project", kind, PROJECTS)
    paths = [*sorted((_TEMPLATES / kind).glob("*.*")), _TEMPLATES / "function" / "observed.txt"]
    files = {path.name: path.read_bytes() for path in paths} | (_suite() if kind == "suite" else {})
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(f"{folder} already has {', '.join(taken)}; nothing was written")
    for name, content in files.items():
        write_atomically(folder / name, content)
    return list(files)


def _suite() -> dict[str, bytes]:
    import numpy as np

    from torchdelfi.cli.template.function.simulator import simulate

    rng, table, array = np.random.default_rng(0), io.BytesIO(), io.BytesIO()
    theta = rng.uniform([0.5, 0.3], [4, 2.5], (_SUITE_SIZE, 2))  # as in the config's prior
    np.savetxt(table, theta, "%.8f", ",", header="amplitude,rate", comments="")
    np.save(array, [simulate(point, rng) for point in theta])
    return {"theta.csv": table.getvalue(), "data.npy": array.getvalue()}
