"""What users stored with a release opens, whole."""

import json
import pickle
import shutil

import numpy as np
import pytest
import record
from helpers import apply, assert_penrose, literal_optimum

import pyomo_ginv as ginv
from pyomo_ginv.study import instances

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_ginv.GinvWarning")


@pytest.mark.parametrize("ending", record.ENDINGS)
def test_matrix_files(stored, ending):
    assert np.array_equal(ginv.read_matrix(stored / f"plain.{ending}"), record.A)
    frame = ginv.read_matrix(stored / f"labelled.{ending}", as_frame=True)
    assert np.array_equal(frame, record.A)
    if ending.startswith(("csv", "tsv", "txt", "xlsx")):
        assert (list(frame.index), list(frame.columns)) == (record.ROWS, record.COLUMNS)


def test_a_study_resumes_without_solving(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(instances, "run_instance", None)
    shutil.copytree(stored / "study", tmp_path / "study")
    tables = record.printed([*record.STUDY, str(tmp_path / "study")])["tables"]
    assert tables == json.loads((stored / "study.json").read_text())["tables"]


@pytest.mark.parametrize("change", record.CHANGES)
def test_transformed_models(stored, change):
    m, optimum = pickle.loads((stored / f"{change}.model").read_bytes())
    assert_penrose(record.A, m.g.value(), "P13")
    assert record.optimum(m) == pytest.approx(optimum, rel=1e-6)
    apply(change, m, targets=m.g, **record.CHANGES[change])
    last = ginv.tradeoff(m, "cutting-plane", targets=m.g).iterates[-1]
    assert last.norm1 == pytest.approx(literal_optimum(record.A, "P123"))
    apply("reset", m)
    assert m.cost.active


def assert_kept(then, now):
    if isinstance(then, dict):
        for key in then:
            assert_kept(then[key], now[key])
    elif isinstance(then, list):
        for pair in zip(then, now, strict=True):
            assert_kept(*pair)
    else:
        assert now == (pytest.approx(then, rel=1e-13) if isinstance(then, float) else then)


@pytest.mark.parametrize("name", ["inverse", "used", "check", "run", "run_on_a_model"])
def test_results(stored, name):
    pickled, contents = pickle.loads((stored / f"{name}.result").read_bytes())
    result = pickle.loads(pickled)
    assert_kept(contents, record.contents(result))
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    if name != "check":
        inverse = result.best(3) if isinstance(result, ginv.Tradeoff) else result
        assert np.allclose(inverse.solve(np.eye(8)), inverse.to_frame())
        assert ginv.check(record.A, inverse).properties == "P123"
