"""The config's schema. Nothing here imports torch, so that a mistake is reported at once."""

import math
import re
import sys
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    FiniteFloat,
    Tag,
    model_validator,
)

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.names import COMPRESSORS, COSMOLOGIES, ESTIMATORS, KINDS, ON_LOST, SUPERNOVAE, TAKES, TASKS
from torchdelfi.io.reference import Reference
from torchdelfi.io.yaml_file import read_yaml

_PACKAGE = Path(__file__).parents[1]
_PATH_KEYS = ("simulator", "theta", "data", "groups", "seeds", "observed", "prior", "compressor")
_CONTROL_CATEGORIES = ("Cc", "Zl", "Zp")  # of Unicode; in double quotes, YAML makes such characters of \n, \b and \L


def _count(least: int, most: int) -> BeforeValidator:
    return BeforeValidator(lambda value: limits.count(limits.from_text(value), "it", least, most))


def _among(kind: str, names: tuple[str, ...]) -> AfterValidator:
    def check(value: str) -> str:
        if value not in names:
            raise unknown(kind, value, names)
        return value

    return AfterValidator(check)


def _printable(label: str) -> str:
    for character in label:
        if unicodedata.category(character) in _CONTROL_CATEGORIES:
            raise InputError(
                f"it has the control character {character!a}; put LaTeX in single quotes, as in '\\nu', "
                "since a backslash in double quotes is an escape"
            )
    return label


def _numbers(value: Any) -> Any:
    """A finite number, or lists of them to any depth."""
    if isinstance(value, list | tuple):
        return [_numbers(item) for item in value]
    number = limits.from_text(value)  # YAML takes 1e-3 for text
    if not isinstance(number, int | float) or not abs(number) <= sys.float_info.max:
        raise InputError(f"expected a finite number, got {str(value)[:60]!r}")
    return float(number)


def _choice(value: Any) -> Any:
    if value is None:
        return None
    if not isinstance(value, list) or any(isinstance(limits.from_text(each), str) for each in value):
        raise InputError(f"expected a list of numbers, such as [0, 1] for two alternatives; got {str(value)[:60]}")
    if len(set(map(str, value))) < max(2, len(value)):
        raise InputError("expected two or more different values; `fixed` sets one")
    return value


def _argument(value: Any) -> str:
    if isinstance(value, dict):
        raise InputError(f"put a placeholder in quotes, as in '{{{next(iter(value), 'name')}}}'")
    return str(value)


def _is_file(value: Any) -> bool:
    return isinstance(limits.from_text(value), str)


def _observation(value: Any) -> Any:
    """A file, numbers, or a mapping from the names of parts or columns to either."""
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, dict):
        return _numbers(value if isinstance(value, list | tuple) else [value])
    return {name: item if _is_file(item) else _numbers(item) for name, item in value.items()}


def _gaps(value: Any) -> Any:
    """As lists of markers, in which NaN is the word "nan", since JSON has no such number."""
    if isinstance(value, dict):
        return {name: _gaps(each) or [] for name, each in value.items()}
    if value is None or isinstance(value, bool):
        return ["nan"] if value else None
    markers = []
    for each in value if isinstance(value, list | tuple) else [value]:
        try:
            markers.append("nan" if math.isnan(number := float(str(each))) else number)
        except ValueError:
            raise InputError(f"expected true for NaN, or the numbers that mark a gap; got {str(each)[:60]!r}") from None
    return markers


def _keep(value: Any) -> Any:
    """True, false, a mask, or ranges of indices as text; or a mapping from names to those."""
    if isinstance(value, dict):
        return {name: _keep(each) for name, each in value.items()}
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    is_ranges = isinstance(value, str) and all(
        re.fullmatch(r" *(-?\d+)? *: *(-?\d+)? *", each) for each in value.split(",")
    )
    if not (value is None or is_ranges or isinstance(value, bool | list)):
        raise InputError(
            f"expected true, false, a list of those, or ranges in quotes such as '2:30, 50:'; got {value!r}"
        )
    return value


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return values


class Marginal(_Section):
    """One parameter's prior."""

    uniform: tuple[FiniteFloat, FiniteFloat] | None = None
    loguniform: tuple[FiniteFloat, FiniteFloat] | None = None
    normal: tuple[FiniteFloat, FiniteFloat] | None = None
    lognormal: tuple[FiniteFloat, FiniteFloat] | None = None
    choice: Annotated[list[FiniteFloat] | None, BeforeValidator(_choice)] = None
    probabilities: list[Annotated[float, pydantic.Field(ge=0, lt=math.inf)]] | None = None
    chain: str | None = None
    own_nuisances: list[str] = []
    distinct: bool = False
    column: str | None = None
    burn_in: Annotated[float, pydantic.Field(ge=0, lt=math.inf)] | None = None
    temperature: Annotated[float, pydantic.Field(gt=0, lt=math.inf)] | None = None
    weights: str | Literal[False] | None = None
    bounds: tuple[float, float] | None = None
    periodic: bool | None = None
    label: Annotated[str, AfterValidator(_printable)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_family(cls, values: Any) -> Any:
        if not isinstance(values, dict | Marginal):
            raise InputError(f"expected a form such as {{uniform: [0, 1]}}, got {values}; `fixed` sets a value")
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        families = self.uniform, self.loguniform, self.normal, self.lognormal, self.choice, self.chain
        if sum(family is not None for family in families) != 1:
            raise InputError("give one of uniform, loguniform, normal, lognormal, choice and chain")
        if self.probabilities is not None and len(self.probabilities) != len(self.choice or ()):
            raise InputError("probabilities go with a choice, one for each of its values")
        for low, high in filter(None, (self.uniform, self.loguniform, self.bounds)):
            if not low < high or (self.loguniform and low <= 0):
                raise InputError(f"expected low < high, both positive for loguniform; got [{low}, {high}]")
        if (self.normal or self.lognormal or (0, 1))[1] <= 0:
            raise InputError("the standard deviation must be positive")
        if self.bounds and not (self.normal or self.chain):
            raise InputError("bounds go with normal only, or with a chain")
        if (self.own_nuisances or self.distinct) and not self.chain:
            raise InputError("own_nuisances and distinct go with a chain")
        if {self.column, self.burn_in, self.temperature, self.weights} != {None} and not self.chain:
            raise InputError("weights, temperature, column and burn_in go with a chain")
        return self


class EstimatorConfig(_Section):
    kind: str
    components: Annotated[int, _count(1, limits.COMPONENTS)] | None = None
    hidden: list[Annotated[int, _count(1, limits.WIDTH)]] | None = None
    grow: bool | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind not in ESTIMATORS and ".py:" not in self.kind:
            raise unknown("estimator", self.kind, (*ESTIMATORS, "FILE.py:CLASS"))
        if self.components is not None and self.kind not in ("mdn", "gmm", "bayesian_mdn"):
            raise InputError("components go with mdn, gmm and bayesian_mdn only")
        if self.hidden is not None and self.kind != "mdn":
            raise InputError("hidden goes with mdn only")
        if self.grow is not None and self.kind != "mdn":
            raise InputError("grow goes with mdn only")
        return self


class ScoreConfig(_Section):
    kind: Literal["score"]
    fiducial: list[FiniteFloat] | None = None
    simulations: Annotated[int, _count(1, limits.SIMULATIONS)] | None = None
    covariance_term: bool = False
    step: FiniteFloat = 0.1


class ProgramConfig(_Section):
    command: list[Annotated[str, BeforeValidator(_argument)]]
    template: str | None = None
    output: str | None = None
    folder: str = "."


class CheapConfig(_Section):
    theta: str
    data: str | dict[str, str]


class KindConfig(_Section):
    kind: Literal["map", "sphere", "catalogue"]
    axes: int | list[int] | None = None
    spin: Literal[0, 2] | None = None
    nest: bool | None = None
    positions: list[str | int] | None = None
    box: FiniteFloat | list[FiniteFloat] | None = None
    weights: str | int | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.axes is not None and self.kind != "map":
            raise InputError("axes go with a map only")
        if (self.spin, self.nest) != (None, None) and self.kind != "sphere":
            raise InputError("spin and nest go with a sphere only")
        if (self.positions, self.box, self.weights) != (None, None, None) and self.kind != "catalogue":
            raise InputError("positions, box and weights go with a catalogue only")
        return self


def _form_of_compressor(value: Any) -> str:
    """A mapping without `kind` has an entry for each part of the data."""
    kind = value.get("kind", "parts") if isinstance(value, dict) else getattr(value, "kind", None)
    if kind is None:
        return "[pair]" if isinstance(value, list | tuple) else "[name]"
    return "[parts]" if kind == "parts" else "[kind]" if kind in KINDS else "[score]"


_Compressor = Annotated[
    Annotated[ScoreConfig, Tag("[score]")]
    | Annotated[KindConfig, Tag("[kind]")]
    | Annotated[dict[str, KindConfig | str], Tag("[parts]")]
    | Annotated[tuple[str, ScoreConfig | str], Tag("[pair]")]
    | Annotated[str, Tag("[name]")],
    Discriminator(_form_of_compressor),
]


class Config(_Section):
    problem: Annotated[str, _among("problem", SUPERNOVAE + TASKS)] | None = None
    cosmology: Annotated[str, _among("cosmology", tuple(COSMOLOGIES))] | None = None
    simulator: str | None = None
    program: ProgramConfig | None = None
    batched: bool | int = False
    takes: Annotated[str, _among("value of takes", TAKES)] | None = None
    theta: str | None = None
    data: str | dict[str, str] | None = None
    groups: str | None = None
    seeds: str | None = None
    cheap: CheapConfig | None = None
    observed: Annotated[list[Any] | dict[str, Any] | str | None, BeforeValidator(_observation)] = None
    prior: dict[str, Marginal] | str | None = None
    constraints: Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)] = []
    fixed: dict[str, FiniteFloat] = {}
    nuisances: list[str] = []
    derived: dict[str, str] = {}
    axis: Annotated[list[Any] | dict[str, Any] | str | None, BeforeValidator(_observation)] = None
    given: Annotated[list[str | int] | None, BeforeValidator(lambda v: [v] if isinstance(v, str | int) else v)] = None
    gaps: Annotated[list[Any] | dict[str, Any] | None, BeforeValidator(_gaps)] = None
    keep: Annotated[Any, BeforeValidator(_keep)] = None
    blind: bool = False
    compressor: _Compressor | None = None
    estimator: Annotated[EstimatorConfig, BeforeValidator(lambda v: {"kind": v} if isinstance(v, str) else v)] = (
        EstimatorConfig(kind="mdn")
    )
    simulations: Annotated[int, _count(limits.FEWEST_SIMULATIONS, limits.SIMULATIONS)] = 1000
    rounds: Annotated[int, _count(1, limits.ROUNDS)] | None = None
    tolerance: Annotated[float, pydantic.Field(ge=0, lt=math.inf)] = 0.0
    seed: Annotated[int, _count(0, limits.SEED)] = 0
    device: Annotated[str, pydantic.Field(pattern=r"^(auto|cpu|cuda(:\d+)?)$")] = "auto"
    workers: Annotated[int, _count(1, limits.WORKERS)] = 1
    scheduler: str | None = None
    timeout: Annotated[float, pydantic.Field(gt=0)] | None = None
    on_lost: Annotated[str, _among("value of on_lost", ON_LOST)] = "auto"
    store: Literal["raw", "summaries"] | None = None
    verify: bool | None = None

    @model_validator(mode="after")
    def _consistent(self, info: pydantic.ValidationInfo) -> Self:
        sources = sum(source is not None for source in (self.problem, self.simulator, self.program, self.theta))
        if sources > 1 or (sources == 0 and (info.context or {}).get("needs_source", True)):
            raise InputError(
                "give one of problem (a built-in), simulator (FILE.py:FUNCTION), program and theta (pre-run); with "
                "none, use `torchdelfi ask`"
            )
        needed = ("prior", "observed", *(("data",) if self.theta else ())) if self.problem is None else ()
        if missing := [key for key in needed if getattr(self, key) is None]:
            raise InputError(f"the key {missing[0]} is missing")
        if (self.cosmology or (self.data and not self.theta)) and self.problem not in SUPERNOVAE:
            raise InputError("cosmology and a data folder go with the supernova problems only")
        if self.observed == {} or self.data == {}:
            raise InputError("a mapping for data or observed needs a name and a value for each part")
        if isinstance(self.data, dict) and not self.theta:
            raise InputError("a mapping of data files goes with theta (pre-run simulations) only")
        if (self.groups or self.seeds) and not self.theta:
            raise InputError(f"{'groups' if self.groups else 'seeds'} go with theta (pre-run simulations) only")
        if self.scheduler and self.workers != 1:
            raise InputError("give workers or a scheduler, not both")
        if self.tolerance and self.rounds is None:
            raise InputError("a tolerance needs rounds, the most that may run")
        return self


def _anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make paths absolute, and replace a prior file by its content."""

    def anchor(key: str, value: Any) -> Any:
        if key == "prior" and isinstance(value, dict):
            return _with_absolute_chains(value, folder)
        if key == "derived" and isinstance(value, dict):
            return {
                name: str((folder / entry).absolute()) if ".py:" in str(entry) else entry
                for name, entry in value.items()
            }
        if key == "axis" and isinstance(value, dict):
            return {name: anchor(key, each) for name, each in value.items()}
        if key == "axis":  # text that is no file names a column
            is_file = isinstance(value, str) and Reference.parse(folder / value).path.is_file()
            return str((folder / value).absolute()) if is_file else value
        if key == "estimator" and isinstance(value, dict) and "kind" in value:
            return value | {"kind": anchor(key, value["kind"])}
        if key == "estimator" and isinstance(value, str) and ".py:" in value:
            return str((folder / value).absolute())
        if key == "cheap" and isinstance(value, dict):
            return _anchored(value, folder)
        if key == "program" and isinstance(value, list | dict):
            section = value if isinstance(value, dict) else {"command": value}
            return section | {"folder": str((folder / str(section.get("folder", "."))).absolute())}
        if key == "compressor" and isinstance(value, list):
            return [anchor(key, item) for item in value]
        if key == "compressor" and isinstance(value, dict) and "kind" not in value:
            return {name: anchor(key, item) for name, item in value.items()}
        if key in ("data", "observed") and isinstance(value, dict):
            return {name: anchor(key, item) if _is_file(item) else item for name, item in value.items()}
        if key not in _PATH_KEYS or not isinstance(value, str) or (key == "compressor" and value in COMPRESSORS):
            return value
        path = (folder / Path(value).expanduser()).absolute()
        if key == "compressor" and ".py:" not in value and not path.exists():
            if value in KINDS:
                return {"kind": value}
            raise unknown("compressor", value, (*COMPRESSORS, *KINDS, "FILE.py:FUNCTION", "RUN_DIR"))
        return (
            _with_absolute_chains(read_yaml(path), path.parent) if key == "prior" and ".py:" not in value else str(path)
        )

    return {key: anchor(key, value) for key, value in values.items()}


def _with_absolute_chains(lines: dict[str, Any], folder: Path) -> dict[str, Any]:
    def absolute(line: Any) -> Any:
        has_chain = isinstance(line, dict) and isinstance(line.get("chain"), str)
        return line | {"chain": str((folder / line["chain"]).absolute())} if has_chain else line

    return {name: absolute(line) for name, line in lines.items()}


def load_prior(reference: str) -> dict[str, Marginal] | str | None:
    """From a YAML file with a line for each parameter, or FILE.py:NAME."""
    return load_config(None, {"prior": reference, "observed": [0]}, needs_source=False).prior


def _builtin_configs() -> dict[str, Path]:
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_config(problem: str | None, options: dict[str, Any], needs_source: bool = True) -> Config:
    """A YAML file or a built-in name, overridden by the command line's options that are set."""
    builtin, values = _builtin_configs(), {}
    if problem is not None:
        path = Path(problem) if Path(problem).is_file() else builtin.get(problem, Path(problem))
        if path.is_file() or path.suffix:
            values = _anchored(read_yaml(path), path.parent)
        elif problem in SUPERNOVAE + TASKS:
            values = {"problem": problem}
        elif (path / "config.yaml").is_file():
            raise InputError(f"{problem} is a folder; name its config, {path / 'config.yaml'}")
        else:
            raise unknown("problem", problem, [*builtin, *TASKS])
    given = _anchored({key: value for key, value in options.items() if value is not None}, Path.cwd())
    if "workers" in given or "scheduler" in given:
        values = {key: value for key, value in values.items() if key not in ("workers", "scheduler")}
    if isinstance(values.get("estimator"), dict) and values["estimator"].get("kind") == given.get("estimator"):
        del given["estimator"]
    try:
        return Config.model_validate(values | given, context={"needs_source": needs_source})
    except pydantic.ValidationError as error:
        source = problem if problem and not set(error.errors()[0]["loc"][:1]) & set(given) else "the options"
        raise InputError(f"{source}: {_explained(error)}") from None


def _explained(error: pydantic.ValidationError) -> str:
    """The most specific complaint, as a union type gives one for each of its members."""
    first = error.errors()[0]["loc"][:1]
    of_the_first_key = [e for e in error.errors() if e["loc"][:1] == first]
    worst = max(of_the_first_key, key=lambda e: (e["type"] == "value_error", len(e["loc"])))
    place = ".".join(str(p) for p in worst["loc"] if "[" not in str(p) and p not in ("str", "int", "bool"))
    reason = worst["msg"].removeprefix("Value error, ")
    if worst["type"] != "value_error":
        reason = f"{reason[0].lower()}{reason[1:]}, got {str(worst['input'])[:60]!r}"
    return f"{place}: {reason}" if place else reason


def as_yaml(config: Config) -> str:
    return yaml.safe_dump(config.model_dump(mode="python", exclude_none=True), sort_keys=False, default_flow_style=None)
