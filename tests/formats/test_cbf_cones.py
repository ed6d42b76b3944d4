"""CBF's exponential, power and semidefinite cones, on problems with closed forms. A semicolon ends a line."""

import numpy as np
import pytest

import jaxopt_si as si
from scripts.checks.truth import by_clarabel


def least_first_entry(cone, second, third, weights=""):
    return f"{weights}VAR;1 1;F 1;CON;3 1;{cone} 3;OBJACOORD;1;0 1;ACOORD;1;0 0 1;BCOORD;2;1 {second};2 {third}"


# The least trace(CX) with trace(X) = 1 is C's least eigenvalue, and the least t with tI - C >= 0 its largest.
MATRIX_VARIABLE = (
    "PSDVAR;1;2;CON;1 1;L= 1;OBJFCOORD;3;0 0 0 2;0 1 0 3;0 1 1 10;FCOORD;2;0 0 0 0 1;0 0 1 1 1;BCOORD;1;0 -1"
)
MATRIX_ROW = "VAR;1 1;F 1;PSDCON;1;2;OBJACOORD;1;0 1;HCOORD;2;0 0 0 0 1;0 0 1 1 1;DCOORD;3;0 0 0 -2;0 1 0 -3;0 1 1 -10"
CASES = {
    "exponential": (least_first_entry("EXP", 2, 3), 2 * np.exp(3 / 2)),
    "dual exponential": (least_first_entry("EXP*", 2, -3), 3 * np.exp(-2 / 3 - 1)),
    "power": (least_first_entry("@0:POW", 2, -3, "POWCONES;1 2;2;1;3;"), 3**4 / 2**3),
    "dual power": (least_first_entry("@0:POW*", 2, 3, "POW*CONES;1 2;2;1;3;"), 3**4 / (2 / 0.75) ** 3 / 4),
    "matrix variable": (MATRIX_VARIABLE, 1),
    "matrix inequality": (MATRIX_ROW, 11),
}


@pytest.mark.parametrize("name", CASES)
def test_optimum(name, tmp_path):
    text, optimum = CASES[name]
    path = tmp_path / "model.cbf"
    path.write_text(f"VER;3;OBJSENSE;MIN;{text};".replace(";", "\n"))
    np.testing.assert_allclose(by_clarabel(si.read(path).arrays()).obj_val, optimum, 1e-6)
