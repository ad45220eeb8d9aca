import ast
import dataclasses
import re
import shutil
import subprocess
import sys
from collections import Counter

import pytest
from cases import ROOT
from hatchling.builders.wheel import WheelBuilder

import torchdelfi as td

pytestmark = pytest.mark.slow

STAGES = [
    *("core", "stats", "storage", "data", "io", "chains", "priors", "simulation", "selection", "features"),
    *(
        "compression",
        "estimators",
        "posterior",
        "checks",
        "model",
        "populations",
        "cobaya",
        "cosmosis",
        "execution",
        "inference",
        "evidence",
    ),
    *("validation", "baselines", "problems", "report", "comparison", "cli"),
]
METHOD = [
    "stats",
    "selection",
    "features",
    "compression",
    "estimators",
    "posterior",
    "checks",
    "model",
    "populations",
    "inference",
    "evidence",
]
# A posterior loads the plotting code when it is asked for a plot, and the workers for predictive draws.
ALLOWED = {
    ("posterior/posterior.py", "report"),
    ("posterior/posterior.py", "validation"),
    ("evidence/result.py", "report"),
}
SOURCES = {
    path.relative_to(ROOT / "torchdelfi").as_posix(): path.read_text() for path in ROOT.glob("torchdelfi/**/*.py")
}


def files_with(pattern):
    return {name for name, text in SOURCES.items() if re.search(pattern, text)}


def definitions(kind, *stages):
    """The names and nodes at the top level of these packages' modules."""
    texts = (text for name, text in SOURCES.items() if name.split("/")[0].removesuffix(".py") in stages)
    return [(node.name, node) for text in texts for node in ast.parse(text).body if isinstance(node, kind)]


def has_method(node, name):
    return any(isinstance(each, ast.FunctionDef) and each.name == name for each in node.body)


def imported_stages(path):
    """Those within functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{name}" for name in names]
        yield from (name.split(".")[1] for name in names if name.startswith("torchdelfi."))


def test_every_package_has_a_place_and_imports_only_those_before_it():
    package = ROOT / "torchdelfi"
    paths = [
        path.relative_to(package) for path in package.rglob("*.py") if path.parent != package or path.stem[0] != "_"
    ]
    assert {path.parts[0].removesuffix(".py") for path in paths} == set(STAGES)
    for path in (path for path in paths if "retired" not in path.parts):  # which builds on the classes that it extends
        earlier = STAGES[: STAGES.index(path.parts[0].removesuffix(".py")) + 1]
        for stage in set(imported_stages(package / path)) - {"__version__", *earlier}:
            assert (path.as_posix(), stage) in ALLOWED, f"{path} imports {stage}"


def test_only_storage_knows_of_earlier_formats():
    found = files_with(r"(?i)format[ _][12]\b|(earlier|first) releases|older (file|checkpoint|model)|FORMER_SETTINGS")
    assert found and all(name.startswith("storage/") for name in found), found


def test_one_place_assigns_folds():
    assert files_with(r"% _?(folds|FOLDS|HELD_OUT|PARTS)\b|\) % count") == {"core/groups.py"}


def test_no_context_is_sliced_off_the_last_columns():
    found = files_with(r"\[(:|\.\.\.), (: ?-|-)(self\.)?(width|known|given|conditions|context|gaps|len\()")
    assert not found and files_with(r"class Context\b") == {"core/simulations.py"}


def test_the_pipeline_tests_no_class_of_an_estimator():
    classes = "|".join(name for name, node in definitions(ast.ClassDef, "estimators") if has_method(node, "fit"))
    assert "MDN" in classes.split("|")
    allowed = {"estimators/by_name.py", "estimators/ensemble.py", "model/loading.py"}  # which check users' arguments
    assert files_with(rf"isinstance\([\w.]+, [^)]*\b({classes})\b") <= allowed


def test_the_entry_points_share_their_set_up_and_one_function_that_learns():
    assert not files_with(r"class (Compression|Learner)\b")
    assert files_with(r"(?<!def )\blearn\(") == {"inference/loop.py", "inference/suite.py"}
    assert files_with(r"\bSpec\.of\(") >= {"inference/api.py", "inference/ask_and_tell.py"}


def test_no_description_is_control_flow():
    assert not files_with(r"\bin [\w.]*description\b|description(\.startswith|\.endswith| ==| !=)")


def test_a_model_has_about_ten_fields():
    assert len(dataclasses.fields(td.Model)) <= 12


def test_a_class_name_has_one_meaning():
    counts = Counter(name for name, _ in definitions(ast.ClassDef, *STAGES))
    assert [name for name, count in counts.items() if count > 1] == ["Likelihood"]  # the name that Cobaya's users give


def test_the_method_is_documented():
    missing = [name for name, text in SOURCES.items() if not ast.get_docstring(ast.parse(text))]
    for name, node in definitions(ast.ClassDef | ast.FunctionDef, *METHOD):
        if name.startswith("_") and isinstance(node, ast.FunctionDef):
            continue
        public = [each for each in node.body if isinstance(each, ast.FunctionDef) and not each.name.startswith("_")]
        methods = public if isinstance(node, ast.ClassDef) and not name.startswith("_") else []
        missing += [f"{name}: {each.name}" for each in (node, *methods) if not ast.get_docstring(each)]
    assert not missing


def test_the_tests_mirror_the_package():
    ours = {path.parent.name for path in ROOT.glob("torchdelfi/*/*.py")}
    tested = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert tested - {"scripts", "cosmology", "slurm"} == ours - {"baselines"}  # which are tested on the problems


def test_compression_neither_runs_simulations_nor_touches_the_store():
    for path in (
        *(ROOT / "torchdelfi" / "compression").rglob("*.py"),
        *(ROOT / "torchdelfi" / "features").glob("*.py"),
    ):
        assert set(re.findall(r"torchdelfi\.simulation\.(\w+)", path.read_text())) <= {"inspection"}, path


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
    assert (tmp_path / "site" / "torchdelfi" / "cli" / "template" / "program" / "simulate.awk").exists()
    assert not list((tmp_path / "site").rglob("*benchmark*"))


def test_a_new_process_knows_every_stored_class():
    sources = "".join(path.read_text() for path in (ROOT / "torchdelfi").rglob("*.py"))
    tags = set(re.findall(r'@storable\("(\w+)"\)', sources))
    code = (
        "import torchdelfi as td, torchdelfi.core.state as s; td.load; print(*s._CLASSES); td.Store; print(*s._CLASSES)"
    )
    to_load, for_a_store = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert set(to_load.split()) >= tags - {"plan", "shard"} and set(for_a_store.split()) == tags
