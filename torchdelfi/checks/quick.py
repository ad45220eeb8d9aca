"""The quick checks, which every posterior gets. To add one, write it and list it in `QUICK_CHECKS`."""

from torchdelfi.checks import convergence
from torchdelfi.checks.error import error_finding
from torchdelfi.checks.finding import Finding
from torchdelfi.checks.known import known_finding
from torchdelfi.checks.leftover import leftover_finding
from torchdelfi.checks.misspecification import of_trials, predictive_finding
from torchdelfi.checks.protocol import Case, Check
from torchdelfi.posterior.posterior import Posterior


def extrapolation(case: Case, posterior: Posterior) -> Finding:
    """Test whether the observed summaries lie among the simulated ones."""
    return of_trials([case.check_data.cloud.finding(summary) for summary in case.summaries.x])


def known_quantities(case: Case, posterior: Posterior) -> Finding | None:
    """Test whether the observation's known quantities and gaps were simulated."""
    return known_finding(case.compressor, case.summaries.context) if case.compressor.has_context else None


def fit_to_the_summaries(case: Case, posterior: Posterior) -> Finding:
    """Compare the observed summaries with their posterior predictive distribution."""
    return predictive_finding(posterior.completed(posterior.survey), case.summaries, case.likelihood, case.random)


def fit_to_the_raw_data(case: Case, posterior: Posterior) -> Finding | None:
    """Test whether the observation's residual, given its summaries, looks like the simulations' noise."""

    def of_one(trial: int) -> Finding:
        white = case.check_data.cloud.white(case.summaries.x[trial, None])
        each = [reference.finding(case.data[trial : trial + 1], white) for reference in case.check_data.references]
        if each[0].values.get("noise_free"):  # whose statistics are then unlike any simulation's
            return each[0]
        return min(each, key=lambda finding: (False, True, None).index(finding.passed))

    return of_trials(list(map(of_one, range(len(case.summaries))))) if case.check_data.references else None


def valid_region(case: Case, posterior: Posterior) -> Finding:
    """Test whether the posterior lies where there were simulations."""
    return case.region.finding(posterior.completed(posterior.survey))


def error(case: Case, posterior: Posterior) -> Finding:
    """Report the posterior's estimated error, and test it."""
    return error_finding(posterior, case.advice, case.simulations)


def sampler(case: Case, posterior: Posterior) -> Finding:
    """Test whether the sampler has enough effective draws."""
    return convergence.sampler_finding(posterior)


def lost_calls(case: Case, posterior: Posterior) -> Finding | None:
    """Test whether the calls that were lost could have changed the posterior."""
    return None if case.check_data.losses is None else case.check_data.losses.finding(posterior)


def compression(case: Case, posterior: Posterior) -> Finding | None:
    """Report how much more information the raw data hold than their summaries."""
    return None if case.compressor.leftover is None else leftover_finding(case.compressor.leftover, _names(posterior))


def _names(posterior: Posterior) -> tuple[str, ...]:
    """Return the names of the model's parameters, with any that were fixed after training."""
    return posterior.product.factors[0].names


QUICK_CHECKS: tuple[Check, ...] = (
    error,
    extrapolation,
    known_quantities,
    fit_to_the_summaries,
    fit_to_the_raw_data,
    valid_region,
    sampler,
    lost_calls,
    compression,
)
