"""The versions that pyproject.toml allows."""

import tomllib

import pytest
from cases import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

TEXT = (ROOT / "pyproject.toml").read_text()
PROJECT = tomllib.loads(TEXT)["project"]
LINES = [line for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()) for line in group]
ALLOWED = {canonicalize_name(each.name): each.specifier for each in map(Requirement, LINES)}


def test_every_cap_has_a_comment_with_its_reason():
    explained = [line for line in TEXT.splitlines() if "#" in line]
    caps = [line for line in LINES if any(each.operator != ">=" for each in Requirement(line).specifier)]
    assert not [cap for cap in caps if not any(cap in line for line in explained)]


def test_the_tested_versions_are_allowed():
    pins = [line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines() if "==" in line]
    assert not [name for name, version in pins if version not in ALLOWED.get(canonicalize_name(name), [version])]


@pytest.mark.parametrize(
    "pin",
    [
        "sacc==1.0.2",  # has no HDF5 format
        "cobaya==3.5.1",  # cannot read its own output under NumPy 2
        "filelock==4.0.0",  # does not keep two runs apart on a file system without flock
        "pyarrow==15.0.0",  # built for NumPy 1
        "matplotlib==3.8.0",  # likewise
        "astropy==7.1.1",  # cannot be imported under NumPy 2.4
    ],
)
def test_a_version_that_fails_is_not_allowed(pin):
    name, version = pin.split("==")
    assert version not in ALLOWED[name]
