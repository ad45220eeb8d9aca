"""The built-in estimators by name, and the conversion of a user's `estimator=` argument."""

from torch import nn

from torchdelfi.core import names
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.estimators import fitting  # noqa: F401  (registers the densities for loading)
from torchdelfi.estimators.bayesian import BayesianMDN
from torchdelfi.estimators.ensemble import Ensemble
from torchdelfi.estimators.flow import Flow
from torchdelfi.estimators.gmm import GMM
from torchdelfi.estimators.mdn import MDN
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.estimators.user import Design, UserEstimator

_DEFAULTS: tuple[Estimator, ...] = MDN(), GMM(), Flow("maf"), Flow("spline"), BayesianMDN(), Ensemble()
ESTIMATORS = dict(zip(names.ESTIMATORS, _DEFAULTS, strict=True))


def as_estimator(estimator: str | Estimator | Design) -> Estimator:
    """Return the estimator for a name, an estimator object, or a user's class or function that builds a torch module.

    Raises:
        InputError: if the argument is none of these.
    """
    if isinstance(estimator, str):
        if estimator not in ESTIMATORS:
            raise unknown("estimator", estimator, ESTIMATORS)
        return ESTIMATORS[estimator]
    is_module = isinstance(estimator, type) and issubclass(estimator, nn.Module)  # which may have a `fit` of its own
    if isinstance(estimator, Estimator) and not isinstance(estimator, type):
        return estimator
    if not callable(estimator) or (isinstance(estimator, Estimator) and not is_module):
        raise InputError(
            f"estimator must be a name or an object such as td.GMM(12), or a class of your own; got {estimator!r}"
        )
    return UserEstimator.of(estimator)
