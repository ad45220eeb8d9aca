"""The manual's examples run, and its links and tables are whole."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT, flagged
from scipy import special, stats

import torchdelfi as td
from torchdelfi.cli.config import Config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_triangles")]


def run(page, cli, warns=()):
    """Returns the names that the page's Python defines. Only a command that has one of some words `warns`."""
    Path("checkpoints").symlink_to(ROOT / "checkpoints")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^torchdelfi (.*)", code, re.M):
            assert ("Warning" in cli(*shlex.split(line, comments=True))) == any(word in line for word in warns), line
    return names


@pytest.mark.filterwarnings("error::torchdelfi.DelfiWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run_without_warnings_and_the_links_resolve(page, cli):
    if page.stem not in (
        "selection",
        "publishing",
        "combining",
        "redshifts",
        "populations",
        "sphere",
        "galaxies",
        "models",
    ):  # which have tests of their own
        run(page, cli)
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], link


@pytest.mark.filterwarnings("error::torchdelfi.DelfiWarning")
def test_the_line_wins_by_about_its_exact_bayes_factors(cli):
    names = run(ROOT / "docs" / "models.md", cli)
    for other in ("edge", "leak"):
        factor = names["result"].bayes_factor("line", other)
        assert abs(factor.value - (names["exact"]("line") - names["exact"](other))) < 2.5 * factor.error < 2


def test_selection_biases_the_gaussian_likelihood_and_not_ours(cli):
    names = run(ROOT / "docs" / "selection.md", cli)
    ours = names["posterior"].constraints()["omega_m"]
    assert abs(ours["mean"] - 0.3) < 2.5 * ours["std"] < 0.08
    assert names["findings"]["test set"].passed
    assert np.trapezoid(names["gaussian"] * (names["grid"] < 0.3), names["grid"]) < 1e-3


@pytest.mark.filterwarnings("error::torchdelfi.DelfiWarning")
@pytest.mark.parametrize("page", ["sphere", "galaxies"])
def test_a_survey_s_raw_data_tell_as_much_as_their_two_point_statistics(page, cli):
    raw, two_point = run(ROOT / "docs" / f"{page}.md", cli)["findings"].values()
    gains = [next(each.values["gain"] for each in found if each.name == "test set") for found in (raw, two_point)]
    assert gains[0] > gains[1] and not flagged(raw)


def test_redshifts_are_calibrated_at_both_depths(cli):
    names = run(ROOT / "docs" / "redshifts.md", cli)
    assert all(abs(share - 0.68) < 0.05 for share in names["held"].values()) and names["found"].flagged.mean() < 0.005


@pytest.mark.filterwarnings("error::torchdelfi.DelfiWarning")
def test_a_plate_with_the_factor_for_selection_gives_the_closed_form(cli):
    names = run(ROOT / "docs" / "populations.md", cli)
    grid, width = np.linspace(-1, 2, 301), np.hypot(1, names["objects"]["error"])
    measured = stats.norm.logpdf(names["objects"]["measured"], grid[:, None], width).sum(1)
    detected = special.log_ndtr(grid[:, None] / np.hypot(width, 0.5)).sum(1)
    exact, naive = (special.softmax(values) @ grid for values in (measured - detected, measured))
    assert abs(names["guide"].median()["mean"] - exact) < 0.1 < (naive - exact) / 2


@pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")
def test_a_cut_and_a_nuisance_each_cure_a_flagged_simulator(cli):
    names = run(ROOT / "docs" / "publishing.md", cli, warns=["runs/all"])
    found = json.loads(Path("runs/cut/summary.json").read_text())["parameters"]["damping"]
    assert abs(found["mean"] - 1300) < 3 * found["std"] and Path("runs/paper/overlay.pdf").is_file()
    first, cured = (names[name].constraints()["rate"] for name in ("first", "cured"))
    assert abs(first["mean"] - 1.5) > 5 * first["std"] and "raw data do not look like" in names["first"].warnings[0]
    assert abs(cured["mean"] - 1.5) < 2 * cured["std"] and names["cured"].warnings == []


@pytest.mark.filterwarnings("error::torchdelfi.DelfiWarning")
def test_supernovae_and_bao_give_the_exact_joint_posterior_here_and_in_cobaya(cli, jla_samples):
    names = run(ROOT / "docs" / "combining.md", cli)
    cosmology = jla_samples[:, :2]
    theta = np.c_[cosmology, np.random.default_rng(0).normal(1, 0.03, len(cosmology))]
    expected = np.log([names["distances"](*point) for point in theta])
    jla_prior = stats.multivariate_normal([0.3, -0.75], [[0.4**2, -0.24], [-0.24, 0.75**2]])
    weights = special.softmax(stats.norm.logpdf(names["observed"], expected, 0.02).sum(1) - jla_prior.logpdf(cosmology))
    mean, std = weights @ theta, np.cov(theta.T, aweights=weights).diagonal() ** 0.5
    ours, chain = names["both"].chain[:, :3].numpy(), names["chain"]
    for centre, width in ((ours.mean(0), ours.std(0)), (chain.mean(), chain.cov().diagonal() ** 0.5)):
        assert np.abs((centre - mean) / std).max() < 0.15 and np.abs(width / std - 1).max() < 0.1


def test_the_reference_has_every_public_name_and_key():
    text = (ROOT / "docs" / "reference.md").read_text()
    for name in (*td.__all__, *Config.model_fields):
        assert re.search(rf"`{name}[`(]", text), name
    assert set(re.findall(r"^::: torchdelfi\.(\w+)", (ROOT / "docs" / "python.md").read_text(), re.M)) == {*td.__all__}
    assert all(getattr(td, name) for name in td.__all__)
