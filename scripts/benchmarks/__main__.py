"""Measures this library and its peers in one run, checks every answer, and prints ratios.

python -m scripts.benchmarks [SUITE...] [--cores N] [--only TEXT] [--scale F]

With a GPU build of JAX, our side runs on the GPU; raise --scale to fill it.
"""

import argparse
import importlib
import os
from pathlib import Path

SUITES = sorted(
    {path.stem for path in Path(__file__).parent.glob("[a-z]*.py")}
    - {"local_rivals", "on_device", "peers", "rivals", "timing"}
)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--cores", type=int, default=1, help="CPU cores for each side")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    parser.add_argument("--scale", type=float, default=1, help="factor on batch sizes")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite is called {unknown.pop()}")
    # Thread pools are sized when the libraries load.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-arguments.cores :])
    os.environ["JAXOPT_SI_CACHE_DIR"] = ""
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, {arguments.cores} CPU core(s) for each side")
    for suite in arguments.suites or SUITES:
        for name, case in importlib.import_module(f"scripts.benchmarks.{suite}").CASES.items():
            if arguments.only in name:
                print(f"\n{name}", flush=True)
                case(arguments.scale)
                jax.clear_caches()


if __name__ == "__main__":
    main()
