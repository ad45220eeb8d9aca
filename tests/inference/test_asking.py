"""Runs whose simulations the user does."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from cases import OBSERVED, PRIOR, assert_moments, draws, exact, linear

import torchdelfi as td

pytestmark = pytest.mark.slow

CONFIG = f"observed: {OBSERVED.tolist()}\nprior: {{a: {{normal: [0, 1]}}, b: {{normal: [0, 1]}}}}\n"
LONG = np.random.default_rng(0).normal(size=(2, 100))


def outputs_of(batch, simulator=linear):
    return [simulator(theta, np.random.default_rng(seed)) for theta, seed in zip(batch.theta, batch.seeds, strict=True)]


def failing(theta, rng):
    return linear(theta, rng) if theta[1] < 1.5 else None


def ragged(theta, rng):
    return rng.normal(theta, 1, (rng.poisson(15), 2))


@pytest.mark.parametrize(
    ("simulator", "options"),
    [
        (failing, {"rounds": 3}),
        (linear, {"rounds": 1, "compressor": "score"}),
        (lambda theta, rng: rng.normal(theta @ LONG), {"rounds": 1}),
        (ragged, {"rounds": 1}),
    ],
)
def test_told_in_any_order_in_parts_and_twice_it_gives_what_train_does(simulator, options, tmp_path):
    rng = np.random.default_rng(0)
    options = options | {"observed": simulator(np.array([0.5, -0.5]), rng)}
    while (batch := (run := td.Run(tmp_path, PRIOR, 210, **options)).ask()) is not None:
        outputs, order = outputs_of(batch, simulator), rng.permutation(len(batch))
        for rows in (order[:5], order[:7]):
            run.tell(batch.ids[rows], [outputs[row] for row in rows])
        assert sorted(run.ask().ids) == sorted(batch.ids[order[7:]])
        for row in order[7:10]:
            run.tell(batch.ids[row], outputs[row])
        run.tell(batch.ids, outputs)
    told, trained = run.model(), td.train(simulator, PRIOR, 210, **options)
    assert told.describe() == trained.describe()
    assert torch.equal(told.posterior().sample((20,)), trained.posterior().sample((20,)))


@pytest.mark.parametrize("earlier", [0, 1, 20])
@pytest.mark.parametrize(
    ("ids", "outputs", "message"),
    [
        ([25, 9999], np.zeros((2, 3)), "9999 were never asked for"),
        ([25.5], np.zeros((1, 3)), "whole numbers"),
        ([25, 26], np.zeros((3, 3)), "2 ids, but 3 outputs"),
        ([25], np.zeros((1, 4)), "length|must have 4 values"),
        ([25, 26, 27], [np.zeros(3), np.zeros(2), np.zeros(3)], "id 26 has the length 2"),
        ([25], [{"x": 1.0, "y": 2.0}], "parts"),
    ],
)
def test_a_wrong_id_or_shape_is_refused_and_nothing_is_lost(earlier, ids, outputs, message, tmp_path):
    run = td.Run(tmp_path, PRIOR, 30, observed=OBSERVED)
    batch = run.ask()
    run.tell(batch.ids[:earlier], outputs_of(batch)[:earlier])
    with pytest.raises(td.InputError, match=message):
        run.tell(ids, outputs)
    assert run.ask().ids.tolist() == list(range(earlier, 30))


def test_the_first_output_of_an_id_counts_and_a_late_one_replaces_a_loss(tmp_path):
    run = td.Run(tmp_path, PRIOR, 30, observed=OBSERVED)
    batch = run.ask()
    outputs = np.array(outputs_of(batch))
    with pytest.raises(td.InputError, match="would leave nothing"):
        run.give_up()
    run.tell(batch.ids[:27], outputs[:27])
    with pytest.warns(td.DelfiWarning, match="ids 3 were told before"):
        run.tell(3, np.zeros(3))
    run.give_up([27])
    with pytest.raises(td.DelfiError, match="waits for 2"):
        run.model()
    run.give_up()
    assert run.model().record.lost == 3
    run.tell(batch.ids, outputs)
    assert run.model().record.lost == 0 and np.array_equal(run.model().training.x, outputs)


def test_what_was_asked_for_binds_the_folder(tmp_path):
    td.Run(tmp_path, PRIOR, 30).ask()
    with pytest.raises(td.StoreError, match="another seed"):
        td.Run(tmp_path, PRIOR, 30, seed=1)


def test_a_suite_is_the_first_round(tmp_path):
    options = {"observed": OBSERVED, "rounds": 2, "suite": draws(200)}
    batch = td.Run(tmp_path, PRIOR, 300, **options).ask()
    assert batch.ids.tolist() == list(range(200, 500))
    assert (np.abs(np.median(batch.theta, 0) - exact()[0]) < exact()[1]).all() and (batch.theta.std(0) < 0.7).all()
    run = td.Run(tmp_path, PRIOR, 300, **options)
    run.tell(batch.ids, outputs_of(batch))
    assert len(run.model().training) == 500
    assert_moments(run.model().posterior(), *exact())
    with pytest.raises(td.StoreError, match="another pre-run suite"):
        td.Run(tmp_path, PRIOR, 300, **options | {"suite": draws(200, seed=1)})


def test_the_commands_give_what_train_does(cli):
    Path("config.yaml").write_text(CONFIG + "simulations: 150\nrounds: 3")
    assert "torchdelfi ask" in cli("train", "config.yaml", status=2)
    Path("results").mkdir()
    for form in ("folder", "table", "archive"):
        assert "50 simulation(s)" in cli("ask", "config.yaml", "--out", "run")
        table = pd.read_csv("run/pending.csv").sample(frac=1, random_state=0)
        outputs = np.array([linear(row[2:], np.random.default_rng(int(row[1]))) for row in table.to_numpy()])
        assert "50 simulation(s) are pending" in cli("status", "run")
        if form == "folder":
            for own, output in zip(table["id"], outputs, strict=True):
                np.savetxt(f"results/{own}.txt", output)
            assert "49 simulation(s) are pending" in cli("tell", "run", "results/7.txt")
        table.assign(x=outputs[:, 0], y=outputs[:, 1], z=outputs[:, 2]).to_csv("table", index=False)
        np.savez("archive.npz", id=table["id"], data=outputs)
        source = {"folder": "results", "table": "table", "archive": "archive.npz"}[form]
        assert "ask again" in cli("tell", "run", source)
    assert "ln evidence" in cli("ask", "config.yaml", "--out", "run") and not Path("run/pending.csv").exists()
    trained = td.train(linear, PRIOR, 150, observed=OBSERVED, rounds=3).posterior().constraints()
    assert json.loads(Path("run/summary.json").read_text())["parameters"] == trained
    assert "Finished" in cli("status", "run") and "calibration" in cli("check", "run")


def test_the_commands_take_a_suite_refuse_mistakes_and_give_up(cli):
    np.savez("suite.npz", theta=draws(100)[0], data=draws(100)[1])
    Path("config.yaml").write_text(CONFIG + "theta: suite.npz\ndata: suite.npz\nsimulations: 40\nrounds: 2")
    assert "holds no run" in cli("status", "run", status=2)
    cli("ask", "config.yaml", "--out", "run")
    Path("rows.csv").write_text("id,x,y,z\n100,0.5,-0.5,0\n7,1,2,3\n")
    assert "never asked for" in cli("tell", "run", "rows.csv", status=2)
    Path("100.txt").write_text("1 2 3")
    os.utime("100.txt", (1e9, 1e9))
    assert "another run's" in cli("tell", "run", "100.txt", status=2)
    Path("rows.csv").write_text("id,x,y,z\n100,0.5,-0.5,0\n")
    assert "was given up on" in cli("tell", "run", "rows.csv", "--give-up")
    assert "39 of 140 simulations were lost" in cli("ask", "config.yaml", "--out", "run")
