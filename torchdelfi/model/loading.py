"""Reading a model from a checkpoint."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchdelfi.compression.choice import with_user_code
from torchdelfi.compression.compressor import Compressor
from torchdelfi.core.errors import CheckpointError, InputError
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import Device, resolve_device
from torchdelfi.estimators.by_name import as_estimator
from torchdelfi.estimators.gmm import JointMixture
from torchdelfi.estimators.user import UserEstimator, with_code
from torchdelfi.model.model import Model
from torchdelfi.priors.parameters import as_parameters
from torchdelfi.storage import checkpoint
from torchdelfi.storage.retired import classes  # noqa: F401  (registers them for loading)

MODEL = "model.safetensors"  # in a run folder


def checkpoint_path(path: Path) -> Path:
    """Return the path of the checkpoint, given either that file or a run folder."""
    return path / MODEL if path.is_dir() else path


def load(
    path: str | os.PathLike[str],
    device: Device = "cpu",
    *,
    compressor: Any = None,
    prior: Any = None,
    estimator: Any = None,
) -> Model:
    """Read a model from a checkpoint. The file holds no code, so any of yours is passed again.

    Args:
        path: the file, or a run folder.
        device: as in `train`.
        compressor: your function or network again, if the model compresses with one and is to take new observations.
        prior: the prior again, if it has a distribution class of yours.
        estimator: your own estimator again, if the model has one.

    Examples:
        >>> import tempfile, torchdelfi as td
        >>> from scipy import stats
        >>> path = tempfile.mkdtemp() + "/model.safetensors"
        >>> td.train(lambda theta, rng: rng.normal(theta), {"mu": stats.norm()}, 100).save(path)
        >>> load(path).prior.names
        ('mu',)
    """
    resolved = resolve_device(device)
    model = checkpoint.read(checkpoint_path(Path(path)), "model", resolved)
    if not (isinstance(model, Model) and isinstance(model.compressor, Compressor)):
        raise CheckpointError(f"{path} is damaged: it does not hold a model")
    model = replace(model, compressor=to_device(model.compressor, resolved))
    if compressor is not None:
        model = replace(model, compressor=with_user_code(model.compressor, compressor))
    if estimator is not None:
        if not isinstance(model.estimator, UserEstimator):
            raise InputError("this model has no estimator of yours, so it takes none")
        own, density = as_estimator(estimator), model.likelihood.density
        density = with_code(density, own) if isinstance(own, UserEstimator) else density
        model = replace(model, estimator=own, likelihood=replace(model.likelihood, density=density))
    if prior is not None:
        restored = model.prior.supplied(as_parameters(prior).inferred)
        density = model.likelihood.density
        density = replace(density, prior=restored) if isinstance(density, JointMixture) else density
        proposal = model.proposal and replace(model.proposal, prior=restored)
        model = replace(model, prior=restored, proposal=proposal, likelihood=replace(model.likelihood, density=density))
    return model
