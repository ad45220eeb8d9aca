"""The small projects that `torchdelfi init` writes. All but `spectra` have one decaying signal and observation."""

import io
from pathlib import Path

from torchdelfi.core.errors import InputError, unknown
from torchdelfi.storage.atomic import write_atomically

PROJECTS = ("function", "program", "suite", "spectra")
_TEMPLATES = Path(__file__).parent / "template"
_SUITE_SIZE = 600  # simulations, which give a good posterior of two parameters


def write_project(folder: Path, kind: str) -> list[str]:
    """Returns the names of its files."""
    if kind not in PROJECTS:
        raise unknown("kind of project", kind, PROJECTS)
    paths = [*sorted((_TEMPLATES / kind).glob("*.*")), _TEMPLATES / "function" / "observed.txt"]
    files = {path.name: path.read_bytes() for path in (paths[:-1] if kind == "spectra" else paths)}
    files |= _suite() if kind == "suite" else _spectra() if kind == "spectra" else {}
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(f"{folder} already has {', '.join(taken)}; nothing was written")
    for name, content in files.items():
        write_atomically(folder / name, content)
    return list(files)


def _spectra() -> dict[str, bytes]:
    import numpy as np

    from torchdelfi.cli.template.spectra.simulator import ELL, simulate

    spectra, content = simulate(np.array([1.0, 0.96, 301.0, 0.25, 1300.0, 1.0]), np.random.default_rng(0)), io.BytesIO()
    np.savez(content, TT=spectra["TT"] + 100 * (ELL / 1500) ** 10, EE=spectra["EE"], TE=spectra["TE"])
    return {"observed.npz": content.getvalue()}


def _suite() -> dict[str, bytes]:
    import numpy as np

    from torchdelfi.cli.template.function.simulator import simulate

    rng, table, array = np.random.default_rng(0), io.BytesIO(), io.BytesIO()
    theta = rng.uniform([0.5, 0.3], [4, 2.5], (_SUITE_SIZE, 2))  # as in the config's prior
    np.savetxt(table, theta, "%.8f", ",", header="amplitude,rate", comments="")
    np.save(array, [simulate(point, rng) for point in theta])
    return {"theta.csv": table.getvalue(), "data.npy": array.getvalue()}
