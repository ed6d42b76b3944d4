import gc
import os
import signal
from pathlib import Path

import jax
import pytest

from jaxopt_si.convex.recipe import growing
from jaxopt_si.execution import compiling

jax.config.update("jax_enable_x64", True)
# Users check their own code with these two, and the library must not trip them.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Compilation is most of the suite's time. The installation test runs without these flags.
# XLA ends the process on a flag that it does not know, and later releases dropped some.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,while-loop-constant-sinking",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# OpenBLAS's threads spin while they wait for each other, which is ruinous when another worker has their core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["JAXOPT_SI_CACHE_DIR"] = ""  # until the tests have a folder of their own


# The longest files start first, so that the workers end together.
LONGEST_FIRST = (
    "project",
    "convex",
    "semi_infinite",
    "test_invariance.py",
    "search",
    "execution",
    "interfaces",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    place = {name: k for k, name in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: place.get(item.path.name, place.get(item.path.parent.name, len(place))))


@pytest.fixture(autouse=True, scope="session")
def _shared_compilations(tmp_path_factory):
    """Files, pages and notebooks reuse each other's compiled programs, in a new folder unless one is set."""
    own = tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own  # the workers' folders are side by side
    settings = {"jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder / "cache"))}
    settings |= {"jax_persistent_cache_min_compile_time_secs": 0.1, "jax_traceback_in_locations_limit": 0}
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    os.environ["JAXOPT_SI_CACHE_DIR"] = str(folder / "programs")  # never the user's own


@pytest.fixture(autouse=True, scope="session")
def _unoptimised_code(request):
    """It compiles sooner. The quick tests when run by themselves, and installed copies, get the optimised code."""
    if request.config.getoption("markexpr") != "quick and not slow":
        compiling._CPU_OPTIONS["full"] = compiling._CPU_OPTIONS["quick"]
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and frees most without the collector


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _no_loop_of_cuts_is_under_way():
    growing.forget_shapes()


@pytest.fixture
def nothing_compiled(monkeypatch):
    """For a test that must see a program traced."""
    monkeypatch.setenv("JAXOPT_SI_CACHE_DIR", "")
    jax.clear_caches()


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(params=["cpu", pytest.param("accelerator", marks=pytest.mark.slow)], scope="module")
def target(request):
    """Runs a file's tests on the code of each kind of hardware."""
    from jaxopt_si.execution.target import ACCELERATOR, CPU, targeting

    with targeting({"cpu": CPU, "accelerator": ACCELERATOR}[request.param]):
        yield request.param


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C. A shell's background jobs start with that signal ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda *_: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, earlier)


@pytest.fixture
def data_folder():
    """Public test problems, which the project does not contain."""
    if "JAXOPT_SI_DATA" not in os.environ:
        pytest.skip("set JAXOPT_SI_DATA to a folder of test problems")
    return Path(os.environ["JAXOPT_SI_DATA"])


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
