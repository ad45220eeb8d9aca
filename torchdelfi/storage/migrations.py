"""Bringing the content of a file of format 1 or 2 to format 3, before it is decoded.

A file's content is a JSON tree, in the form that `core.state.encode` gives, and the arrays to which it refers. Each
migration is registered for the tag of an object, and changes that object's fields in place. Format 2 gained fields
without a new number, so a migration goes by the fields that it finds, and not by the version. Objects are migrated from
the inside out. Values are written out here, and not imported, as they must stay what those files meant.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdelfi.core.state import encode

Node = Any  # of the JSON tree
Fields = dict[str, Node]

# By tag: the value of a setting in the files that were written before it was stored.
FORMER_SETTINGS: dict[str, dict[str, Any]] = {
    "field": {
        "most_pixels": 4096,
        "most_pairs": 45,
        "levels": (0.003, 0.02, 0.06, 0.15, 0.3, 0.43, 0.57, 0.7, 0.85, 0.94, 0.98, 0.997),
        "fill_width": 1.0,
        "fill_fade": 1e-3,
    },
    "filters": {"band_ratio": 2 ** (1 / 3), "widest_band": 1 / 24, "fewest_modes": 8, "octave_width": 0.7},
    "overview": {"most_columns": 2000, "levels": (0.05, 0.25, 0.5, 0.75, 0.95)},
    "clipping": {"clip": 1.5, "steps": 25},
    "best_fit": {"steps": 8, "settled": 1e-6},
    "neural": {"farthest": 8.0},
    "trend": {"most_uncertain": 3.0},
    "flow_density": {"layers": 3, "hidden": 48},
}

# A store of format 1 has sentences for keys. Its shards hold flat rows, whose shape is among its facts.
_STORE_KEYS = {
    "set of fixed parameters": "fixed",
    "set of inferred parameters": "inferred",
    "use of simulations for the score": "simulated_score",
    "simulations with matched seeds": "matched_seeds",
    "score budget": "score_budget",
    "design of the score": "score_design",
    "summaries only": "summaries_only",
    "data shape": "format_1_shape",
}
_RENAMED_TAGS = {"training": "simulations"}
_SEARCH_ERROR = 0.25  # nats that a linear search of the raw data finds by chance


@dataclass(frozen=True)
class Content:
    """What a migration may use beside the fields of its own object."""

    arrays: dict[str, np.ndarray]  # of the file, to which it may add
    store_facts: Callable[[], Fields]  # reads those of the store in which the file lies

    def array(self, node: Node) -> np.ndarray:
        return self.arrays[node["tensor"]]

    def node(self, array: np.ndarray) -> Node:
        return encode(array, self.arrays)


Migration = Callable[[Fields, Content], Node | None]  # a result takes the place of the object
_MIGRATIONS: dict[str, list[Migration]] = defaultdict(list)


def migrated(root: Node, kind: str, content: Content) -> Node:
    """Return the tree of a file of some kind, such as "model" or "store", as format 3 has it."""
    _migrate(root, content)
    if kind != "store":
        return root
    keys = (_STORE_KEYS.get(key, key).replace("simulator code in Python ", "code_python_") for key in root["map"])
    return {"map": dict(zip(keys, root["map"].values(), strict=True))}


def _migrate(node: Node, content: Content) -> None:
    if isinstance(node, list | dict):
        for child in list(node.values() if isinstance(node, dict) else node):
            _migrate(child, content)
    match node:
        case {"type": str(tag), "fields": dict(fields)}:
            fields |= _object(tag, **fields)["fields"]
            node["type"] = _RENAMED_TAGS.get(tag, tag)
            for migration in _MIGRATIONS.get(tag, ()):
                node |= migration(fields, content) or {}


def _migrates(tag: str) -> Callable[[Migration], Migration]:
    def register(migration: Migration) -> Migration:
        _MIGRATIONS[tag].append(migration)
        return migration

    return register


def _object(tag: str, /, **fields: Node) -> Node:
    """Return the node of an object, with the former value of each setting that it lacks."""
    return {"type": tag, "fields": encode(FORMER_SETTINGS.get(tag, {}), {})["map"] | fields}


def _is(node: Node, tag: str) -> bool:
    return isinstance(node, dict) and node.get("type") == tag


def _plain_layout(shape: list[int], **form: Node) -> Node:
    return _object("layout", parts=[_object("part", name=None, shape=shape, form=_object("form", **form))])


@_migrates("field")
def _add_filters(fields: Fields, content: Content) -> None:
    fields.setdefault("filters", _object("filters"))


@_migrates("gap_chances")
def _add_weights_of_zero(fields: Fields, content: Content) -> None:
    last = content.array(fields["layers"][-1])
    fields["layers"][-1] = content.node(np.concatenate([last, 0 * last], 1))
    fields["linear"] = content.node(0 * last[..., :1])


@_migrates("conditional")
def _part_the_chances(fields: Fields, content: Content) -> Node:
    chances, inner = fields.pop("chances"), _object("conditional", **fields)
    return chances and _object("gapped", inner=inner, conditioning=fields["conditioning"], chances=chances)


@_migrates("piece")
def _rename_group(fields: Fields, content: Content) -> None:
    fields["feature_set"] = fields.pop("group")


@_migrates("pieces")
def _rename_pieces(fields: Fields, content: Content) -> None:
    fields["blocks"] = fields.pop("pieces")


@_migrates("part")
def _pack_omitted_places(fields: Fields, content: Content) -> None:
    """Omitted values were at first a list of pairs of a flat place and its constant."""
    if isinstance(fields.get("omitted"), list) and (by_place := dict(sorted(fields.pop("omitted")))):
        bits = np.packbits(np.isin(range(1 + max(by_place)), list(by_place)))
        constants = np.array(list(by_place.values()), float)
        constants = constants[:1] if (constants == constants[0]).all() else constants
        fields["omitted"] = _object("omitted", bits=content.node(bits), constants=content.node(constants))


@_migrates("compressor")
def _add_layout(fields: Fields, content: Content) -> None:
    """Format 1 has only the size of the flattened data, and the shape in which a function took them."""
    if (size := fields.pop("data_size", None)) is not None:
        shapes = [stage["fields"].get("shape") for stage in fields["stages"][:1] if _is(stage, "user_function")]
        is_shaped = shapes and len(shapes[0] or ()) > 1
        fields["layout"] = _plain_layout(shapes[0]) if is_shaped else _plain_layout([size], any_shape=True)


@_migrates("compressor")
def _add_polarisation(fields: Fields, content: Content) -> None:
    """A map on the sphere that has no convention for the sign of U takes that of its reader."""
    features = fields.get("features")
    readings = (
        [each["fields"] for each in features["fields"]["readings"]] if features and _is(features, "by_part") else []
    )
    readers = {each["places"][0]: each["reader"]["fields"] for each in readings if _is(each["reader"], "spherical")}
    signs = {place: reader.get("sign", 1.0) for place, reader in readers.items() if len(content.array(reader["pairs"]))}
    for place, part in enumerate(fields["layout"]["fields"]["parts"] if fields.get("layout") else ()):
        form = part["fields"].get("form", {}).get("fields", {})
        if form.get("ordering") and not form.get("polarisation"):
            conventions = {1.0: "COSMO by default", -1.0: "IAU by its values"}
            form["polarisation"] = conventions.get(signs.get(place, 0.0), "not recorded")


@_migrates("likelihood")
def _drop_training_curves(fields: Fields, content: Content) -> None:
    fields.pop("curves", None)


@_migrates("training")
def _as_simulations(fields: Fields, content: Content) -> None:
    """The context was in the last columns of the summaries. In format 1 every simulation is independent."""
    rows = content.array(fields.pop("summary"))
    size = rows.shape[1] - fields.pop("conditions", 0)
    fields["x"], fields["context"] = _split(rows, size, size * fields.pop("coded", False), content)
    fields.setdefault("groups", content.node(np.arange(len(rows))))
    fields["near"], fields["is_complete"] = content.node(np.ones(len(rows), bool)), not fields.pop("has_gaps", False)


def _split(rows: np.ndarray, size: int, gaps: int, content: Content) -> tuple[Node, Node]:
    x, codes, known = map(content.node, np.split(rows, [size, size + gaps], 1))
    return x, _object("context", gaps=codes, known=known)


@_migrates("model")
def _separate_the_context(fields: Fields, content: Content) -> None:
    """The context was in the last columns of the summaries, and whatever was fitted to it counted those columns too."""
    if (conditions := fields["compressor"]["fields"].get("conditions")) is None:
        return
    size, gaps = (
        len(content.array(fields["cloud"]["fields"]["centre"])),
        len(content.array(conditions["fields"]["medians"])),
    )

    def change(owner: Fields, name: str, function: Callable[[np.ndarray], np.ndarray]) -> None:
        owner[name] = content.node(function(content.array(owner[name])))

    if fields.get("observed_summary") is not None:
        fields["observed_context"] = _split(content.array(fields["observed_summary"])[None], size, gaps, content)[1]
        change(fields, "observed_summary", lambda row: row[:size])
    likelihood = fields["likelihood"]["fields"]
    change(likelihood["warp"]["fields"], "knee", lambda knee: knee[:size])
    if likelihood.get("of_known") is not None:
        change(likelihood["of_known"]["fields"], "columns", lambda columns: columns - size - gaps)
    density = likelihood["density"]
    if _is(density, "continued_density"):
        change(density["fields"], "slope", lambda slope: slope[:, :size])
        density = density["fields"]["inner"]
    density = density["fields"]["inner"] if _is(density, "gapped") else density
    if _is(density, "conditional") or _is(density, "conditional_counts"):
        owner = density["fields"].get("conditioning", density)["fields"]
        change(owner, "varied", lambda columns: columns - size - gaps)
        owner.pop("coded" if _is(density, "conditional") else "size")


@_migrates("shard")
def _shape_flat_rows(fields: Fields, content: Content) -> None:
    if fields["data"] is not None and "tensor" in fields["data"]:
        rows = content.array(fields["data"])
        layout = _plain_layout(content.store_facts().get("format_1_shape", list(rows.shape[1:])))
        lengths = content.node(np.zeros((0, len(rows)), np.int64))
        fields["data"] = _object("data", layout=layout, values=content.node(rows.reshape(-1)), lengths=lengths)


@_migrates("model")
def _complete_references(fields: Fields, content: Content) -> None:
    """Format 1 compared raw data as one flat row. Early files also have a linear search for what compression loses."""
    compressor, nats = fields["compressor"]["fields"], []
    for reference in (fields[name]["fields"] for name in ("raw", "statistics") if fields.get(name)):
        reference["overview"] = reference.get("overview") or _object("overview", layout=compressor["layout"])
        if (found := reference.pop("lost", None)) is not None:
            nats.append(found)
    if nats and compressor.get("leftover") is None and compressor.get("widening") is None:
        narrowing = content.node(np.ones(len(fields["prior"]["fields"]["names"])))
        measures = {"nats": max(nats), "error": _SEARCH_ERROR, "narrowing": narrowing, "is_whole": False}
        compressor["leftover"] = _object("leftover", **measures)


@_migrates("model")
def _group_the_fields(fields: Fields, content: Content) -> None:
    """The observation, the roles of the parameters and the data of the checks were each several fields of the model."""

    def taken(*names: str) -> Fields:
        return {name: fields.pop(name) for name in names if name in fields}

    references = [each for each in taken("raw", "statistics").values() if each is not None]
    kept = taken("cloud", "losses", "reach", "neighbours", "lengths", "linked")
    # The kept simulations show the lengths, unless they were chosen to suit an observation.
    if not kept.get("lengths") and kept.get("neighbours") and fields.get("observed") is None:
        kept["lengths"] = _lengths_of(kept["neighbours"]["fields"], content)
    fields["check_data"] = _object("check_data", references=references, **kept)
    names = fields["prior"]["fields"]["names"]
    fields["roles"] = _object("roles", varied=names, **taken("fixed", "nuisances", "behind_nuisances"))
    fields["likelihood"]["fields"]["fisher"] = fields.pop("fisher")
    own = taken("observed", "observed_lengths", "observed_summary", "observed_context")
    if own.get("observed") is not None:
        row = content.array(own["observed_summary"])[None]
        x, context = _split(row, row.shape[1], 0, content)
        values, lengths = own["observed"], own.get("observed_lengths", [])
        context = own.get("observed_context") or context
        fields["observation"] = _object("own_observation", values=values, lengths=lengths, x=x, context=context)


def _lengths_of(neighbours: Fields, content: Content) -> list[list[int]]:
    """Return the range of the length of each catalogue, whose overview begins with the logarithm of one plus that."""
    overview, rows = neighbours["overview"], content.array(neighbours["values"])
    if not _is(overview, "overview") or not len(rows):
        return []
    ranges, start = [], 0
    for part in (each["fields"] for each in overview["fields"]["layout"]["fields"]["parts"]):
        if part.get("varies") and start < rows.shape[1]:
            counts = np.rint(np.expm1(rows[:, start]))
            ranges.append([int(counts.min()), int(counts.max())])
        if part.get("varies"):
            start += 1 + len(overview["fields"]["levels"]) * math.prod(part["shape"][1:])
        else:
            start += math.prod(part["shape"]) * (2 if part.get("complex") else 1)
    return ranges if start == rows.shape[1] else []  # otherwise the overview has averaged its columns
