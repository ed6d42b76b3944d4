"""A direct call compiles once for any number of members, and its threads have no say in its answers."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxopt_si as si
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.execution import pieces, threads
from jaxopt_si.execution.pieces import Pieces, in_pieces
from scripts.checks import truth
from scripts.problems import families, integer_workloads
from tests.project.pages import ROOT


def boxes(count, seed=0):
    """The nearest point of a box, whose one row is idle. Every seventh member is infeasible."""
    c = np.random.default_rng(seed).standard_normal((count, 3))
    b = np.where(np.arange(count) % 7 == 1, -9.0, 9.0)[:, None]
    return {"P": np.eye(3), "c": c, "A_ub": np.ones((1, 3)), "b_ub": b, "lower": -1, "upper": 1}


def check_boxes(data, found):
    is_feasible = data["b_ub"][..., 0] > 0
    np.testing.assert_array_equal(found.status, np.where(is_feasible, si.Status.OPTIMAL, si.Status.INFEASIBLE))
    np.testing.assert_allclose(np.asarray(found.x)[is_feasible], np.clip(-data["c"], -1, 1)[is_feasible], atol=1e-9)


@pytest.mark.quick
def test_the_number_of_members_is_not_a_shape(compilations):
    si.solve_qp(**boxes(100))
    compilations.clear()
    for count in 2, 77, 9001:
        check_boxes(boxes(count), si.solve_qp(**boxes(count)))
    data = boxes(12)
    data |= {name: data[name].reshape(3, 4, -1) for name in ("c", "b_ub")}
    check_boxes(data, si.solve_qp(**jax.device_put(data) | {"lower": -1, "upper": 1}))
    assert not compilations
    check_boxes(boxes(0), si.solve_qp(**boxes(0)))


def test_nor_is_it_for_gradients_and_projections(compilations):
    def check(count):
        data = boxes(count)
        x, pull_back = jax.vjp(lambda P, c: si.solve_qp(**data | {"P": P, "c": c}).x, data["P"], data["c"])
        by_P, by_c = pull_back(np.ones((count, 3)))
        is_free = (abs(data["c"]) < 1) & (data["b_ub"] > 0)
        np.testing.assert_allclose(by_c, -1.0 * is_free, atol=1e-8)
        outer = -(is_free.T * 1.0) @ np.nan_to_num(x)
        np.testing.assert_allclose(by_P, (outer + outer.T) / 2, atol=1e-7)
        np.testing.assert_allclose(si.project_cone(np.eye(3), data["c"]).x, data["c"].clip(0), atol=1e-9)

    check(20)
    compilations.clear()
    check(3)
    check(5003)
    assert not compilations


def test_an_array_that_only_some_axes_share_gets_the_sum_of_their_gradients():
    c = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 1, 3))
    limits = np.array([1, 1, 0.0, 1])[:, None] * np.ones(3)
    gradient = jax.grad(lambda c: si.solve_qp(np.eye(3), c, lower=-1, upper=limits).x.sum())(c)
    np.testing.assert_allclose(gradient, -3.0 - (c > 0), atol=1e-8)


@pytest.mark.parametrize("count", [(), (4,)])
def test_a_loop_that_adds_rows_meets_few_shapes(count, compilations):
    data = {
        name: np.asarray(array).reshape(*count, *array.shape[1:])
        for name, array in families.qp(max(count, default=1), 4, 30).items()
    }
    found, compiling = None, 0
    for rows in range(9, 31):
        own = data | {"A_ub": data["A_ub"][..., :rows, :], "b_ub": data["b_ub"][..., :rows]}
        compilations.clear()
        found = si.solve_qp(**own)
        compiling += bool(compilations)
        first = {name: array[(0,) * len(count)] for name, array in own.items()}
        assert found.dual_ub.shape == found.dual_lb.shape == (*count, rows)
        assert np.ravel(found.objective)[0] == pytest.approx(truth.convex_truth(first)[1], abs=1e-7)
    assert compiling <= 4


def test_answers_do_not_depend_on_the_threads(monkeypatch):
    data = families.lp(9000, 4, 16)
    trees = integer_workloads.knapsack(20)
    answers = []
    for count in "1", "3":
        monkeypatch.setenv("JAXOPT_SI_THREADS", count)
        searched = si.solve_mip(**trees)
        answers.append((si.solve_lp(**data), searched.x, searched.iterations, searched.bound))
    jax.tree.map(np.testing.assert_array_equal, *answers)
    monkeypatch.setenv("JAXOPT_SI_THREADS", "many")
    with pytest.raises(ValueError, match="JAXOPT_SI_THREADS is 'many'"):
        si.solve_lp(**data)


def blas_threads():
    return [library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"]


def test_pieces_run_at_once_with_one_thread_of_blas_each(monkeypatch):
    monkeypatch.setenv("JAXOPT_SI_THREADS", "3")
    meeting = threading.Barrier(3, timeout=60)

    def program(leaves):
        meeting.wait()
        return leaves[0] * max(blas_threads())

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        assert in_pieces(lambda *_: program, Pieces(2, 1), np.arange(5), range(5)).tolist() == [0, 1, 2, 3, 4]
        assert blas_threads() == before


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="there is no affinity")
def test_the_threads_keep_within_the_affinity(monkeypatch):
    monkeypatch.delenv("JAXOPT_SI_THREADS", raising=False)
    cores = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(cores)})
        assert threads.thread_count() == 1
    finally:
        os.sched_setaffinity(0, cores)


def test_the_users_own_threads_may_call_at_once():
    each = [boxes(3000 + 1000 * seed, seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        for data, found in zip(each, pool.map(lambda data: si.solve_qp(**data), each), strict=True):
            check_boxes(data, found)


@pytest.mark.slow
@pytest.mark.parametrize("start", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_a_worker_process_solves(start, tmp_path):
    (tmp_path / "work.py").write_text(f"""
import multiprocessing, numpy as np, pytest, jaxopt_si as si
from jaxopt_si.execution import threads
def work(count):
    return int(si.solve_lp(np.ones((count, 2 + count % 2), np.float32), lower=0).success.sum())
if __name__ == "__main__":
    threads.on_threads(abs, range(9))  # the parent now has threads of ours, of which a child inherits none
    with multiprocessing.get_context({start!r}).Pool(2) as pool:
        print(pool.map(work, [9000, 9001]))
    if {start!r} == "fork":
        work(9000)
        with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(RuntimeError, match="was forked after"):
            pool.map(work, [9000])
""")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    assert (
        subprocess.check_output([sys.executable, tmp_path / "work.py"], timeout=300, env=environment)
        == b"[9000, 9001]\n"
    )


def test_ctrl_c_does_not_wait_for_a_long_piece(ctrl_c):
    release = threading.Event()

    def program(leaves):
        os.kill(os.getpid(), signal.SIGINT)
        release.wait(60)

    with pytest.raises(KeyboardInterrupt):
        in_pieces(lambda *_: program, Pieces(2, 1), np.zeros((2, 2**14)), range(2))
    assert any(thread.name.startswith("jaxopt-si") for thread in threading.enumerate())
    release.set()


def test_ctrl_c_keeps_a_long_calls_members_and_ends_a_short_call(ctrl_c, monkeypatch, capsys):
    data = boxes(9000) | {"b_ub": np.full((9000, 1), 9.0)}
    whole = si.solve_qp(**data, progress=True)
    assert "9000/9000" in capsys.readouterr().err
    monkeypatch.setattr(Monitor, "report", ctrl_c)
    monkeypatch.setattr(pieces, "_LONG_CALL", np.inf)
    with pytest.raises(KeyboardInterrupt):
        si.solve_qp(**data)
    monkeypatch.setattr(pieces, "_LONG_CALL", 0)
    stopped = jax.tree.map(np.asarray, si.solve_qp(**data))
    done = int(stopped.success.sum())
    assert (
        0 < done < 9000 and (stopped.status[done:] == si.Status.INTERRUPTED).all() and np.isnan(stopped.x[done:]).all()
    )
    np.testing.assert_array_equal(stopped.x[:done], whole.x[:done])
