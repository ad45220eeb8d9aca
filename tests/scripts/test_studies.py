import json
import re
from pathlib import Path

import benchmark
import pytest
import reproduce_paper
import torch
from benchmarks import tables
from cases import OBSERVED, PRIOR, draws, exact, linear

import torchdelfi as td
from torchdelfi.baselines.sbi_methods import Baselines
from torchdelfi.cli.main import run
from torchdelfi.comparison import METHODS, Comparison
from torchdelfi.problems.problem import Problem
from torchdelfi.report import plots

pytestmark = pytest.mark.slow


def test_every_method_is_near_the_closed_form_within_its_budget(tmp_path, monkeypatch):
    calls = []

    def counted(theta, rng):
        calls.extend(theta)
        return linear(theta, rng)

    monkeypatch.chdir(tmp_path)
    comparison = Comparison(Problem(counted, td.Parameters(PRIOR), OBSERVED, batched=True), Path("out"), samples=300)
    results, notes = comparison.run(METHODS, [400])
    mean, std, _ = exact()
    for result in results:
        assert result["simulations"] == 400, result
        # The prior itself is off by 1.9 sigma, and three times too wide. ABC accepts a fifth of these draws.
        shift, narrowest, widest = (0.9, 1.0, 2.0) if "abc" in result["method"] else (0.5, 0.75, 1.8)
        widest = 1.2 if result["method"] in ("mdn", "mdn_rounds", "mdn_whole", "gmm") else widest
        assert (abs(result["mean"] - mean) < shift * std).all(), result
        assert (narrowest * std < result["std"]).all() and (result["std"] < widest * std).all(), result
    assert len(calls) == 400 + 400 + 300 + 400  # the shared draws, our rounds, SNPE's later rounds and SMC-ABC
    assert "no exact posterior" in notes[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_failing_baseline_loses_nothing_and_finished_ones_are_not_rerun(cli, monkeypatch):
    def broken(self):
        raise RuntimeError("it broke")

    arguments = "compare", "jla", "--methods", "mdn,rejection-abc", "--simulations", "200,400"
    monkeypatch.setattr("torchdelfi.comparison.measures.c2st", lambda a, b: float((a.mean() - b.mean()).abs()))
    monkeypatch.setattr(plots, "triangle", lambda *_: plots.new_figure(1, 1))  # slow, and drawn in the test above
    with monkeypatch.context() as patch:
        patch.setattr(Baselines, "rejection_abc", broken)
        assert "rejection_abc failed: RuntimeError: it broke" in cli(*arguments)
    monkeypatch.setattr("torchdelfi.comparison.fit", broken)
    assert "failed" not in cli(*arguments)
    results = json.loads(Path("runs/compare_jla/results.json").read_text())["results"]
    assert results[2]["width"] < 0.2 < results[3]["width"]
    assert Path("runs/compare_jla/accuracy.png").exists()
    assert "another problem or seed" in cli(*arguments, "--seed", 1, status=2)
    assert "did you mean 'snpe'" in cli("compare", "jla", "--methods", "snpec", status=2)


def test_rejection_abc_keeps_the_nearest_of_the_shared_simulations():
    theta, data = map(torch.from_numpy, draws(2000))
    observed = torch.from_numpy(OBSERVED)
    samples = Baselines(td.Prior(PRIOR), None, theta, data, observed, torch.eye(3).double()).rejection_abc()(20_000)
    nearest = theta[(data - observed).norm(dim=1).argsort()[:100]]
    torch.testing.assert_close(samples.mean(0), nearest.mean(0), atol=0.01, rtol=0)
    torch.testing.assert_close(samples.std(0), nearest.std(0), atol=0.01, rtol=0)


def test_the_paper_in_quick_mode(tmp_path, small_triangles):
    with pytest.raises(SystemExit, match="0"):
        run(reproduce_paper.app, ["--quick", "--out", str(tmp_path)])
    assert len(list(tmp_path.glob("*.png"))) == 7
    evidences = json.loads((tmp_path / "numbers.json").read_text())["log_evidence"]
    for value, error in evidences.values():
        assert abs(value - 7.26) < 0.4 and (error or 0) < 0.5


def test_a_benchmark_writes_its_table(tmp_path):
    with pytest.raises(SystemExit, match="0"):
        run(benchmark.app, ["speed", "--only", "noise", "--seeds", "1", "--out", str(tmp_path)])
    (row,) = json.loads((tmp_path / "speed.json").read_text())
    written = (tmp_path / "speed.md").read_text()
    assert row["case"] in written and "ratio" in written
    with pytest.raises(SystemExit, match="0"):  # a time could not repeat, unless it was kept
        run(benchmark.app, ["speed", "--only", "noise", "--seeds", "1", "--out", str(tmp_path)])
    assert json.loads((tmp_path / "speed.json").read_text()) == [row]


def test_one_command_refreshes_the_tables_of_a_page_and_leaves_those_without_data(tmp_path, monkeypatch, capsys):
    page = "Before.\n\n<!-- table: bayes -->\n\n| old |\n\nBetween.\n\n<!-- table: camels -->\n\n| kept |\n"
    (tmp_path / "page.md").write_text(page)
    monkeypatch.setattr(tables, "DOCS", tmp_path)
    row = {"case": "a", "runs": 2000, "lost": 0.0449, "gain": -22.14, "within 68%": 0.671, "seconds": 123.4}
    monkeypatch.setattr("benchmarks.trust.bayes", lambda bench: [row])
    with pytest.raises(SystemExit, match="0"):
        run(benchmark.app, ["all", "--write", "--out", str(tmp_path / "out")])
    before, header, _, cells, after = re.split(
        r"\n(?=\| (?:case|---|a) )|\n\n(?=Between)", (tmp_path / "page.md").read_text()
    )
    assert cells == "| a | 2,000 | 0.045 | −22.1 | 67% | 123 |" and page.startswith(before) and page.endswith(after)
    assert "Left camels as it is" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        run(benchmark.app, ["bayes", "--write", "--seeds", "1"])


@pytest.mark.parametrize(("old", "after"), [("", "Text.\n"), ("| old |\n\n", "Text.\n"), ("| old |\n", "")])
def test_a_table_is_set_apart_from_the_text_below_it(tmp_path, monkeypatch, old, after):
    (tmp_path / "page.md").write_text(f"<!-- table: a -->\n\n{old}{after}")
    monkeypatch.setattr(tables, "DOCS", tmp_path)
    tables.write("a", "| new |\n")
    assert (tmp_path / "page.md").read_text() == "<!-- table: a -->\n\n| new |\n" + (after and f"\n{after}")


def test_every_table_that_the_manual_marks_has_a_suite_and_figures():
    marked = re.findall(r"<!-- table: (\w+) -->\n\n(\|?)", "".join(map(Path.read_text, tables.DOCS.glob("*.md"))))
    assert dict(marked) == dict.fromkeys({*benchmark.SUITES, "scorecard", "stated_error"} - {"embeddings"}, "|")


def test_sbi_gets_the_failed_simulations_too_and_the_comparison_says_so(tmp_path):
    problem = Problem(lambda theta, rng: linear(theta, rng) if theta[0] > 0 else None, td.Parameters(PRIOR), OBSERVED)
    results, notes = Comparison(problem, tmp_path, samples=300).run(["mdn", "nle"], [200])
    assert "error" not in results[0] and "NaN" in results[1]["error"]
    assert any("of the draws from the prior failed" in note for note in notes)
