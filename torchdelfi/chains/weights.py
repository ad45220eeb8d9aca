"""Finding the column of a table that holds the weights of its samples."""

import re
from collections.abc import Mapping

import numpy as np

_WORD = r"(weights?|wgts?|wts?)"
_OF_WHAT = r"((samples?|importance|imp|is|posterior|post|norm|normali[sz]ed|unnormali[sz]ed)_?)*"
_PLAIN = re.compile(rf"{_OF_WHAT}{_WORD}|mult(iplicity|iplicities)?")
_LOGARITHMIC = re.compile(rf"{_OF_WHAT}(log|ln)_?{_OF_WHAT}({_WORD}|w)|{_OF_WHAT}{_WORD}_(log|ln)")
# Names that may mean weights or a parameter. An element of a vector, such as weight_1, is a parameter.
_SUGGESTIVE = re.compile(r"(.*weights?|(.*_)?(wgts?|wts?))(_\D*)?|(n_?)?(counts?|repeats?)|freq(uency)?|lw")
_IS_LOGARITHM = re.compile(r"(^|_)(log|ln)|^lw$")
_SUM_TOLERANCE = 1e-3  # weights that were normalised and then written with four digits sum to one within this


def _words(label: object) -> str:
    """Return a name in lower case with its words joined by underscores, so that `Log(weight)` is `log_weight`."""
    return "_".join(re.findall(r"[a-z0-9]+", str(label).lower()))


def is_weight(label: object) -> bool:
    """Whether a name means the weights of samples, or their natural logarithms."""
    return any(form.fullmatch(_words(label)) for form in (_PLAIN, _LOGARITHMIC))


def suggests_weights(label: object) -> bool:
    """Whether a name means weights, or may."""
    return is_weight(label) or _words(label) == "w" or _SUGGESTIVE.fullmatch(_words(label)) is not None


def from_logarithms(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_weights[np.isfinite(log_weights)].max(initial=-np.finfo(float).max))


def as_weights(label: object, values: np.ndarray) -> np.ndarray:
    """Return the weights in a column, whose name says whether it has their logarithms."""
    name = _words(label)
    if "log10" in name or "log_10" in name:
        return from_logarithms(np.log(10) * values)
    return from_logarithms(values) if _LOGARITHMIC.fullmatch(name) or _IS_LOGARITHM.search(name) else values


def _may_be_weights(label: object, values: np.ndarray, is_taken: bool) -> bool:
    """Whether a column of another name looks like weights. One that `is_taken` will otherwise be a parameter."""
    name = _words(label)
    if not np.ptp(values) > 0:
        return False
    if _SUGGESTIVE.fullmatch(name) and _IS_LOGARITHM.search(name):
        return True
    with np.errstate(over="ignore"):
        total = values.sum() if values.min() >= 0 else np.exp(values).sum()
    if abs(total - 1) < _SUM_TOLERANCE:
        return True
    # w is more often the dark energy's equation of state, or a width.
    is_named_so = _SUGGESTIVE.fullmatch(name) or (name == "w" and (not is_taken or (values % 1 == 0).all()))
    return bool(is_named_so and values.min() >= 0)


def weights_among(columns: Mapping[str, np.ndarray], are_taken: bool) -> tuple[np.ndarray | None, str]:
    """Return the weights among some columns, and what is ambiguous about them, if anything is.

    Args:
        columns: those that the user has not named as parameters.
        are_taken: whether those that hold no weights will be parameters, rather than be left out.
    """
    found = {label: as_weights(label, values) for label, values in columns.items() if is_weight(label)}
    if not found:
        unclear = [label for label, values in columns.items() if _may_be_weights(label, values, are_taken)]
        return None, f"the column {unclear[0]!r} may hold the weights of the samples" if unclear else ""
    first, *others = found.values()
    if all(np.allclose(other / other.max(), first / first.max(), 1e-3, 1e-4) for other in others):
        return first, ""
    return None, f"the samples have several columns of weights, which differ ({', '.join(found)})"
