"""Getting at the bytes of a file that may be damaged, or may unpack to more than the memory."""

import bz2
import gzip
import lzma
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiError, InputError

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_CHUNK_BYTES = 2**20  # unpacked between two checks of the limit
_BYTES_PER_VALUE = 8  # most values become doubles
_LONGEST_REASON = 160  # characters of another library's message


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into one short error, and silence its warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except DelfiError:
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        if "allow_pickle" in reason or "Python objects" in reason:
            reason = "it holds pickled objects, which are never read"
        raise InputError(f"cannot read {path}: {reason.splitlines()[0][:_LONGEST_REASON]}") from None


def check_expansion(path: Path, unpacked: int, packed: int, *, is_text: bool = False) -> None:
    """Refuse `packed` bytes that would become `unpacked` bytes, if that is beyond the limits."""
    allowance = limits.TEXT_ALLOWANCE if is_text else limits.ARRAY_ALLOWANCE
    if unpacked > max(allowance, limits.EXPANSION * packed):
        raise InputError(
            f"{path} expands to over {allowance // 2**20:,} MiB and over {limits.EXPANSION} times its size, "
            "which is the limit; if it is sound, store it uncompressed"
        )


def check_shape(path: Path, shape: Sequence[int], packed: int | None) -> None:
    """Refuse an array before it is read. `packed` is the size of the file that holds it, if one file does."""
    count = math.prod(shape)
    limits.count(count, f"the number of values in {path}", 0, limits.RAW_VALUES)
    if packed is not None:
        check_expansion(path, count * _BYTES_PER_VALUE, packed)


def decompressed(path: Path) -> bytes | None:
    """The content of a gzip, bzip2 or xz file, or None for any other."""
    with reading(path), path.open("rb") as packed:
        start = packed.read(16)
        decompressor = next((opener for mark, opener in _DECOMPRESSORS.items() if re.match(mark, start)), None)
        if decompressor is None:
            return None
        packed.seek(0)
        with decompressor(packed) as stream:
            chunks = [stream.read(_CHUNK_BYTES)]
            is_text = not chunks[0].startswith((b"\x93NUMPY", b"SIMPLE  ="))
            while chunk := stream.read(_CHUNK_BYTES):
                # Against the bytes read so far, so that the refusal comes early.
                check_expansion(path, len(chunks) * _CHUNK_BYTES + len(chunk), packed.tell(), is_text=is_text)
                chunks.append(chunk)
        return b"".join(chunks)
