"""The `jaxopt-si` command."""

import argparse
import os
import sys
from collections.abc import Sequence

from jaxopt_si.cli.demo import run_demo
from jaxopt_si.cli.files import solve_files
from jaxopt_si.convex.recipe.choices import NAMES
from jaxopt_si.execution import store

_METHODS = (*NAMES, "annealing")
_LARGEST_DEMO = 5_000_000  # its data and results take about 5 GB


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 when every answer is proved, 1 after a limit or a numerical failure, and 2 for a bad file or call."""
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "cache":
            return _show_cache(arguments.clear)
        if arguments.command == "demo":
            return run_demo(arguments.batch)
        options = {name: getattr(arguments, name) for name in ("time_limit", "method", "tol")}
        given = {name: value for name, value in options.items() if value is not None}
        return solve_files(
            arguments.files, given, as_json=arguments.json, relax=arguments.relax, explains=arguments.explain
        )
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:  # the reader of a pipe has left; Python would complain again while exiting
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxopt-si", description="Batched, differentiable optimisation in JAX.")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="solve MPS, QPS, LP or CBF files", description=main.__doc__)
    solve.add_argument("files", nargs="+", metavar="FILE")
    solve.add_argument("--json", action="store_true", help="print one JSON object a line, with the solution")
    solve.add_argument("--relax", action="store_true", help="treat integer variables as continuous")
    solve.add_argument("--explain", action="store_true", help="list the constraints that conflict, if any do")
    solve.add_argument("--time-limit", type=_seconds, metavar="S", help="seconds for each file")
    solve.add_argument("--method", choices=_METHODS, metavar="M", help=f"one of {', '.join(_METHODS)}")
    solve.add_argument(
        "--tol", type=_positive, metavar="T", help="on residuals (1e-8), or with integers the gap (1e-6)"
    )
    demo = commands.add_parser("demo", help="solve a generated family of LPs")
    demo.add_argument("--batch", type=_count, default=10_000, metavar="N", help="how many (default 10000)")
    cache = commands.add_parser("cache", help="show the folder of compiled programs, and its size")
    cache.add_argument("--clear", action="store_true", help="empty it")
    return parser


def _number(text: str, kind: type, least: float, expected: str, most: float = sys.float_info.max) -> float:
    try:
        if least <= kind(text) <= most:
            return kind(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"got {text!r}; expected {expected}")


def _seconds(text: str) -> float:
    return _number(text, float, 0, "a number of seconds, at least 0")


def _positive(text: str) -> float:
    return _number(text, float, sys.float_info.min, "a number above 0")


def _count(text: str) -> float:
    return _number(text, int, 1, f"a whole number from 1 to {_LARGEST_DEMO:,}", _LARGEST_DEMO)


def _show_cache(clears: bool) -> int:
    folder = store.chosen_folder()
    if folder is None:
        print("Compiled programs are not kept.")
        return 0
    try:
        if clears:
            store.shrink(folder, 0)
        sizes = [file.st_size for file in store.entries(folder).values()]
    except OSError as error:
        print(error, file=sys.stderr)
        return 2
    print(f"{folder}\n{sum(sizes) / 1e6:,.1f} MB in {len(sizes):,} compiled programs")
    if store.safe_folder() is None:
        print("It is not used, as it cannot be made or other users can write to it.")
    return 0
