import csv

import numpy as np
import pytest

import hpcda
from hpcda.cli.main import main
from hpcda.studies.tables import write_csv
from tests.cases import ring


def test_rows_are_the_mean_and_standard_error_of_single_runs():
    rows = hpcda.sweep(ring(), {"filter.name": ["sir", "ewpf"], "ensemble.size": [4, 6]}, seeds=3)
    assert [(row["filter.name"], row["ensemble.size"]) for row in rows][1:3] == [
        ("sir", 6),
        ("ewpf", 4),
    ]
    scores = [hpcda.run(ring("ewpf", 4) | {"seed": seed}).summary["rmse"] for seed in (5, 6, 7)]
    assert rows[2]["rmse"] == pytest.approx(np.mean(scores))
    assert rows[2]["rmse_error"] == pytest.approx(np.std(scores, ddof=1) / 3**0.5)


def test_a_run_that_blows_up_is_counted_and_the_rest_go_on():
    sound, wild = hpcda.sweep(ring(), {"ensemble.std": [0.1, 1e9]}, seeds=2)
    assert (sound["diverged"], wild["diverged"], wild["failed"]) == (0, 2, 2)
    assert "rmse" in sound and "rmse" not in wild


def test_the_command_prints_a_table_and_writes_its_files(tmp_path, capsys):
    words = ["sweep", "lorenz96-ewpf", "--set", "cycles=3", "--vary", "filter.name=sir,ewpf"]
    assert main([*words, "--seeds", "2", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.count("0/2") == 2
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [row["filter.name"] for row in rows] == ["sir", "ewpf"]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert main([*words, "--out", str(tmp_path)]) == 2


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "rows.csv", [{"name": "=1+1", "score": -2.5}])
    assert (tmp_path / "rows.csv").read_text().splitlines()[1] == "'=1+1,-2.5"
