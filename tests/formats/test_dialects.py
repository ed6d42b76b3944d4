"""Files as other programs write them: each is read as its author meant, with a warning wherever that is a guess."""

import json
import warnings

import pytest

import jaxopt_si as si
from jaxopt_si.cli import main

MPS = "ROWS\n N profit\n L hours\nCOLUMNS\n a profit 5 hours 1\n b profit 4 hours 2\nRHS\n R hours 6\n"
LP = "Minimize\n a + 3 b\nSubject To\n least: a + b >= 2\n"
CURVED = [[4, 1], [1, 6]]


def read(folder, suffix, text, encoding="utf-8"):
    """The problem, and all that the reader said."""
    path = folder / f"model.{suffix}"
    path.write_bytes(text.encode(encoding))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return si.read(path), " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("suffix", "text", "field", "expected", "said"),
    [
        ("lp", LP + " bounds:\n a - b <= 7\n last: b <= 9\nEnd\n", "b_ub", [-2, 7, 9], ""),
        ("lp", LP + " bound:\n a <= 7\n last: b <= 9\nEnd\n", "b_ub", [-2, 7, 9], ""),
        ("lp", LP + " more: end + a >= 1\nGenerals\nend\na\nEnd\n", "integrality", [1, 0, 1], "variable of that name"),
        ("lp", LP + "\\* note *\\ a >= 8\nEnd\n", "b_ub", [-2], ""),
        ("lp", LP + "Generals\n a bb\nEnd\n", "integrality", [1, 0, 1], "misspelt"),
        ("mps", "*SENSE:Maximize\nNAME m\n" + MPS + "ENDATA\n", "c", [-5, -4], "PuLP"),
        ("mps", "OBJSENSE\n MAX\nNAME m\n" + MPS + "ENDATA\n", "c", [-5, -4], ""),
        ("mps", "NAME m\n" + MPS + "BOUNDS\n UP B idle 2\nSOS\nENDATA\n", "c", [5, 4, 0], "in no row"),
        ("mps", "NAME m\n" + MPS + "QUADOBJ\n a a 4\n a b 1\n b a 1\n b b 6\nENDATA\n", "P", CURVED, "both triangles"),
        ("mps", "NAME m\n" + MPS + "QMATRIX\n a a 4\n b a 1\n b b 6\nENDATA\n", "P", CURVED, "mirrored"),
        ("mps", "NAME m\n" + MPS + "ENDATA\nNAME m\nQUADOBJ\n a a 4 b 1\n b b 6\nENDATA\n", "P", CURVED, ""),
    ],
)
def test_dialects(tmp_path, suffix, text, field, expected, said):
    problem, warned = read(tmp_path, suffix, text)
    assert getattr(problem, field).tolist() == expected
    assert said in warned and bool(warned) == bool(said)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp932", "\u8868"), ("cp1252", "caf\u00e9s"), ("gbk", "\u4e57"), ("cp1251", "\u0446\u0435"), ("utf-16-be", "x")],
)
def test_a_letter_of_another_encoding_is_not_syntax(tmp_path, encoding, name):
    problem, _ = read(tmp_path, "lp", f"Minimize\n 2 {name} + 7 b\nSubject To\n {name} + b >= 1\nEnd\n", encoding)
    assert problem.c.tolist() == [2, 7] and problem.A_ub.tolist() == [[-1, -1]]


def test_a_backslash_that_may_be_part_of_a_letter_is_refused(tmp_path):
    text = "Minimize\n 2 caf\u00e9 \\ the caf\u00e9\nSubject To\n 1 <= 2 caf\u00e9\\ why\nEnd\n"
    assert read(tmp_path, "lp", text)[0].c.tolist() == [2]
    with pytest.raises(ValueError, match=r"line 4.*UTF-8"):
        read(tmp_path, "lp", text, "cp1252")


def test_an_oversized_lp_file_is_refused_before_its_rest_is_read(tmp_path):
    objective = "\n + ".join(f"v{k}" for k in range(220_000))
    with pytest.raises(ValueError, match="too large"):
        read(tmp_path, "lp", f"Minimize\n {objective}\nSubject To\n this >= is = no row\n")


def test_one_set_of_options_serves_both_kinds_of_file(tmp_path):
    options = {"max_iter": 500, "max_nodes": 500, "gap": 1e-7, "method": "interior_point"}
    problem, _ = read(tmp_path, "lp", LP.replace(">= 2", ">= 2.5") + "Generals\n a b\nEnd\n")
    assert [float(si.solve(one, **options).objective) for one in (problem, problem.relaxation())] == pytest.approx(
        [3, 2.5]
    )


def test_the_command_says_why_a_file_is_invalid(tmp_path, capsys):
    read(tmp_path, "lp", "Minimize\n [ -2 a ^ 2 ] / 2\nSubject To\n a <= 1\nEnd\n")
    assert main(["solve", str(tmp_path / "model.lp"), "--json"]) == 2
    assert "not convex" in json.loads(capsys.readouterr().out)["error"]


def test_the_demo_refuses_an_absurd_batch(capsys):
    with pytest.raises(SystemExit):
        main(["demo", "--batch", "10000000000"])
    assert "from 1 to 5,000,000" in capsys.readouterr().err
