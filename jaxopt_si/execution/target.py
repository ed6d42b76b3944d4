"""What the code may assume of the hardware. Nothing else asks JAX which back end it is on."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxopt_si.core.tracing import is_at_hand, is_staging
from jaxopt_si.core.types import Data

Tree = TypeVar("Tree")

_ASSUMED_DEVICE_BYTES = 2**32


@dataclass(frozen=True)
class Target:
    """The choices that suit one kind of hardware. Any target's code runs correctly on any device."""

    name: str
    chunks_fit_cache: bool  # otherwise a chunk of members is as wide as memory allows
    arranges_kernels: bool  # whether `kernels` tells XLA's CPU back end what to fuse
    steps_between_tests: int  # each test of a loop's condition makes an accelerator wait for the host
    host_is_near: bool  # whether Python can look at a result without making the device wait
    piece_work: (
        float  # indexed multiply-adds in one call: enough to hide its start, and few enough to share among cores
    )
    wave_bytes: int  # of the matrices of the nodes in one call
    widest_wave: int
    pivots_by_member: bool  # whether a member's own chain of short steps is cheap
    recurs_over_stages: bool  # likewise for a chain of blocks; otherwise it is factored by cyclic reduction
    proposes_in_float32: bool  # most accelerators are far slower in float64
    table_step_cost: float  # of one step of a sparse table, in its indexed multiply-adds
    # The most variables at which pivoting beats the interior-point method; docs/counts.md has the measurements.
    pivot_limit: int
    pivot_limit_when_tall: int
    pivot_limit_when_warm: int


CPU = Target(
    name="cpu",
    chunks_fit_cache=True,
    arranges_kernels=True,
    steps_between_tests=1,
    host_is_near=True,
    piece_work=2e7,
    wave_bytes=2**20,
    widest_wave=256,
    pivots_by_member=True,
    recurs_over_stages=True,
    proposes_in_float32=False,
    table_step_cost=6,
    pivot_limit=64,
    pivot_limit_when_tall=96,
    pivot_limit_when_warm=400,
)
# There a step's cost is its kernel launches, and pivots are many.
ACCELERATOR = Target(
    name="accelerator",
    chunks_fit_cache=False,
    arranges_kernels=False,
    steps_between_tests=3,
    host_is_near=False,
    piece_work=4e10,
    wave_bytes=2**25,
    widest_wave=4096,
    pivots_by_member=False,
    recurs_over_stages=False,
    proposes_in_float32=True,
    table_step_cost=2000,
    pivot_limit=16,
    pivot_limit_when_tall=16,
    pivot_limit_when_warm=16,
)

_chosen = jax.make_user_context(default_value=None)  # part of the key of every compiled program
_first_process = functools.cache(os.getpid)  # in which we asked for a device


def default_device() -> jax.Device:
    """Where JAX puts work whose arrays are not tied to a device. It heeds `jax.default_device`."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "this process was forked after its parent had started JAX, whose threads it lacks and would wait for. "
            "Start the workers before the first solve, or with multiprocessing.get_context('spawn')."
        )
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def local_devices() -> list[jax.Device]:
    """Of the default device's kind."""
    return jax.local_devices(backend=default_device().platform)


def gpu_numbered(number: int) -> jax.Device | None:
    """None if JAX does not have it."""
    gpus = [device for device in jax.local_devices() if device.platform == "gpu"]
    return next((device for device in gpus if device.local_hardware_id == number), None)


def runs_on_cpu() -> bool:
    return default_device().platform == "cpu"


def has_float64() -> bool:
    return default_device().platform in ("cpu", "gpu")


def current_target() -> Target:
    """The one chosen by `targeting`, or else the one that suits the default device."""
    return _chosen.value or (CPU if runs_on_cpu() else ACCELERATOR)


def product_precision() -> str:
    """With which matrix products keep all their digits. An accelerator's would otherwise keep three of float32's.

    A CPU's always do. There XLA answers "highest" with a scalar loop for a matrix times a vector, five times slower.
    """
    return "default" if runs_on_cpu() and current_target().arranges_kernels else "highest"


def with_exact_products(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """`fn`, with all its products at `product_precision`."""

    @functools.wraps(fn)
    def exact(*arguments: Any) -> Tree:
        with jax.default_matmul_precision(product_precision()):
            return fn(*arguments)

    return exact


@contextlib.contextmanager
def targeting(target: Target) -> Iterator[None]:
    """Traces the code of `target`, whatever the device."""
    with _chosen(target):
        yield


def device_bytes() -> int:
    return (default_device().memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)


def device_name() -> str:
    return default_device().device_kind


def device_description() -> tuple:
    """All that its compiled code depends on."""
    device = default_device()
    kind = device.platform, device.device_kind, device.client.platform_version, device_bytes()
    return *kind, device.id, jax.device_count()


def known_values(array: Data) -> Data | None:
    """None if they are being traced. Outside `jit`, a derivative's values are known."""
    if isinstance(array, jax.core.Tracer) and not is_staging():
        array = jax.lax.stop_gradient(array)
    if not is_at_hand(array):
        return None
    return np.asarray(array) if runs_on_cpu() else array  # there it copies nothing


def sample_on_host(array: Data, core_ndim: int, most: int) -> np.ndarray | None:
    """At most so many members' values, evenly spread, along one first axis. None if they are being traced."""
    if (array := known_values(array)) is None:
        return None
    count = math.prod(array.shape[: array.ndim - core_ndim])
    with jax.ensure_compile_time_eval():
        return np.asarray(array.reshape(count, *array.shape[array.ndim - core_ndim :])[:: max(-(-count // most), 1)])


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """With every floating-point leaf converted."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)
