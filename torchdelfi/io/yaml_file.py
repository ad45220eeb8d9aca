"""YAML files of keys and values. Nothing here imports torch, so that a mistake in a config is reported at once."""

from pathlib import Path
from typing import Any

import yaml

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError


class _Loader(yaml.SafeLoader):
    def construct_document(self, node: Any) -> Any:
        sizes: dict[int, int | None] = {}
        if _expanded_size(node, sizes) - len(sizes) > limits.YAML_REPEATS:
            raise yaml.MarkedYAMLError(problem=f"its aliases repeat over {limits.YAML_REPEATS:,} values, the limit")
        return super().construct_document(node)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        """Keys stay text, even `on` or `1`, and may not repeat."""
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode) and key.value != "<<"):
            key.tag = "tag:yaml.org,2002:str"
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value} appears twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def _expanded_size(node: yaml.Node, sizes: dict[int, int | None]) -> int:
    """The number of values with every alias written out. `sizes` has None for the nodes that enclose this one."""
    if id(node) in sizes:
        if (size := sizes[id(node)]) is None:
            raise yaml.MarkedYAMLError(problem="an alias stands inside its own anchor", problem_mark=node.start_mark)
        return size
    sizes[id(node)] = None
    children = [] if isinstance(node, yaml.ScalarNode) else node.value
    if isinstance(node, yaml.MappingNode):
        children = [child for pair in children for child in pair]
    sizes[id(node)] = size = 1 + sum(_expanded_size(child, sizes) for child in children)
    return size


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        values = yaml.load(path.read_bytes(), _Loader)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except yaml.reader.ReaderError as error:
        cause = f"position {error.position} is not text in UTF-8 or UTF-16"
        raise InputError(f"{path}: {cause}; save the file as UTF-8") from None
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        reason = getattr(error, "problem", None) or str(error).partition("\n")[0]
        if mark and ("'{'" in reason or "escape" in reason):
            reason += "; put LaTeX in single quotes"
        raise InputError(f"{path}{f', line {mark.line + 1}' if mark else ''}: not valid YAML ({reason})") from None
    if not isinstance(values, dict) or not values:
        raise InputError(f"{path} must hold lines of the form key: value")
    return values
