"""Compiles a JAX function for an NVIDIA GPU on a machine that has none, and counts what the GPU would be asked to do.

Needs `pip install "jax[cuda12]"` (5 GB), and must be imported before JAX. Nothing runs: these are counts, not times.
"""

import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_gpu_enable_triton_gemm=false --xla_gpu_autotune_level=0"  # both need a device

import jax
from jax.experimental import topologies

from jaxopt_si.execution.target import ACCELERATOR, targeting

# Compute capability, multiprocessors, bytes a second, bytes of memory, bytes of L2, bytes of shared memory.
GPUS = {
    "T4": ((7, 5), 40, 320e9, 16e9, 4 * 2**20, 65536),
    "A100": ((8, 0), 108, 1555e9, 40e9, 40 * 2**20, 166912),
    "H100": ((9, 0), 132, 3350e9, 80e9, 50 * 2**20, 232448),
}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "copy-done", "opt-barrier", "after-all"}


class Loop(NamedTuple):
    """One pass of a loop. In it, a loop of known length runs in full, any other once, and a choice at its costliest."""

    depth: int
    passes: int | None  # None if the data decide, and then the host waits once more for each pass
    launches: int
    waits: int  # times that the host must read a predicate from the device before it can go on
    library_calls: tuple[str, ...]


def compile_for(gpu: str, fn: Callable[..., Any], *arguments: Any) -> Any:
    (major, minor), cores, bandwidth, memory, cache, shared = GPUS[gpu]
    target = f"""platform_name: "CUDA" device_description_str: "{gpu}"
        dnn_version_info {{ major: 9 minor: 7 }} runtime_version {{ major: 12 minor: 8 }}
        gpu_device_info {{ cuda_compute_capability {{ major: {major} minor: {minor} }} core_count: {cores}
        memory_bandwidth: {bandwidth:.0f} device_memory_size: {memory:.0f} l2_cache_size: {cache} clock_rate_ghz: 1.5
        shared_memory_per_block: 49152 shared_memory_per_block_optin: {shared} shared_memory_per_core: {shared}
        threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 1024 fpus_per_core: 64
        block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
        registers_per_core_limit: 65536 registers_per_block_limit: 65536 }}"""
    device = topologies.get_topology_desc(gpu, "cuda", target_config=target, topology="1x1x1").devices[0]
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments)
    with targeting(ACCELERATOR):
        lowered = jax.jit(fn).lower(*shapes)
    return lowered.compile()


def loops(compiled: Any) -> list[Loop]:
    """The whole program at depth 0, then each loop in it."""
    found = re.findall(r"^(ENTRY )?(%[\w.-]+) \([^\n]*\{\n(.*?)^\}", compiled.as_text(), re.DOTALL | re.MULTILINE)
    bodies = {name: body.splitlines() for _, name, body in found}

    def visit(names: list[str], depth: int, passes: int | None) -> Iterator[Loop]:
        launches, waits, calls, inner = 0, 0, set(), []
        for line in (line for name in names for line in bodies[name]):
            operation = re.search(r"[\]})] ([a-z][\w-]*)\(", line)[1]
            if operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                own = list(
                    visit(re.findall(r"(?:condition|body)=(%[\w.-]+)", line), depth + 1, known and int(known[1]))
                )
                waits += not known
                inner += own
            elif operation == "conditional":
                branches = re.findall(r"%[\w.-]+", " ".join(re.findall(r"_computations?=(\{.*?\}|%[\w.-]+)", line)))
                own = max((list(visit([name], depth, 1)) for name in branches), key=lambda each: each[0].launches)
                waits += 1
                inner += own[1:]
            else:
                targets = tuple(re.findall(r'custom_call_target="(.*?)"', line))
                own = [Loop(depth, 1, operation not in _FREE, 0, targets)]
            launches += own[0].launches * (own[0].passes or 1)
            waits += own[0].waits * (own[0].passes or 1)
            calls.update(own[0].library_calls)
        yield Loop(depth, passes, launches, waits, tuple(sorted(calls)))
        yield from inner

    return list(visit([name for entry, name, _ in found if entry], 0, 1))


def rounded_products(compiled: Any) -> int:
    """How many float32 matrix products may run in TensorFloat-32, which keeps about three digits."""
    products = [line for line in compiled.as_text().splitlines() if "cublas" in line and re.search(r"= \(?f32", line)]
    return sum('"operand_precision":["DEFAULT"' in line for line in products)
