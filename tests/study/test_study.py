import json

import numpy as np
import pytest
from helpers import literal_optimum

import pyomo_ginv as ginv
from pyomo_ginv.cli.main import main
from pyomo_ginv.study import instances, report, tables


@pytest.fixture(autouse=True)
def tiny_study(monkeypatch):
    monkeypatch.setattr(instances, "QUICK", instances.Design(size=8, rank=4, orders=2))


def test_an_interrupted_study_resumes(tmp_path, monkeypatch, capsys):
    started, original = [], instances.run_instance

    def interrupted_once(design, seed):
        started.append(seed)
        if len(started) == 2:
            raise KeyboardInterrupt
        return original(design, seed)

    monkeypatch.setattr(instances, "run_instance", interrupted_once)
    command = ["reproduce", "--quick", "--json", "-o", str(tmp_path)]
    assert [main(command), main(command)] == [1, 0] and started == [0, 1, 1, 2]

    rows = {row[0]: row for row in json.loads(capsys.readouterr().out)["tables"]["table1"]}
    optimum = np.mean(
        [literal_optimum(ginv.random_matrix(8, 8, 4, seed=s), "P123") for s in range(3)]
    )
    assert rows["subspace"][3] == rows["cutting-plane"][3] == round(optimum, 1)
    assert rows["cutting-plane"][2] == 45.7
    assert (
        len(list(tmp_path.glob("*.png"))) == 7 and "Table 4" in (tmp_path / "report.md").read_text()
    )

    assert main(["reproduce", "-o", str(tmp_path)]) == 2
    assert "other settings" in capsys.readouterr().err


def test_price_and_contests_on_a_worked_example():
    def run(*pairs):
        return {"iterates": [{"rank": rank, "norm1": norm, "nnz": 1} for rank, norm in pairs]}

    runs = dict.fromkeys(tables.CONTEST, run((5, 10), (2, 14)))
    runs["cutting-plane"] = run((5, 10), (4, 13), (2, 14))
    runs["subspace"] = run((5, 10), (4, 11), (3, 12), (2, 14))
    top, *_, bottom = ours = runs["subspace"]["iterates"]
    assert tables.price(ours, top, bottom) == (0.25 + 0.5) / 2
    assert tables.price(runs["cutting-plane"]["iterates"], top, bottom) == (0.75 + 1) / 2
    assert tables.table3([{"runs": runs}])[2][2::2] == ["0 / 0", "0 / 0", "1 / 1", "0 / 0", "1 / 1"]
    assert tables.table4([{"runs": runs}])[1][2::2] == [2, 2, 3, 2, 4]


def test_the_caption_names_runs_that_failed():
    runs = {"subspace": {"outcome": "converged"}, "penalty-l1": {"outcome": "solver_error"}}
    caption = report.caption(instances.PAPER, [{"seed": 7, "runs": runs}])
    assert "penalty-l1 on matrix 7" in caption and "subspace" not in caption
