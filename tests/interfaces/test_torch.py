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
from jaxopt_si.torch.functions import applied  # noqa: E402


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


def test_a_layer_trains_through_a_member_without_an_answer():
    """Two rows that want different sums meet halfway."""
    x, totals = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) >= totals[0], cp.sum(x) <= totals[1]])
    given = tensor([[1.0, 2.0], [3.0, 1.0]])
    (found,) = CvxpyLayer(problem, [totals], [x], if_infeasible="closest")(given)
    found.sum().backward()
    np.testing.assert_allclose(found.detach(), [[0.5, 0.5], [1, 1]], atol=1e-7)
    np.testing.assert_allclose(given.grad, [[1, 0], [0.5, 0.5]], atol=1e-6)


def test_a_local_minimum_and_a_controller():
    """The root of exp(x) = p is log p. One step of x + u, with the cost u^2 + (x + u)^2, has u = -x / 2."""

    def both(p):
        least = si.minimize_local(lambda x, p: (jnp.exp(x) - p * x).sum(), np.zeros(1), params=p, batched=True)
        plan = si.solve_ocp(
            lambda x, u, k: x + u, lambda x, u, k: u @ u, p, np.zeros((1, 1)), terminal_cost=lambda x: x @ x
        )
        return least.x + plan.controls[:, 0]

    p = tensor([[2.0], [5.0]])
    as_torch(both)(p).sum().backward()
    np.testing.assert_allclose(p.grad, [[1 / 2 - 1 / 2], [1 / 5 - 1 / 2]], atol=1e-7)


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


def cubic_of(solve):
    """Of b alone. It is cubic, so its second derivatives are not constant."""
    A = normal(4, 2).detach()
    return lambda b: solve(A, b).pow(3).sum()


def mapped_gradients(fn):
    return lambda b: torch.func.vmap(torch.func.grad(fn))(torch.stack([b, 2 * b]))


def with_dual_tensors(fn):
    def tangent(b):
        with torch.autograd.forward_ad.dual_level():
            return torch.autograd.forward_ad.unpack_dual(fn(torch.autograd.forward_ad.make_dual(b, b.cos()))).tangent

    return tangent


def compiled(fn):
    torch.compiler.reset()
    return lambda b: torch.autograd.grad(torch.compile(fn, backend="aot_eager")(b.requires_grad_()), b)


TRANSFORMATIONS = {
    "double backward": lambda fn: lambda b: torch.autograd.functional.hessian(fn, b),
    "dual tensors": with_dual_tensors,
    "func.hessian": torch.func.hessian,
    "vmap of grad": mapped_gradients,
    "compile": compiled,
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_pytorchs_transformations(ridge, name):
    by_function = as_torch(lambda A, b: si.solve_qp(A.T @ A + np.eye(2), -A.T @ b).x)
    transform, b = TRANSFORMATIONS[name], normal(4, seed=1).detach()
    expected = transform(cubic_of(ridge_in_closed_form))(b.clone())
    for solve in lambda A, b: ridge(A, b)[0], by_function:
        torch.testing.assert_close(transform(cubic_of(solve))(b.clone()), expected)


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("weights", torch.ones(2))
        self.offset = 0.0
        self.apply_them = as_torch(self._apply_them)

    def _apply_them(self, v):
        return v * self.weights.numpy() + self.offset


def test_what_a_function_closes_over_is_read_at_every_call_and_follows_a_copy(compilations):
    module, v = Scaled(), tensor([1.0, 2.0], torch.float32)
    twin = copy.deepcopy(module)
    for one in twin, module, twin, module:  # a first call runs as it is, and a second is compiled
        earlier = one.apply_them(v)
    compilations.clear()
    module.weights.fill_(3)
    assert module.apply_them(v).tolist() == [3, 6] and twin.apply_them(v).tolist() == [1, 2] and not compilations
    assert torch.autograd.grad(earlier.sum(), v)[0].tolist() == [1, 1]
    module.offset = 0.5
    assert module.apply_them(v).tolist() == [3.5, 6.5]


def test_whole_numbers_past_32_bits_do_not_wrap():
    assert as_torch(lambda v, k: v * k)(torch.ones(1), torch.tensor([2**40])).item() == 2**40


def test_a_checkpoint_with_the_buffers_of_cvxpylayers_loads(ridge):
    model = torch.nn.ModuleDict({"layer": ridge})
    saved = {f"layer.{name}": torch.zeros(1) for name in ("q", "A", "_A_csr.values")}
    model.load_state_dict(saved)
    with pytest.raises(RuntimeError, match=r"layer\.weight"):
        model.load_state_dict(saved | {"layer.weight": torch.zeros(1)})


def test_a_transport_layer_takes_margins_from_a_softmax():
    plan, rows, columns = cp.Variable((3, 3), nonneg=True), cp.Parameter(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(cp.trace(plan)), [cp.sum(plan, 1) == rows, cp.sum(plan, 0) == columns])
    margins = normal(2, 12, 3).detach().float().softmax(-1)
    (found,) = CvxpyLayer(problem, [rows, columns], [plan])(*margins, solver_args={"eps": 1e-9})
    torch.testing.assert_close(found.diagonal(dim1=1, dim2=2), margins.min(0).values, atol=1e-5, rtol=0)


class Elsewhere(torch.Tensor):
    """A stand-in for a tensor on a device that JAX does not have. It has no float64, and shares no memory."""

    @property
    def device(self):
        return torch.device("mps")

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function is torch.Tensor.cpu:
            return args[0].as_subclass(torch.Tensor)
        assert function is not torch.Tensor.__dlpack__
        result = super().__torch_function__(function, types, args, kwargs)
        assert getattr(result, "dtype", None) != torch.float64 if function is torch.Tensor.to else True
        return result


def test_a_tensor_on_another_device_crosses_by_a_copy(monkeypatch):
    moves, real = [], torch.Tensor.to

    def to(self, *where):
        if where == (torch.device("mps"),):
            moves.append(self.dtype)
            return self
        return real(self, *where)

    monkeypatch.setattr(torch.Tensor, "to", to)
    found = applied(lambda arrays: arrays[0] / 3, [torch.ones(2).as_subclass(Elsewhere)], is_always_float64=True)
    assert found.tolist() == pytest.approx([1 / 3] * 2) and moves == [torch.float32]


def test_a_tensor_is_solved_on_its_own_gpu():
    """Two of JAX's CPU devices stand in for GPUs, and a tensor claims to be on the second."""
    code = """
import jax, torch
jax.config.update("jax_num_cpu_devices", 2)
from jaxopt_si.torch import as_torch, crossing, functions

class OnSecond(torch.Tensor):
    device = torch.device("cuda:1")

crossing.gpu_numbered = lambda number: jax.devices()[number]
functions.to_jax = lambda tensor, *_: tensor.as_subclass(torch.Tensor).numpy()
functions.to_torch = lambda array, precision, device: print(array.devices().pop().id, device) or torch.zeros(1)
as_torch(lambda v: 2 * v)(torch.ones(2).as_subclass(OnSecond))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["1", "cuda:1"]
