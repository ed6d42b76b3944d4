"""The notebooks draw the other plots."""

from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest

import jaxopt_si as si
from jaxopt_si import plot

matplotlib.use("agg")


def solved(points):
    """What a plot reads of a semi-infinite result: the first slot holds a contact point, and the second is empty."""
    slots = {"multipliers": np.array([1, 0]), "constraints": np.zeros(2), "points": np.array(points)}
    return SimpleNamespace(x=np.array([0.5]), status=np.int32(0), proved=np.False_, **slots)


def test_slack_on_a_line():
    _, curve, contacts = plot.slack(solved([0.5, np.nan]), si.ForAll(lambda x, t: (t - x[0]) ** 2, 0, 1)).lines
    np.testing.assert_allclose(curve.get_ydata(), (curve.get_xdata() - 0.5) ** 2)
    assert contacts.get_xydata().tolist() == [[0.5, 0]]


def test_slack_on_a_rectangle():
    bowl = si.ForAll(lambda x, t: (t - x) @ (t - x), [0, 0], [1, 2])
    ax = plot.slack(solved([[0.5, 0.5], [np.nan] * 2]), bowl)
    assert ax.lines[0].get_xydata().tolist() == [[0.5, 0.5]] and ax.collections[0].zmax == pytest.approx(2.5)
    with pytest.raises(ValueError, match="3 dimensions"):
        plot.slack(solved([0, 0]), si.ForAll(bowl.fn, np.zeros(3), 1))


def test_lp_newton_climbs_to_the_optimum():
    problem = {"c": [-1, -2], "A_ub": [[1, 1], [-1, 2]], "b_ub": [4, 2], "lower": 0, "upper": 5}
    levels, _ = si.lp_newton_path(**problem)
    assert np.all(np.diff(levels) > 0) and levels[-1] == pytest.approx(-6)
    np.testing.assert_allclose(plot.lp_newton_steps(**problem).lines[0].get_xydata()[-1], [2, 2], atol=1e-9)
