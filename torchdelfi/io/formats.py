"""Telling the format of a file from its content, and handing it to its reader."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from torchdelfi.core.errors import InputError
from torchdelfi.data.labels import Label, shown
from torchdelfi.io import archives, delimited, extras, fits, folders, hdf5, selection
from torchdelfi.io.index import with_index, without_suffix
from torchdelfi.io.table import Archive, Table
from torchdelfi.io.text import decoded
from torchdelfi.io.unpacking import decompressed, reading

_START_BYTES = 1024  # reach every signature below
_START_CHARACTERS = 100_000  # reach past the preamble of one of astropy's text tables

# Each signature has a byte that text has not, or is too long to be a name: a header may well begin PK1 or PAR1.
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "matlab hdf5": rb"MATLAB 7\.3 MAT-file",
    "matlab": rb"MATLAB 5\.0 MAT-file",
    "hdf5": rb"(.{512})?\x89HDF",
    "fits": rb"SIMPLE  = ",
    "parquet": rb"PAR1[\x00-\x08\x15]",
    "old torch": rb"\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19",
}
_ASTROPY_DIALECTS = {
    "ecsv": r"\A# %ECSV",
    "latex": r"^\\begin\{tabular\}",
    "aastex": r"^\\begin\{deluxetable",
    "cds": r"^Byte-by-byte Description of file",
    "daophot": r"^#N .*\n#U ",
    "ipac": r"\A(\\.*\n|\n)*(\|.*\|[ \t]*\n)+(?!\|)",
}
_SPREADSHEET = "a spreadsheet; save the sheet as CSV"
# Formats that are not read: what each is, and how to convert it.
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which is never read; if you trust it, load it and write it with numpy.save",
    rb"\xd0\xcf\x11\xe0": _SPREADSHEET,
    rb"ARROW1\x00|FEA1\x00": "an Arrow (Feather) file; convert it with pandas.read_feather(FILE).to_parquet(NEW)",
    rb"CDF[\x01\x02\x05]": "classic NetCDF; convert it with nccopy -k nc4 FILE NEW",
    rb"root\x00": "a ROOT file; read its arrays with uproot and write them with numpy.savez",
    rb"#ASDF ": "an ASDF file; read its arrays with asdf.open and write them with numpy.savez",
    rb"SQLite format 3\x00": "an SQLite database; export the table with sqlite3 -header -csv",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data file; write the table with write.csv",
    rb"SR\x00[\x04\x06]": "an IDL save file; read it with scipy.io.readsav and write it with numpy.savez",
    rb".{4}\x00{4}\{\"": "a safetensors file; load its tensors and write them with torch.save",
    rb".{257}ustar[\x00 ]": "a tar archive; unpack it, and name the file or the folder",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed with zstd, 7-Zip or RAR; unpack it first",
    rb"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*": "a picture; read its pixels with Pillow and write them with numpy.save",
    rb"\s*<(\?xml|VOTABLE|html|!DOCTYPE)": "XML or HTML; read it with astropy's Table.read and write it as ECSV",
    rb"\s*(\{\s*\"|\[\s*[\[{]|\[[-+\d\s.,eE]+\]\s*\Z)": "JSON; load it and write the numbers with numpy.save",
}
_BINARY_SUFFIXES = {".npy": "NumPy", ".npz": "NumPy", ".pt": "torch", ".pth": "torch", ".parquet": "Parquet"}


@contextmanager
def opened(path: Path, wanted: Sequence[Label] = ()) -> Iterator[Table | Archive]:
    """The table in a file, its several arrays, or the files of a folder. The caller will look for `wanted` columns."""

    def finished(read: Callable[[], Table]) -> Table:
        with reading(path):
            table = read()
        return with_index(table, wanted)

    with ExitStack() as stack:
        with reading(path):
            content = _files_in(path, wanted) if path.is_dir() else _binary_or_text(path, stack, wanted)
        if isinstance(content, str):
            content = _text_table(path, content, wanted)
        if isinstance(content, Table):
            yield with_index(content, wanted)
        elif content:
            content.update({name: partial(finished, read) for name, read in content.items()})
            yield content
        else:
            raise InputError(f"{path} holds no arrays of numbers")


def _files_in(folder: Path, wanted: Sequence[Label]) -> Archive:
    """Each goes by its name without the suffix, if that is its own."""

    def read(path: Path) -> Table:
        with opened(path, wanted) as content:
            return selection.one_table(path, content, "data")

    paths = [path for path in folders.visible(folder) if path.is_file()]
    stems = [str(without_suffix(path.name)) for path in paths]
    return {
        stem if stems.count(stem) == 1 else path.name: partial(read, path)
        for stem, path in zip(stems, paths, strict=True)
    }


def _binary_or_text(path: Path, stack: ExitStack, wanted: Sequence[Label]) -> Table | Archive | str:
    unpacked = decompressed(path)
    stream = None if unpacked is None else io.BytesIO(unpacked)
    with path.open("rb") as file:
        start = file.read(_START_BYTES) if unpacked is None else unpacked[:_START_BYTES]
    kind = _kind(path, start)
    if kind is None:
        return decoded(path, path.read_bytes() if unpacked is None else unpacked)
    if stream is not None and kind not in ("npy", "fits"):
        raise InputError(f"{path} is a compressed binary file; unpack it first")
    readers: dict[str, Callable[[], Table | Archive]] = {
        "npy": lambda: archives.read_npy(path, stream),
        "zip": lambda: _zip(path, stack),
        "matlab hdf5": lambda: hdf5.read_hdf5(path, stack, matlab=True),
        "matlab": lambda: archives.read_matlab(path),
        "hdf5": lambda: extras.perhaps_sacc(path, hdf5.read_hdf5(path, stack, wanted)),
        "fits": lambda: fits.read_fits(path, stream, stack),
        "parquet": lambda: extras.read_parquet(path),
        "old torch": lambda: archives.read_torch(path),
    }
    return readers[kind]()


def _kind(path: Path, start: bytes) -> str | None:
    """A key of `_SIGNATURES`, or None for text."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    for signature, advice in _FOREIGN.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{path} is {advice}")
    suffix = path.suffix.lower()
    if suffix in _BINARY_SUFFIXES:
        raise InputError(f"{path} is damaged, or is not a {_BINARY_SUFFIXES[suffix]} file")
    if suffix in (".h5", ".hdf5"):  # its signature may stand further in
        return "hdf5"
    return "matlab" if suffix == ".mat" and b"\0" in start else None  # version 4 has no signature


def _zip(path: Path, stack: ExitStack) -> Table | Archive:
    with zipfile.ZipFile(path) as archive:
        archives.check_zip(path, archive)
        members = archive.namelist()
    if any(name.endswith("/data.pkl") for name in members):
        return archives.read_torch(path)
    if "[Content_Types].xml" in members or "content.xml" in members:
        raise InputError(f"{path} is {_SPREADSHEET}")
    if members and not any(name.endswith(".npy") for name in members):
        raise InputError(f"{path} is a zip archive of {shown(members)}; unpack it, and name the file or the folder")
    return archives.read_npz(path, stack)


def _text_table(path: Path, text: str, wanted: Sequence[Label]) -> Table:
    start = re.sub(r"\r\n?", "\n", text[:_START_CHARACTERS])
    for dialect, signature in _ASTROPY_DIALECTS.items():
        if (match := re.search(signature, start, re.MULTILINE)) and start[match.end() :].strip():
            with reading(path):
                return extras.read_astropy_text(path, text, dialect)
    return delimited.parse(path, text, wanted)
