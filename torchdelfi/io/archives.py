"""Files of arrays: NumPy's, torch's and MATLAB's. Nothing is ever unpickled but torch's own tensors."""

import pickle
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.data.labelled import labelled
from torchdelfi.io.table import NUMBER_KINDS, Archive, Table, from_array
from torchdelfi.io.unpacking import check_expansion, check_shape

_DEEPEST_NESTING = 100  # of groups or dicts; only one that contains itself goes deeper
_MATLAB_HEADER_BYTES = 128  # the last two of which give the byte order
_MATLAB_COMPRESSED = 15  # the type of an element that holds a zlib stream
_MATLAB_START_BYTES = 1024  # enough of such a stream to reach the size that it declares


def check_zip(path: Path, archive: zipfile.ZipFile) -> None:
    check_expansion(path, sum(member.file_size for member in archive.infolist()), path.stat().st_size)


def read_npy(path: Path, content: BinaryIO | None) -> Table:
    """`content` is that of a compressed file. Any other is mapped, so that its shape is checked before it is read."""
    array = np.load(content or path, mmap_mode=None if content else "r", allow_pickle=False)
    check_shape(path, array.shape, None)
    return from_array(path, array)


def read_npz(path: Path, stack: ExitStack) -> Archive:
    arrays = stack.enter_context(np.load(path, allow_pickle=False))

    def read(name: str) -> Table:
        array = arrays[name]
        check_shape(path, array.shape, path.stat().st_size)
        return from_array(path, array)

    return {name: partial(read, name) for name in arrays if f"{name}.npy" in arrays.zip.NameToInfo}


def read_torch(path: Path) -> Table | Archive:
    import torch

    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is damaged, or holds pickled objects other than tensors; save a tensor, or a dict of tensors"
        ) from None

    def read(value: Any) -> Table:
        is_list = isinstance(value, list | tuple)
        items = value if is_list else [value]
        if not all(isinstance(item, torch.Tensor | int | float | complex) for item in items):
            raise InputError(f"{path} must hold a tensor or a dict of tensors, got a {type(value).__name__} of others")
        sizes = [item.numel() if isinstance(item, torch.Tensor) else 1 for item in items]
        check_shape(path, [sum(sizes)], path.stat().st_size)  # a view may repeat one value without end
        dense = [item.to_dense() if isinstance(item, torch.Tensor) else item for item in items]
        return from_array(path, labelled(dense if is_list else dense[0], str(path)).values)

    if isinstance(content, tuple) and len({np.shape(item) for item in content if isinstance(item, torch.Tensor)}) > 1:
        content = {f"arr_{place}": item for place, item in enumerate(content)}  # as NumPy names them
    if not isinstance(content, Mapping):
        return read(content)
    found = leaves(path, content, lambda node: node.items() if isinstance(node, Mapping) else None)
    return {name: partial(read, value) for name, value in found if not isinstance(value, str | None)}


def leaves(path: Path, root: Any, children: Any) -> Iterator[tuple[str, Any]]:
    """The ends of a tree, with names such as group/array. `children` gives a node's named children, or None."""
    pending, seen = [("", root)], 0
    while pending:
        name, node = pending.pop()
        if (inner := children(node)) is None:
            yield name, node
            continue
        entries = [(f"{name}/{key}" if name else str(key), child) for key, child in inner]
        seen += len(entries)
        if seen > limits.ARCHIVE_ENTRIES or name.count("/") > _DEEPEST_NESTING:
            raise InputError(f"{path} contains itself, or has over {limits.ARCHIVE_ENTRIES:,} entries, the limit")
        pending += reversed(entries)


def read_matlab(path: Path) -> Archive:
    """The formats before version 7.3, which is HDF5."""
    from scipy import io, sparse
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    size = path.stat().st_size
    check_expansion(path, _matlab_unpacked_size(path), size)
    variables = {name: value for name, value in io.loadmat(path).items() if not name.startswith("__")}

    def children(node: Any) -> Any:
        if isinstance(node, dict):
            return node.items()
        is_object = isinstance(node, MatlabFunction | MatlabObject | MatlabOpaque)  # whose fields are its internals
        is_struct = isinstance(node, np.ndarray) and node.dtype.names and node.size == 1 and not is_object
        return [(name, node[name].item()) for name in node.dtype.names] if is_struct else None

    def read(name: str, value: Any) -> Table:
        check_shape(path, value.shape, size)
        if value.dtype.kind not in NUMBER_KINDS:
            raise InputError(f"{path}: {name} is a cell array or an object; save it as a matrix of numbers")
        return from_array(path, value.toarray() if sparse.issparse(value) else value)

    def may_be_data(value: Any) -> bool:
        return hasattr(value, "dtype") and value.dtype.kind != "U" and not isinstance(value, MatlabFunction)

    return {name: partial(read, name, value) for name, value in leaves(path, variables, children) if may_be_data(value)}


def _matlab_unpacked_size(path: Path) -> int:
    """The bytes that the compressed variables declare, as SciPy cannot tell without unpacking them."""
    total = 0
    with path.open("rb") as file:
        header = file.read(_MATLAB_HEADER_BYTES)
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")  # a type and a number of bytes
        while header.startswith(b"MATLAB") and len(start := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(start)
            end = file.tell() + size
            if kind == _MATLAB_COMPRESSED:
                total += tag.unpack(zlib.decompressobj().decompress(file.read(_MATLAB_START_BYTES), tag.size))[1]
            file.seek(end)
    return total
