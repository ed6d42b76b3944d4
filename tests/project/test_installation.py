"""The package as users get it: installed, and with XLA's default flags."""

import shutil
import subprocess
import sys

import pytest

from tests.project.pages import ROOT, TUTORIAL, as_users_have_it, assert_prints_what_it_says

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_and_the_tutorial(source, tmp_path):
    def run(*command, **more):
        return subprocess.check_output([*map(str, command)], text=True, **{"cwd": tmp_path} | more)

    copy, target = tmp_path / "copy", tmp_path / "installed"
    shutil.copytree(ROOT / "jaxopt_si", copy / "jaxopt_si", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", copy)
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Copy"],
        ):
            run("git", *command, cwd=copy)
    what = next(copy.glob("dist/*.whl"), f"git+{copy.as_uri()}")
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        target,
        what,
    )
    environment = as_users_have_it() | {"PYTHONPATH": str(target)}
    assert "OPTIMAL=500" in run(target / "bin" / "jaxopt-si", "demo", "--batch", "500", env=environment)
    assert_prints_what_it_says(TUTORIAL, tmp_path, environment)
    assert (target / "jaxopt_si" / "py.typed").exists()


GRADIENTS = """
import jax, numpy as np, jaxopt_si as si
v = np.linspace([1, 2.2], [3, 1], 16, dtype=np.float32)
unit, disc = v / np.linalg.norm(v, axis=1, keepdims=True), (-np.eye(3, 2, -1, int), [1, 0, 0])
cases = [
    (lambda v: si.solve_lp([-1, -2], [[1, 0], [0, 1]], v, lower=0).objective, [-1, -2]),
    (lambda v: si.solve_qp([[2, 0], [0, 2]], -v, upper=1).x, 0.5 * (v < 2)),
    (lambda v: si.solve_socp(v, *disc, [3]).objective, -unit),
    (lambda v: si.solve_conic([1], [[0], [0], [-1]], v @ np.eye(2, 3, dtype=int), [si.Exponential()]).x,
     np.exp(v[:, :1] / v[:, 1:]) * np.c_[np.ones(16), 1 - v[:, 0] / v[:, 1]]),
]
for solve, expected in cases:
    found = jax.jit(jax.grad(lambda v: solve(v).sum()))(v)
    np.testing.assert_allclose(found, np.broadcast_to(expected, v.shape), rtol=5e-3, atol=5e-3)
"""


def test_a_gradient_of_each_convex_solver_under_jit_with_default_flags():
    ran = subprocess.run([sys.executable, "-c", GRADIENTS], capture_output=True, text=True, env=as_users_have_it())
    assert ran.returncode == 0, ran.stderr
