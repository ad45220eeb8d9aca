import re
import shutil
import subprocess
import sys

from cases import ROOT
from hatchling.builders.wheel import WheelBuilder

STAGES = ["priors", "simulation", "compression", "estimators", "posterior", "model", "inference", "problems"]
STAGES += ["studies", "cli"]


def test_imports_run_one_way():
    for position, stage in enumerate(STAGES):
        paths = [*(ROOT / "torchdelfi" / stage).rglob("*.py"), *(ROOT / "torchdelfi").glob(f"{stage}.py")]
        assert paths
        for path in paths:
            imported = set(re.findall(r"^from torchdelfi\.(\w+)", path.read_text(), re.M))
            assert not imported & set(STAGES[position + 1 :]), path


def test_the_wheel_runs_a_built_in_problem_from_any_folder(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")
    code = """
import sys; sys.path.insert(0, "site")
from torchdelfi.cli import main
assert "site" in main.__file__
main.main(["train", "jla_marginal", "--simulations", "200", "--rounds", "1"])
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (tmp_path / "runs" / "jla_marginal" / "report.html").exists()
    assert (tmp_path / "site" / "torchdelfi" / "cli" / "template" / "config.yaml").exists()
