"""Matching the names of columns, parts and rows."""

import re
from collections.abc import Sequence
from numbers import Integral, Real

from torchdelfi.core.errors import InputError

Label = str | int | float
Labels = tuple[Label, ...]

_ID_NAME = re.compile(
    r"index|idx|row|name|unnamed:\d+(\.\d+)?|(obj(ect)?|source|target)?id|"
    r"(sim(ulation)?|run|reali[sz]ation)(id|index|number|no)?"
)
_MOST_SHOWN = 6  # names in an error, which must stay short


def as_label(value: object) -> Label:
    """A name in a type that a checkpoint can hold."""
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real) else str(value)


def spelling(label: Label) -> str:
    """What two ways of writing one name have in common.

    Examples:
        >>> spelling("0.010") == spelling(0.01), spelling("Omega_M") == spelling("omega_m")
        (True, True)
    """
    text = str(label).strip().lower()
    if text.isascii() and text.isdecimal():  # a long id stays exact
        return text.lstrip("0") or "0"
    try:
        return text if "_" in text else f"{float(text):.15g}"
    except ValueError:
        return text


def is_id_name(label: Label) -> bool:
    """Whether a column's name is a usual one for the ids of rows, such as `id`, `objID`, `sim_id` or `name`."""
    return _ID_NAME.fullmatch(re.sub(r"[ _]", "", str(label).lower())) is not None


def is_note_name(label: Label) -> bool:
    """Whether a column's name says that its text is for people, and no data."""
    return spelling(label).removesuffix("s") in ("note", "comment", "remark", "description")


def are_positions(labels: Sequence[Label]) -> bool:
    """Whether these are 0, 1, 2, ..., which pandas gives to what has no names."""
    return all(str(label) == str(position) for position, label in enumerate(labels))


def same_set(first: Sequence[Label], second: Sequence[Label]) -> bool:
    """Whether both have the same names, each once."""
    spellings = set(map(spelling, first))
    return len(spellings) == len(first) == len(second) and spellings == set(map(spelling, second))


def shown(labels: Sequence[Label]) -> str:
    return ", ".join(str(label)[:40] for label in labels[:_MOST_SHOWN]) + ", ..." * (len(labels) > _MOST_SHOWN)


def places(given: Sequence[Label], wanted: Sequence[Label], what: str, kind: str = "column") -> list[int]:
    """Where each wanted name stands among `own`. The exact name wins over another spelling, and others are left out.

    Examples:
        >>> places(["B", "seed", "a"], ["a", "b"], "theta")
        [2, 0]
    """
    if tuple(given) == tuple(wanted):
        return list(range(len(given)))
    exact: dict[Label, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for place, label in enumerate(given):
        exact.setdefault(label, []).append(place)
        loose.setdefault(spelling(label), []).append(place)
    found = [exact.get(name) or loose.get(spelling(name), []) for name in wanted]
    taken: set[int] = set()
    for name, options in zip(wanted, found, strict=True):
        if len(options) != 1 or options[0] in taken:
            used = {place for others in found for place in others}
            unused = [label for place, label in enumerate(given) if place not in used]
            detail = f"it has {shown(unused)} instead" if unused and not options else f"it has {shown(given)}"
            raise InputError(f"{what} must have one {kind} named {name!r}; {detail}")
        taken.add(options[0])
    return [options[0] for options in found]


def row_number(label: Label) -> int | str | None:
    """The last whole number in a row's label, such as 7 in LH_7. An id such as 701.10 is its own number."""
    if re.fullmatch(r"-?\d*\.\d+", spelling(label)):
        return str(label)
    numbers = re.findall(r"\d{1,40}", spelling(label))
    return int(numbers[-1]) if numbers else None


def pairing(theta_rows: Sequence[Label] | None, data_rows: Sequence[Label] | None) -> list[int] | None:
    """The row of the data for each row of theta, or None where the labels do not speak against their order.

    Labels pair by their text, or else by the number in them, so that LH_7 finds sim_7.

    Examples:
        >>> pairing(["LH_0", "LH_1", "LH_2"], ["sim_2", "sim_0", "sim_1"])
        [1, 2, 0]
    """
    if theta_rows is None or data_rows is None or tuple(theta_rows) == tuple(data_rows):
        return None
    rows = {str(label): row for row, label in enumerate(data_rows)}
    if len(rows) == len(data_rows) == len(theta_rows) and rows.keys() == set(map(str, theta_rows)):
        return [rows[str(label)] for label in theta_rows]
    if same_set(theta_rows, data_rows):
        return places(data_rows, theta_rows, "the data", "row")
    wanted, given = ([str(row_number(label)) for label in rows] for rows in (theta_rows, data_rows))
    if same_set(wanted, given):
        return places(given, wanted, "the data", "row")
    if wanted == given or are_positions(theta_rows) or are_positions(data_rows):
        return None
    known = set(given)
    lacking = [label for label, number in zip(theta_rows, wanted, strict=True) if number not in known]
    cause = f"the data have no row for {shown(lacking)}" if lacking else "some repeat, or are in the data alone"
    raise InputError(f"the rows of theta and of the data have labels that do not pair up: {cause}")
