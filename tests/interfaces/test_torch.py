"""Needs the extra `torch`."""

import copy
import io
import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_si as si

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.slow

from jaxopt_si.torch import CvxpyLayer, as_torch  # noqa: E402


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def normal(*shape, seed=0):
    return tensor(np.random.default_rng(seed).standard_normal(shape))


def clipped(target, upper):
    return si.solve_qp(np.eye(3, dtype=target.dtype), -target, lower=0, upper=upper).x


clip = as_torch(clipped)


@pytest.fixture(scope="module")
def ridge():
    x, A, b = cp.Variable(2), cp.Parameter((4, 2)), cp.Parameter(4)
    return CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.sum_squares(x))), [A, b], [x])


def ridge_in_closed_form(A, b):
    return torch.linalg.solve(A.mT @ A + torch.eye(2), A.mT @ b[..., None])[..., 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("has_x64", [False, True])
def test_precision_follows_the_tensors(dtype, has_x64):
    target, upper = tensor([0.3, -1, 2], dtype), tensor(1.0, dtype)
    with jax.enable_x64(has_x64):
        x = clip(target, upper)
        x.sum().backward()
    assert x.dtype == target.grad.dtype == dtype
    found = torch.cat([x, target.grad, upper.grad[None]]).detach()
    np.testing.assert_allclose(found, [0.3, 0, 1, 1, 0, 0, 1], atol=1e-5 if dtype == torch.float32 else 1e-9)


def test_a_tensor_changed_in_place_changes_no_answer_or_gradient():
    cubed = as_torch(lambda v: v**3)
    source = tensor([1.0, 2.0])
    given = source * 1
    found = cubed(given)
    with torch.no_grad():
        given.zero_()
    assert found.tolist() == [1, 8]
    found.mul_(2).sum().backward()
    assert source.grad.tolist() == [6, 24]


def test_one_compilation_for_a_shape_and_no_solve_in_the_backward_pass(compilations):
    runs = []

    def counted(target):
        jax.debug.callback(lambda: runs.append(1))
        return clipped(target, 1.0)

    solve = as_torch(counted)
    solve(normal(3)).sum().backward()
    compilations.clear()
    solve(normal(3, seed=1)).sum().backward()
    assert len(runs) == 2 and not compilations


def test_whole_results_keywords_and_functions_that_cannot_be_compiled():
    found = as_torch(si.solve_mip)(
        tensor([-3.0, -2.0]), A_ub=torch.ones(1, 2), b_ub=2.5, lower=0, upper=2, integrality=1
    )
    assert found.x.tolist() == [2, 0] and found.status == si.Status.OPTIMAL


def test_complex_gradients_follow_pytorchs_convention():
    z = tensor([1 + 2j, -0.5j], torch.complex128)
    assert torch.autograd.gradcheck(as_torch(lambda z: z**2 * jnp.conj(z)), (z,))


def test_batched_and_shared_parameters_that_are_not_contiguous(ridge):
    A, b = normal(2, 4), normal(4, 9, seed=1)
    ours, theirs = ridge(A.T, b.T)[0], ridge_in_closed_form(A.T, b.T)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), (A, b)) for x in (ours, theirs)))


def test_a_last_minibatch_compiles_nothing(ridge, compilations):
    A, b = normal(4, 2), normal(9, 4)
    ridge(A, b)[0].sum().backward()
    compilations.clear()
    for count in 5, 1:
        ours, theirs = ridge(A, b[:count])[0], ridge_in_closed_form(A, b[:count])
        torch.testing.assert_close(ours, theirs)
        torch.testing.assert_close(*(torch.autograd.grad(x.sum(), (A, b)) for x in (ours, theirs)))
    assert not compilations


def test_float32_without_gradients(ridge):
    A, b = normal(4, 2).float(), normal(9, 4).float()
    with torch.no_grad():
        (x,) = ridge(A, b)
    assert not x.requires_grad
    torch.testing.assert_close(x, ridge_in_closed_form(A, b))


def test_a_model_is_copied_and_opens_in_another_process(ridge, tmp_path):
    model = torch.nn.ModuleList([ridge])
    A, b = normal(4, 2), normal(9, 4)
    torch.testing.assert_close(copy.deepcopy(model)[0](A, b)[0], ridge_in_closed_form(A, b))
    torch.save((model, A, b, ridge_in_closed_form(A, b)), tmp_path / "model.pt")
    code = "import torch; m, A, b, x = torch.load('model.pt', weights_only=False)"
    subprocess.run([sys.executable, "-c", f"{code}; assert m[0](A, b)[0].allclose(x)"], cwd=tmp_path, check=True)
    torch.save(clip, stored := io.BytesIO())
    assert stored.tell() < 10_000


def test_mistakes_in_a_call(ridge):
    for values, cause in ((normal(4, 2),), "got 1 tensors"), ((normal(3, 4, 2), normal(9, 4)), "batch axis"):
        with pytest.raises(ValueError, match=cause):
            ridge(*values)
    with pytest.warns(UserWarning, match="acceleration_lookback") as warned:
        for _ in range(2):
            ridge(normal(4, 2), normal(9, 4), solver_args={"acceleration_lookback": 0, "eps": 1e-12})
    assert len(warned) == 1


def test_a_member_without_an_answer_is_named():
    x, total = cp.Variable(2, nonneg=True), cp.Parameter()
    share = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == total]), [total], [x])
    totals = tensor([2.0, -1.0])
    with pytest.raises(cp.SolverError, match="member 1 is INFEASIBLE"):
        share(totals)
    (found,), status = share(totals, return_status=True)
    found[0].sum().backward()
    assert status.tolist() == [si.Status.OPTIMAL, si.Status.INFEASIBLE]
    np.testing.assert_allclose(totals.grad, [1, 0], atol=1e-9)


def test_entropy_and_its_dual_are_softmax_and_log_sum_exp():
    p, scores = cp.Variable(3), cp.Parameter(3)
    total = cp.sum(p) == 1
    problem = cp.Problem(cp.Minimize(-scores @ p - cp.sum(cp.entr(p))), [total])
    solve, given = CvxpyLayer(problem, [scores], [p, *total.dual_variables]), normal(3)
    torch.testing.assert_close(solve(given), (given.softmax(0), given.logsumexp(0) - 1), atol=1e-6, rtol=0)
    assert torch.autograd.gradcheck(solve, (given,), eps=1e-3, atol=1e-3)


def test_a_parametrised_quadratic_form():
    x, Q, q = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    solve = CvxpyLayer(cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 + q @ x), [x >= -0.3]), [Q, q], [x])
    root = normal(3, 3).detach()
    assert torch.autograd.gradcheck(solve, (tensor((root @ root.T + torch.eye(3)).numpy()), tensor([2, -1, 0.1])))


def test_a_geometric_program():
    x, y, budget, a = cp.Variable(pos=True), cp.Variable(pos=True), cp.Parameter(pos=True), cp.Parameter()
    solve = CvxpyLayer(cp.Problem(cp.Maximize(x**a * y), [x + y <= budget]), [budget, a], [x], gp=True)
    given = tensor(6.0), tensor(2.0)
    (spent,) = solve(*given)
    np.testing.assert_allclose([spent.item(), *torch.autograd.grad(spent, given)], [4, 2 / 3, 6 / 9], rtol=1e-5)
