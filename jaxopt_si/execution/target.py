"""What the code may assume of the hardware. Nothing else asks JAX which back end it is on."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import jax

_ASSUMED_DEVICE_BYTES = 2**32


@dataclass(frozen=True)
class Target:
    """The choices that suit one kind of hardware. Any target's code runs correctly on any device."""

    name: str
    chunks_fit_cache: bool  # otherwise a chunk of members is as wide as memory allows
    arranges_kernels: bool  # whether `kernels` tells XLA's CPU back end what to fuse
    # The most variables at which pivoting beats the interior-point method; docs/benchmarks.md has the measurements.
    pivot_limit: int
    pivot_limit_when_tall: int
    pivot_limit_when_wide: int  # an interior-point step then factors only the rows, while a pivot costs the same
    pivot_limit_when_warm: int


CPU = Target(
    name="cpu",
    chunks_fit_cache=True,
    arranges_kernels=True,
    pivot_limit=64,
    pivot_limit_when_tall=96,
    pivot_limit_when_wide=48,
    pivot_limit_when_warm=400,
)
# There a step's cost is its kernel launches, and pivots are many.
ACCELERATOR = Target(
    name="accelerator",
    chunks_fit_cache=False,
    arranges_kernels=False,
    pivot_limit=16,
    pivot_limit_when_tall=16,
    pivot_limit_when_wide=16,
    pivot_limit_when_warm=16,
)

_chosen = jax.make_user_context(default_value=None)  # part of the key of every compiled program


def runs_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def current_target() -> Target:
    """The one chosen by `targeting`, or else the one that suits JAX's back end."""
    return _chosen.value or (CPU if runs_on_cpu() else ACCELERATOR)


@contextlib.contextmanager
def targeting(target: Target) -> Iterator[None]:
    """Traces the code of `target`, whatever the device."""
    with _chosen(target):
        yield


def device_bytes() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)


def device_name() -> str:
    return jax.devices()[0].device_kind
