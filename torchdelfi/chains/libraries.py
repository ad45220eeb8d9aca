"""The chains that GetDist and anesthetic read: those of CosmoMC, Cobaya, PolyChord, MultiNest and UltraNest."""

import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.chains.chain import Bounds, Chain
from torchdelfi.core.errors import InputError
from torchdelfi.io.chains import quiet
from torchdelfi.io.extras import imported
from torchdelfi.io.unpacking import reading

NESTED = "a nested sampler"


def of_getdist(source: Any, kind: str = "a GetDist chain") -> Chain:
    """From an `MCSamples`."""
    chain = Chain(kind, np.array(source.samples, float), None, np.array(source.weights, float))
    chain = _described(chain, source.getParamNames(), source.ranges)
    if source.sampler == "nested":
        return replace(chain, kind=NESTED)
    offsets = source.chain_offsets
    chain = chain.in_order(None if offsets is None or offsets[-1] != len(chain.samples) else np.diff(offsets).tolist())
    chain = chain.perhaps_sorted_by([] if source.loglikes is None else [source.loglikes])
    temperature = float(source.properties.params.get("temperature", 1)) if source.properties else 1.0
    if temperature == 1:
        return chain
    return replace(chain, temperature=temperature, minus_log_density=np.array(source.loglikes, float))


def read_getdist(root: Path) -> Chain:
    with reading(root), quiet():
        from getdist import loadMCSamples

        source = loadMCSamples(str(root.absolute()), no_cache=True)
    return of_getdist(source, f"the {'Cobaya' if source.paramNames.info_dict else 'GetDist'} chain {root.name}")


def of_anesthetic(source: Any) -> Chain:
    """From its `Samples`, whose weights are in the index, where no other code would see them."""
    table = source.drop_labels() if source.islabelled() else source
    names = [name for name in table.columns if name not in ("logL", "logL_birth", "nlive", "chain")]
    has_names = all(isinstance(name, str) for name in names)
    samples, weights = table[names].to_numpy(float), np.array(source.get_weights(), float)
    chain = Chain(NESTED if "nlive" in table else "anesthetic", samples, tuple(names) if has_names else None, weights)
    if "nlive" in table:
        return chain
    return chain.in_chains(table["chain"].to_numpy()) if "chain" in table else chain.in_order()


def _dead_points(root: Path) -> Chain:
    """Read in a new process: importing anesthetic rewires how pandas prints and plots, and under pandas 3 breaks it."""
    script = f"import sys; sys.path[:0] = sys.argv[2:]; import {__name__} as own; own._send_dead_points(sys.argv[1])"
    child = subprocess.run([sys.executable, "-c", script, root, *map(str, sys.path)], capture_output=True, check=False)
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(cause or f"the process that read {root} ended with status {child.returncode}")
    return pickle.loads(child.stdout)


def _send_dead_points(root: str) -> None:
    try:
        with reading(Path(root)), quiet():
            chain = of_anesthetic(imported("anesthetic", Path(root)).read_chains(root))
    except InputError as error:
        sys.exit(" ".join(str(error).split()))
    sys.stdout.buffer.write(pickle.dumps(chain))


def read_nested(root: Path) -> Chain:
    with reading(root), quiet():
        from getdist.paramnames import ParamNames
        from getdist.parampriors import ParamBounds

        chain = _dead_points(root)
        if not Path(f"{root}.paramnames").is_file():
            return chain
        has_ranges = Path(f"{root}.ranges").is_file()
        return _described(
            chain, ParamNames(f"{root}.paramnames"), ParamBounds(f"{root}.ranges" if has_ranges else None)
        )


def _described(chain: Chain, parameters: Any, ranges: Any) -> Chain:
    """With what GetDist's `ParamNames` and `ParamBounds` say."""
    bounds: dict[str, Bounds] = {
        each.name: (ranges.getLower(each.name), ranges.getUpper(each.name)) for each in parameters.names
    }
    return replace(
        chain,
        names=tuple(bounds),
        derived=frozenset(each.name for each in parameters.names if each.isDerived),
        aliases={alias: each.name for each in parameters.names for alias in each.renames},
        bounds=bounds,
        labels={each.name: each.label for each in parameters.names if each.label},
        periodic=tuple(sorted(ranges.periodic)),
    )
