"""The manual's examples run, and its links and tables are whole."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT

import torchdelfi as td
from torchdelfi.cli.config import Config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)


def run(page, cli):
    """Returns the names that the page's Python defines."""
    Path("checkpoints").symlink_to(ROOT / "checkpoints")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^torchdelfi (.*)", code, re.M):
            assert "Warning" not in cli(*shlex.split(line, comments=True))
    return names


@pytest.mark.filterwarnings("error::torchdelfi.DelfiWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if p.stem != "selection"], ids=lambda page: page.stem)
def test_the_examples_run_without_warnings_and_the_links_resolve(page, cli):
    run(page, cli)
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], link


def test_selection_biases_the_gaussian_likelihood_and_not_ours(cli):
    names = run(ROOT / "docs" / "selection.md", cli)
    ours = names["posterior"].constraints()["omega_m"]
    assert abs(ours["mean"] - 0.3) < 2.5 * ours["std"] < 0.08
    assert np.trapezoid(names["gaussian"] * (names["grid"] < 0.3), names["grid"]) < 1e-3


def test_the_reference_has_every_public_name_and_key():
    text = (ROOT / "docs" / "reference.md").read_text()
    for name in (*td.__all__, *Config.model_fields):
        assert re.search(rf"`{name}[`(]", text), name
    assert all(getattr(td, name) for name in td.__all__)
