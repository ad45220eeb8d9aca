"""Importing this module registers the retired classes, so that checkpoints which hold them can be decoded."""

from torchdelfi.storage.retired import counts, densities, stages, transforms  # noqa: F401
