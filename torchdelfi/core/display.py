"""Numbers and short tables as people read them."""

import html
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

_MOST_VALUES = 6  # of a discrete parameter, in one line
_LARGE = 1e6  # from here on, a number is written with an exponent
_MOST_DIGITS = 15  # of a value; double precision has no more


def figure(value: float, decimals: int, sign: str = "") -> str:
    """Write a number for a message: with so many decimals, or with an exponent if it is large.

    Examples:
        >>> figure(2.345, 1), figure(-0.001, 2), figure(3.14e150, 1), figure(0.5, 1, "+")
        ('2.3', '0.00', '3.1e150', '+0.5')
    """
    if abs(value) < _LARGE:
        return f"{value:{sign}z.{decimals}f}"
    return re.sub(r"e\+0*", "e", f"{value:{sign}.1e}")


def rounded(value: float, error: float) -> str:
    """A value with two significant digits of its error.

    Examples:
        >>> rounded(-19.0402, 0.0235), rounded(2.1e-9, 3.3e-11)
        ('-19.040 ± 0.024', '(2.100 ± 0.033)e-9')
    """
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:g} ± {error:g}"
    if error < abs(value) * 10.0**-_MOST_DIGITS:  # the rounding of a constant
        return rounded(value, 0.0)
    exponent = math.floor(math.log10(max(abs(value), error)))
    if not -4 < exponent < 6:
        return f"({rounded(value / 10.0**exponent, error / 10.0**exponent)})e{exponent}"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:z.{digits}f} ± {error:.{digits}f}"


def plain_value(value: float, error: float) -> str:
    """A value alone, to the digits that its error calls for."""
    return re.sub(r" ± [\d.]+|[()]", "", rounded(value, error))


def constraint_text(values: Mapping[str, float]) -> str:
    """A mean with its width, and a limit if there is one.

    Examples:
        >>> constraint_text({"mean": 0.051, "std": 0.042, "upper_95": 0.1321})
        '0.051 ± 0.042, < 0.132 (95%)'
    """
    if "mean" not in values:  # of a blind run
        return f"hidden ± {plain_value(values['std'], values['std'])}"
    sides = (("upper_95", "<"), ("lower_95", ">"))
    limits = [f"{sign} {plain_value(values[key], values['std'])} (95%)" for key, sign in sides if key in values]
    return ", ".join([rounded(values["mean"], values["std"]), *limits])


def as_text(title: str, rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(key) for key, _ in rows)
    return "\n".join([title, *(f"  {key:<{width}}  {value}" for key, value in rows)])


def as_html(title: str, rows: Sequence[Sequence[str]]) -> str:
    cell = '<td style="text-align:left">{}</td>'
    body = "".join(f"<tr>{''.join(cell.format(html.escape(text)) for text in row)}</tr>" for row in rows)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def latex_number(text: str) -> str:
    r"""One of our texts with numbers, as mathematics.

    Examples:
        >>> print(latex_number("(2.10 ± 0.03)e-9, < 2.2e-9 (95%)"))
        $(2.10 \pm 0.03) \times 10^{-9},\ < 2.2 \times 10^{-9}\ (95\%)$
    """
    for sign, latex in {"±": r"\pm", "%": r"\%", ", ": r",\ ", " (": r"\ (", " σ": r"\sigma", "–": "-"}.items():
        text = text.replace(sign, latex)
    text = re.sub(r"(?<=[\d)])e(-?\d+)", r" \\times 10^{\1}", text)
    return "$" + re.sub(r"hidden| to ", r"\\mbox{\g<0>}", text) + "$"


def latex_text(text: str) -> str:
    """What stands between dollar signs stays mathematics."""
    pieces = text.split("$") if text.count("$") % 2 == 0 else [text]
    return "$".join(each if place % 2 else re.sub(r"[&%#_$]", r"\\\g<0>", each) for place, each in enumerate(pieces))


def as_latex(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    first, *others = (" & ".join(row) + r" \\" for row in (header, *rows))
    return "\n".join(
        [rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}", first, r"\hline", *others, "\\end{tabular}\n"]
    )


def as_markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def percent(probability: float) -> str:
    """Write a probability with two significant digits of it, or of what it lacks to certainty.

    Examples:
        >>> percent(0.0123), percent(0.5), percent(0.9877), percent(1e-9), percent(1.0)
        ('1.2%', '50%', '98.8%', '< 0.01%', '> 99.99%')
    """
    if (least := min(probability, 1 - probability)) < 1e-4:
        return "< 0.01%" if probability < 0.5 else "> 99.99%"
    return f"{probability:.{max(0, -1 - math.floor(math.log10(least)))}%}"


def probability_text(probabilities: Mapping[Any, float]) -> str:
    """Write the likeliest values of a discrete parameter, in their order.

    Examples:
        >>> probability_text({0: 0.988, 1: 0.012})
        '0: 98.8%, 1: 1.2%'
    """
    likeliest = sorted(probabilities, key=probabilities.__getitem__)[-_MOST_VALUES:]
    texts = [f"{value}: {percent(p)}" for value, p in probabilities.items() if value in likeliest]
    return ", ".join(texts if len(texts) == len(probabilities) else [*texts, "..."])


def parameter_texts(summary: Mapping[str, Any]) -> dict[str, str]:
    """Return the constraint on each parameter of a run's summary.json, or its probabilities if it is discrete."""
    texts = {name: constraint_text(values) if values else "hidden" for name, values in summary["parameters"].items()}
    return texts | {name: probability_text(own) for name, own in summary.get("probabilities", {}).items()}


def bayes_factor_text(factor: Mapping[str, Any]) -> str:
    """Write ln B with its error, or its bound if it has one.

    Examples:
        >>> bayes_factor_text({"value": -2.74, "error": 0.41, "bound": None}), bayes_factor_text({"bound": 8.26})
        ('-2.74 ± 0.41', '> 8.3')
    """
    if (bound := factor["bound"]) is not None:
        return f"{'>' if bound > 0 else '<'} {figure(bound, 1)}"
    return f"{figure(factor['value'], 2)} ± {figure(factor['error'], 2)}"
