"""A simulator that is a command."""

import hashlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.data.labelled import Labelled
from torchdelfi.data.reading import many_simulations
from torchdelfi.io.outputs import Output, Simulation
from torchdelfi.io.reference import Reference
from torchdelfi.simulation.calls import MACHINE_FAULTS, Empty, Failed, Lost, machine_fault

_PLACEHOLDER = re.compile(r"\{([^{}:\n]+)(?::([-+ 0-9.]*[dEeFfGg]))?\}")
_OWN_NAMES = ("seed", "output", "template")
_KEPT_BYTES = 4000  # of the end of the error output, which is enough for a traceback
_SHELL_OFFSET = 128  # a shell exits with this plus the number of the signal that ended its command
_FATAL_SIGNALS = ("SIGSEGV", "SIGKILL", "SIGABRT", "SIGBUS", "SIGFPE", "SIGILL", "SIGTERM", "SIGXCPU")
_NOT_FOUND = 127  # the status with which a shell says that it cannot find a command
_SPARE_BYTES = 2**16  # a disk without room for so many may have cut an output short
_LARGEST_HASHED = 2**27  # bytes; a larger file among the arguments is data, and counts by its size


class Program:
    """A command that is run once for each simulation, in a scratch folder of its own and without a shell.

    In the command and the template, `{NAME}` becomes the value of a parameter, `{seed}` an integer below 2³¹,
    `{output}` the path to write to, and `{template}` that of the filled template. A format may follow, as in
    `{omega_m:.6f}`. Other braces stay as they are.

    Args:
        command: the program and its arguments, as a list. Those that name existing files are made absolute.
        template: a parameter file with placeholders. Its filled copy has the same name in the scratch folder.
        output: the file that the program writes in the scratch folder, perhaps as FILE:NAME. Without this or an
            `{output}`, the data are its standard output. Any format of the command line will do.
        folder: what relative paths in `command` and `template` start from; by default the current folder.

    Examples:
        >>> Program(["echo", "{mu}", "{seed}"])({"mu": 0.5}, seed=3).values
        array([0.5, 3. ])
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        template: str | os.PathLike[str] | None = None,
        output: str | None = None,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        if isinstance(command, str | os.PathLike) or not len(command):
            raise InputError('the command must be a list, such as ["./sim", "--om", "{omega_m}"]; no shell splits it')
        base, self._template_name, self._template = Path(folder).absolute(), "", ""
        if template is not None:
            self._template_name = Path(template).name
            try:
                self._template = (base / template).read_bytes().decode(errors="surrogateescape")
            except OSError as error:
                raise InputError(f"cannot read the template {base / template}: {error.strerror}") from None
        if output is not None and (Path(output).is_absolute() or ".." in Path(output).parts):
            raise InputError(f"the output {output} must lie in the scratch folder, or calls would overwrite each other")
        self._output = output
        first, *rest = map(str, command)
        self._command = [_executable(first, base), *(self._anchored(argument, base) for argument in rest)]
        self._wanted = {match[1] for text in (*self._command, self._template) for match in _PLACEHOLDER.finditer(text)}
        if "template" in self._wanted and template is None:
            raise InputError("the command has {template}, but no template was given")

    def _anchored(self, argument: str, base: Path) -> str:
        path, output = base / argument, (self._output or "").partition(":")[0]
        if self._template_name and path.name == self._template_name and os.path.isfile(path):  # noqa: PTH113
            return "{template}"
        exists = os.path.exists if "/" in argument else os.path.isfile  # these take names of any length
        return str(path) if exists(path) and Path(argument) != Path(output) else argument

    def require_parameters(self, names: Sequence[str]) -> None:
        """Refuse a program that would not be told every parameter."""
        if taken := [name for name in names if name in _OWN_NAMES]:
            raise InputError(f"a program's parameter cannot be called {taken[0]}, as that placeholder is taken")
        if unused := [name for name in names if name not in self._wanted]:
            others = sorted(name for name in self._wanted - {*names, *_OWN_NAMES} if name.isidentifier())
            hint = f", but there is {{{others[0]}}}, which is no parameter" if others else ""
            raise InputError(f"neither the command nor a template has {{{unused[0]}}}{hint}")

    def digest(self) -> str:
        """Changes with the command, the template, and the content of the files that the command names."""

        def content(argument: str) -> bytes:
            if not (argument.startswith("/") and os.path.isfile(argument)):  # noqa: PTH113
                return os.fsencode(argument)
            size = Path(argument).stat().st_size
            return Path(argument).read_bytes() if size <= _LARGEST_HASHED else str(size).encode()

        return hashlib.sha256(b"\0".join(map(content, [*self._command, self._template]))).hexdigest()[:16]

    def __call__(self, parameters: Mapping[str, float], seed: int = 0) -> Any:
        """The data of one call, read on their own."""
        data = many_simulations([self.output(parameters, seed)], "the output")
        pairs = zip(data.layout.parts, data.parts, strict=True)
        parts = {part.name: Labelled(values[0], part.columns, part.index, part.form) for part, values in pairs}
        return parts.get(None, parts)

    def output(self, parameters: Mapping[str, float], seed: int = 0) -> Simulation:
        """The data of one call, for a run that reads them beside those of its other calls."""
        try:
            with tempfile.TemporaryDirectory(prefix="torchdelfi-", ignore_cleanup_errors=True) as name:
                return self._run_in(Path(name), parameters, seed)
        except OSError as error:  # the program's own errors come as its status
            raise machine_fault(error) from error

    def _run_in(self, folder: Path, parameters: Mapping[str, float], seed: int) -> Simulation:
        scratch, printed, errors = (folder / entry for entry in ("scratch", "standard output", "errors"))
        scratch.mkdir()
        path = scratch / (self._output or "output").partition(":")[0]
        values = {**parameters, "seed": seed, "output": path, "template": scratch / self._template_name}
        if self._template_name:
            filled = _filled(self._template, values).encode(errors="surrogateescape")
            (scratch / self._template_name).write_bytes(filled)
        # Files, as pipes would be held open by any child that the program leaves running.
        with printed.open("wb") as stdout, errors.open("wb") as stderr:
            command = [_filled(argument, values) for argument in self._command]
            status = subprocess.call(command, cwd=scratch, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
        said = _end_of(errors) or (_end_of(printed) if status else "")
        _require_room(folder, said)
        said = f" It said:\n{said}" if said else ""
        if ended_by := fatal_signal(status):
            raise Lost(f"was ended by {ended_by}.{said}")
        if status:
            hint = " It runs in a scratch folder, so paths within it must be absolute." * (status == _NOT_FOUND)
            raise Failed(f"{Path(command[0]).name} exited with status {status}.{hint}{said}")
        try:
            output = self._read(path if self._output or "output" in self._wanted else printed, list(parameters))
            if not any(map(len, output.parts.values())):
                raise Empty(f"cannot read what {Path(command[0]).name} wrote: it holds no numbers.{said}")
            return output.alone()
        except InputError as error:
            cause = str(error).replace(f"{scratch}/", "").replace(f"{folder}/", "its ")
            raise Failed(f"cannot read what {Path(command[0]).name} wrote: {cause}.{said}") from None

    def _read(self, path: Path, names: list[str]) -> Output:
        if not path.exists():  # NumPy, for one, adds a suffix of its own
            path = next(iter(sorted(path.parent.glob(f"{path.name}.*"))), path)
        if not path.is_file():
            raise InputError(f"there is no file {path}")
        return Output.read(path, Reference(path, (self._output or "").partition(":")[2] or None).steps, names)

    def __repr__(self) -> str:
        return f"Program({self._command})"


def _require_room(folder: Path, said: str) -> None:
    """A program on a full disk may fail, or cut its output short without a word."""
    for code in MACHINE_FAULTS:
        if os.strerror(code) in said:
            raise OSError(code, os.strerror(code), str(folder))
    try:
        (folder / "room").write_bytes(bytes(_SPARE_BYTES))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None


def fatal_signal(status: int) -> str | None:
    """The signal that ended a process with this exit status, or the command of a shell."""
    for known in signal.Signals:
        if status == -known or (status == _SHELL_OFFSET + known and known.name in _FATAL_SIGNALS):
            return known.name
    return None


def _executable(name: str, base: Path) -> str:
    path = shutil.which(base / name if "/" in name else name) or shutil.which(base / name)
    if path is None:
        cause = "it is not executable" if (base / name).is_file() else "there is no such program"
        raise InputError(f"cannot run {name}: {cause}")
    return str(Path(path).absolute())


def _filled(text: str, values: Mapping[str, Any]) -> str:
    def spelled(match: re.Match[str]) -> str:
        if match[1] not in values:
            return match[0]
        value, style = values[match[1]], match[2]
        if isinstance(value, Path):
            return str(value)
        if style:
            return format(round(value) if style.endswith("d") else value, style)
        # Without an exponent, as many parsers take -1e-05 for an option.
        return str(value) if isinstance(value, int) else np.format_float_positional(float(value), trim="0")

    return _PLACEHOLDER.sub(spelled, text)


def _end_of(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _KEPT_BYTES))
        return file.read().decode(errors="replace").strip()
