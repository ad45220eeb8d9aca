"""The result of comparing models: their probabilities and Bayes factors, with errors and checks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from torchdelfi.checks.finding import Finding
from torchdelfi.core.display import as_html, as_text, bayes_factor_text, figure, percent
from torchdelfi.core.errors import unknown
from torchdelfi.evidence.contender import Contender
from torchdelfi.evidence.odds import Odds
from torchdelfi.posterior.posterior import Estimate
from torchdelfi.priors.discrete import DiscreteBlock

_MOST_ERROR = 1.0  # of ln B, with which a verdict could move by two steps of Jeffreys' scale
_DECIDED = 3.0  # a ln B that exceeds this by two errors is clear, whatever its error
_RELEVANT = 0.05  # the probability from which a model's own warnings are the comparison's; a poor model must misfit


@dataclass(frozen=True)
class BayesFactor(Estimate):
    """ln B with its standard error.

    Attributes:
        bound: None, unless ln B is beyond what the simulations can test. It then lies at least so far from zero, and
            `value` is an extrapolation. Quote the bound.
    """

    bound: float | None = None

    def __str__(self) -> str:
        return bayes_factor_text(asdict(self))


def summary_of(
    probabilities: dict[str, float],
    between: Callable[[str, str], BayesFactor],
    findings: Sequence[Finding],
    warnings: Sequence[str],
    notes: Sequence[str],
) -> dict[str, Any]:
    """Return the results of a comparison as plain data. `between` gives the Bayes factor of two models by name."""
    names = list(probabilities)
    return {
        "models": probabilities,
        "log_bayes_factors": {a: {b: asdict(between(a, b)) for b in names if b != a} for a in names},
        "diagnostics": list(map(asdict, findings)),
        "warnings": list(warnings),
        "notes": list(notes),
    }


class ModelComparison:
    """What `compare_models` returns. Print it for a table.

    Attributes:
        probabilities: of each model, by its name.
        best: the name of the likeliest.
        models: each one's `Model`, as `train` or `fit` returns it.
        posteriors: each one's `Posterior`.
        findings: the checks of the comparison itself.
        warnings: reasons not to trust the result, in plain words.
        notes: the method, and the warnings of the models that the data rule out.
    """

    def __init__(self, contenders: Mapping[str, Contender], odds: Odds, prior: DiscreteBlock) -> None:
        """Put together the `odds` of some models and the `prior` of their index."""
        self.models = {name: each.model for name, each in contenders.items()}
        self.posteriors = {name: each.posterior for name, each in contenders.items()}
        self._odds, self._names = odds, list(contenders)
        shares = (odds.near + odds.offsets + prior.log_probs.to(odds.near)).softmax(0).tolist()
        self.probabilities = dict(zip(self._names, shares, strict=True))
        self.best = max(self.probabilities, key=self.probabilities.__getitem__)
        self.findings = [self._error_finding(), odds.finding]
        self.warnings = [finding.message for finding in self.findings if finding.passed is False]
        self.notes = [f"The models were told apart by {odds.description}."]
        for name, each in contenders.items():
            own = self.warnings if self.probabilities[name] > _RELEVANT else self.notes
            own += [f"{name}: {text}" for text in each.warnings]

    def _places(self, *names: str) -> list[int]:
        for name in names:
            if name not in self._names:
                raise unknown("model", name, self._names)
        return [self._names.index(name) for name in names]

    def bayes_factor(self, first: str, second: str) -> BayesFactor:
        """Return ln B of the data, with `.value`, `.error` and `.bound`. It is positive where they favour `first`."""
        (i, j), odds = self._places(first, second), self._odds
        if i == j:
            return BayesFactor(0.0, 0.0)
        value = float((odds.near + odds.offsets)[i] - (odds.near + odds.offsets)[j])
        error = math.sqrt(sum(float(each[i, j]) for each in odds.variances.values()))
        ahead, behind = (i, j) if value > 0 else (j, i)
        if (counted := odds.counted_bound(ahead, behind)) is None or error <= _MOST_ERROR:
            return BayesFactor(value, error)
        least = max(counted, abs(value) - 2 * error)
        return BayesFactor(value, error, math.copysign(least, value) if least > 0 else None)

    def _error_finding(self) -> Finding:
        """Test the error of the likeliest model's Bayes factor over each rival that is not clearly ruled out."""
        factors = {name: self.bayes_factor(self.best, name) for name in self._names if name != self.best}
        least = {name: each.bound or each.value - 2 * each.error for name, each in factors.items()}
        undecided = [name for name in factors if least[name] < _DECIDED] or [min(least, key=least.__getitem__)]
        rival = max(undecided, key=lambda name: factors[name].error)
        i, j = self._places(self.best, rival)
        causes = {cause: float(each[i, j]) ** 0.5 for cause, each in self._odds.variances.items()}
        passed = factors[rival].error <= _MOST_ERROR or least[rival] >= _DECIDED
        message = (
            f"The error of ln B between {' and '.join(sorted((self.best, rival), key=self._names.index))} is "
            f"{figure(factors[rival].error, 2)}, most of all from {max(causes, key=causes.__getitem__)}."
        )
        advice = "" if passed else " That leaves the verdict open. Run more simulations, in rounds if you can."
        return Finding("error of ln B", passed, message + advice, {"errors": causes})

    def summary(self) -> dict[str, Any]:
        """Return all results as plain data, as the command line writes them to summary.json."""
        return summary_of(self.probabilities, self.bayes_factor, self.findings, self.warnings, self.notes)

    def plot(self) -> Any:
        """Draw the Bayes factors beside the test of the probabilities, and return the matplotlib figure."""
        from torchdelfi.report.evidence import comparison_figure

        return comparison_figure(self.summary())

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            (
                name,
                percent(self.probabilities[name])
                + f", ln B {self.bayes_factor(name, self.best)}" * (name != self.best),
            )
            for name in sorted(self._names, key=self.probabilities.__getitem__, reverse=True)
        ]
        return [*rows, *(("warning", text) for text in self.warnings)]

    def __repr__(self) -> str:
        return as_text(f"Models, with ln B over {self.best}", self._rows())

    def _repr_html_(self) -> str:
        return as_html(f"Models, with ln B over {self.best}", self._rows())
