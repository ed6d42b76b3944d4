import bz2
import gzip
import json
import warnings

import highspy
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si.cli import main
from scripts.checks import sweep
from scripts.checks.fuzz_readers import SAMPLES, fuzz


def write(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return str(folder / name)


def assert_same(one, other):
    for name, array in one.arrays().items():
        np.testing.assert_array_equal(array, other.arrays()[name], name)
    assert (one.constant, one.maximize, one.integrality.tolist()) == (
        other.constant,
        other.maximize,
        other.integrality.tolist(),
    )


def assert_reads_as_highs(path):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(path))
    lp, ours = solver.getLp(), si.read(path)
    order, sense = [ours.variables.index(name) for name in lp.col_names_], -1 if ours.maximize else 1
    for mine, theirs in (sense * ours.c, lp.col_cost_), (ours.lower, lp.col_lower_), (ours.upper, lp.col_upper_):
        np.testing.assert_array_equal(mine[order], theirs)
    assert sense * ours.constant == lp.offset_ and ours.maximize == (lp.sense_ == highspy.ObjSense.kMaximize)
    assert ours.integrality[order].tolist() == [
        kind == highspy.HighsVarType.kInteger for kind in lp.integrality_ or order
    ]
    x, matrix = np.random.default_rng(0).random(len(order)), lp.a_matrix_
    activity = np.bincount(matrix.index_, np.repeat(x[order], np.diff(matrix.start_)) * matrix.value_, lp.num_row_)
    expected = np.r_[lp.row_upper_ - activity, activity - lp.row_lower_]
    slacks = np.r_[ours.b_ub - ours.A_ub @ x, ours.b_eq - ours.A_eq @ x, ours.A_eq @ x - ours.b_eq]
    np.testing.assert_allclose(
        np.sort(slacks[np.isfinite(slacks)]), np.sort(expected[np.isfinite(expected)]), atol=1e-7, rtol=1e-10
    )


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_reads_what_highs_writes(suffix, tmp_path):
    for seed in range(20):
        rng, solver = np.random.default_rng(seed), highspy.Highs()
        solver.setOptionValue("output_flag", False)
        for low, high in zip(rng.choice([0, -2.5, -np.inf, 1], 5), rng.choice([1, 4.25, np.inf], 5), strict=True):
            solver.addVariable(
                low,
                high,
                rng.integers(1, 9) / 4,
                rng.choice([highspy.HighsVarType.kInteger, highspy.HighsVarType.kContinuous]),
            )
        for low, high in (1, 1), (-np.inf, 2), (-3, np.inf), (-1, 5):
            solver.addRow(low, high, 3, rng.permutation(5)[:3], rng.choice([-1, 1e-3, 12.5], 3))
        solver.changeObjectiveOffset(seed - 3)
        solver.changeObjectiveSense([highspy.ObjSense.kMinimize, highspy.ObjSense.kMaximize][seed % 2])
        solver.writeModel(str(tmp_path / f"model.{suffix}"))
        assert_reads_as_highs(tmp_path / f"model.{suffix}")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_public_files(data_folder):
    for name in "netlib/afiro", "netlib/boeing1", "netlib/e226", "miplib/p0033", "miplib/flugpl":
        assert_reads_as_highs(data_folder / f"{name}.mps.gz")
    problems = sweep.from_index(data_folder / "formats", False)
    assert problems
    for name, load in problems.items():
        solve, *truth = load()
        assert sweep.grade(solve(), *truth) == "right", name


CONVENTIONS = """NAME
ROWS
 N cost
 E wide
 L loose
COLUMNS
 M1 'MARKER' 'INTORG'
 count cost 1 wide 1
 M2 'MARKER' 'INTEND'
 debt cost 1 wide 1
 debt wide 2 loose 1
RHS
 rhs cost -7 wide 4
 rhs loose 1e20
RANGES
 rng wide -3
BOUNDS
 UP bnd debt -1
ENDATA
"""


def test_mps_conventions(tmp_path):
    with pytest.warns(UserWarning) as caught:
        problem = si.read(write(tmp_path, "a.mps", CONVENTIONS))
    finite = np.isfinite(problem.b_ub)
    assert sorted(np.c_[problem.A_ub, problem.b_ub][finite].tolist()) == [[-1, -3, -1], [1, 3, 4]]
    assert problem.constant == 7 and problem.lower.tolist() == [0, -np.inf] and problem.upper[1] == -1
    assert len(caught) >= 3


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.replace("sample", "café").encode("cp1252"),
    "CRLF and blank lines": lambda text: text.replace("\n", "\r\n\r\n"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "lower case": str.lower,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("variant", SAVED_AS)
def test_as_people_save_them(name, variant, tmp_path):
    clean = si.read(write(tmp_path, name, SAMPLES[name]))
    assert_same(si.read(write(tmp_path, name, SAVED_AS[variant](SAMPLES[name]))), clean)


@pytest.mark.parametrize("name", SAMPLES)
def test_decimal_comma(name, tmp_path):
    line = 1 + SAMPLES[name][: SAMPLES[name].index("1.5")].count("\n")
    with pytest.raises(ValueError, match=f"line {line}.*decimal comma"):
        si.read(write(tmp_path, name, SAMPLES[name].replace("1.5", "1,5")))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sample.qps", "BOUNDS", "SOS", "SOS"),
        ("sample.qps", "rhs cap", "rhs nowhere", "nowhere"),
        ("sample.cbf", "Q 3", "GMEANABS 3", "GMEANABS"),
        ("sample.cbf", "2 1\nF 2", "900000000 1\nF 900000000", "sparse solver"),
    ],
)
def test_bad_files_name_the_cause(name, old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        si.read(write(tmp_path, name, SAMPLES[name].replace(old, new)))


def test_mutated_files_give_a_problem_or_a_clear_error(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        read, refused = fuzz(tmp_path, 3000)
    assert read > 100 and refused > 1000


def test_names_are_escaped(tmp_path):
    assert (
        "<script>"
        not in si.read(write(tmp_path, "a.qps", SAMPLES["sample.qps"].replace("sample", "<script>")))._repr_html_()
    )


def test_command_line(tmp_path, capsys):
    paths = [write(tmp_path, name, text) for name, text in SAMPLES.items()]

    def run(*arguments):
        status = main(["solve", "--json", *arguments])
        return status, [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    status, records = run(str(tmp_path / "missing.mps"), *paths)
    assert status == 2 and [record["status"] for record in records] == [
        "invalid_input",
        "optimal",
        "optimal",
        "optimal",
    ]
    np.testing.assert_allclose(
        [record["objective"] for record in records[1:]], [-2.125, 11.5, -1.5 * 2**0.5], rtol=1e-7
    )
    assert records[2]["x"] == {"x": 1, "y": 3}
    assert run("--relax", paths[1])[1][0]["objective"] == pytest.approx(11.75)
    for path in paths:
        status, (record,) = run("--time-limit", "0", path)
        assert status == 1 and record["status"] == "time_limit"
    assert main(["solve", paths[0]]) == 0 and "-2.125" in capsys.readouterr().out
