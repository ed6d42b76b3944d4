"""The trial for a GPU, with the CPU standing in."""

import json
import sys

import numpy as np
import pytest

from scripts.benchmarks import on_device
from scripts.trial import jobs

# In place of the jobs: one crashes, one hangs after its first row, and the others agree.
_UNRULY = """
import json, os, sys, time
kind, case, *_ = sys.argv[1:]
if case == "markowitz":
    print("the device is lost", file=sys.stderr, flush=True)
    os._exit(3)
print(json.dumps({"members": 1, "outcome": "agrees"}), flush=True)
time.sleep(600 * (case == "cart_pole"))
"""


def test_neither_a_crash_nor_a_hang_ends_the_trial_or_loses_a_row(monkeypatch, tmp_path):
    monkeypatch.setattr(on_device, "WORKER", [sys.executable, "-c", _UNRULY])
    monkeypatch.setattr(on_device.joblib, "cpu_count", lambda: 1)
    rows = on_device.main(["--only", "markowitz", "reach", "cart_pole", "--seconds", "4", "--out", f"{tmp_path}/t"])
    lap = ["FAILED (3): the device is lost", "agrees", "agrees", "out of time"]
    assert [row["outcome"] for row in rows] == [*lap, *["not reached"] * 3, *lap]
    assert json.loads((tmp_path / "t.json").read_text())["rows"] == rows
    assert (tmp_path / "t.md").read_text().count("| markowitz |") == 3


@pytest.mark.parametrize(
    ("field", "value"), [("status", 2), ("objective", 1.01), ("gradient", 1.1), ("gradient", np.nan)]
)
def test_one_wrong_member_is_a_disagreement(field, value):
    right = jobs.Answers(np.zeros(3), np.ones(3, bool), np.ones(3), np.ones((3, 2)))
    wrong = getattr(right, field).copy()
    wrong[1] = value
    assert jobs.compared(right, right, "float32")["outcome"] == "agrees"
    assert jobs.compared(right._replace(**{field: wrong}), right, "float32")["outcome"] == "DISAGREES"


@pytest.mark.slow
def test_a_short_form(tmp_path):
    rows = on_device.main(["--only", "safety_filter", "--sizes", "32", "--out", f"{tmp_path}/t"])
    assert [row["outcome"] for row in rows[:4]] == ["agrees", "agrees", "timed", "timed"]
    assert all(row["solved"] == 1 for row in rows[:4])
