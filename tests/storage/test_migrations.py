"""Each migration to format 3, on the fields that earlier formats have. test_stored_formats.py opens whole files."""

import json
import shutil

import numpy as np
import pytest
import released
import torch
from safetensors import safe_open
from stored import FIXTURES

import torchdelfi as td
from torchdelfi.core.state import decode
from torchdelfi.storage.migrations import Content, migrated


def test_a_model_that_is_saved_again_has_format_3_and_needs_no_migration(tmp_path, monkeypatch):
    old = td.load(FIXTURES / "format_1" / "models" / "columns.safetensors")
    old.save(tmp_path / "new")
    assert safe_open(tmp_path / "new", "np").metadata()["format_version"] == "3"
    monkeypatch.setattr("torchdelfi.storage.checkpoint.migrated", lambda *_: pytest.fail("migrated"))
    assert torch.equal(td.load(tmp_path / "new").log_likelihood([0.0, 0.0]), old.log_likelihood([0.0, 0.0]))


@pytest.mark.parametrize("pairs", [[], [[9, 2.0], [1, 5.0]], [[3, 7.0], [4, 7.0]]])
def test_omitted_places_that_were_listed_as_pairs(pairs):
    node, arrays = {"type": "part", "fields": {"name": None, "shape": [12], "omitted": pairs}}, {}
    part = decode(migrated(json.loads(json.dumps(node)), "model", Content(arrays, dict)), arrays)
    expected = [dict(pairs).get(place, 0.0) for place in range(12)]
    assert part.omitted.filled(np.zeros((1, 12)))[0].tolist() == expected


def test_a_store_with_files_of_several_formats_reads_as_one(tmp_path):
    options, held = released.stores()["image_interrupted"]
    store = td.Store(shutil.copytree(FIXTURES / "format_1" / "stores" / "image_interrupted", tmp_path / "store"))
    before = store.read()["data"]
    td.train(**options, store=store)
    versions = {safe_open(path, "np").metadata()["format_version"] for path in store.path.glob("*.safetensors")}
    assert versions == {"1", "3"} and torch.equal(store.read()["data"][:held], before)
    assert {shard.data.layout.parts[0].shape for shard in store.shards()} == {(4, 6)}


def test_the_linear_search_of_an_early_model_becomes_its_leftover():
    path = FIXTURES / "format_1" / "models" / "image.safetensors"
    stored = json.loads(safe_open(path, "np").metadata()["state"])["fields"]["raw"]["fields"]["lost"]
    assert td.load(path).compressor.leftover.nats == stored
