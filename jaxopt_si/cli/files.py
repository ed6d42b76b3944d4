"""`jaxopt-si solve`: one line of a table, or one JSON object, for each file."""

import json
import math
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

from jaxopt_si.conflicts.api import find_conflict
from jaxopt_si.conflicts.result import Conflict, printable
from jaxopt_si.core.status import PROVED, Status
from jaxopt_si.formats import Problem, read
from jaxopt_si.solving import cause_of_failure, solve

_PROVED = 0
_UNPROVED = 1
_BAD = 2


def solve_files(paths: Sequence[str], options: dict[str, Any], as_json: bool, relax: bool, explains: bool) -> int:
    width = max(len(_printable(path)) for path in ["file", *paths])
    if not as_json:
        print(f"{'file':{width}}  {'status':15}  {'objective':>18}  {'iterations':>10}  {'seconds':>7}")
    worst = _PROVED
    interrupted = False
    for path in paths:
        if interrupted:
            print(f"{_printable(path)}: not started, after the interruption", file=sys.stderr)
            continue
        record = _record(path, options, relax, explains)
        print(json.dumps(record) if as_json else _table_row(record, width), flush=True)
        if "conflict" in record and not as_json:
            print(*map(_printable, record["conflict"]["text"].splitlines()), sep="\n", flush=True)
        status = Status[record["status"].upper()]
        worst = max(worst, _PROVED if status in PROVED else _BAD if status == Status.INVALID_INPUT else _UNPROVED)
        interrupted = status == Status.INTERRUPTED
    return worst


def _record(path: str, options: dict[str, Any], relax: bool, explains: bool) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        problem = _read_aloud(path)
        problem = problem.relaxation() if relax else problem
        result = solve(problem, progress=sys.stderr.isatty(), **options)
        is_explained = explains and result.status == Status.INFEASIBLE
        conflict = find_conflict(problem, time_limit=options.get("time_limit")) if is_explained else None
    except (OSError, ValueError) as error:
        cause = (error.strerror if isinstance(error, OSError) else None) or str(error)
        print(_printable(f"error: {cause}" if path in cause else f"error: {path}: {cause}"), file=sys.stderr)
        return {"file": path, "status": "invalid_input", "objective": None, "x": None, "error": cause}
    status = Status(int(result.status))
    cause = cause_of_failure(problem, status)
    if status not in PROVED:
        print(f"{_printable(path)}: {cause}", file=sys.stderr)
    return {
        "file": path,
        "status": status.name.lower(),
        "objective": _finite(result.objective),
        **({"error": cause} if status == Status.INVALID_INPUT else {}),
        **({"bound": _finite(result.bound)} if hasattr(result, "bound") else {}),
        **({"conflict": _described(conflict)} if conflict else {}),
        "iterations": int(result.iterations),
        "seconds": round(time.perf_counter() - started, 3),
        "x": dict(zip(problem.variables, map(_finite, result.x), strict=True)),
    }


def _described(conflict: Conflict) -> dict[str, Any]:
    return {
        "constraints": [{"kind": kind, "name": name} for kind, name in conflict.constraints()],
        "is_irreducible": bool(conflict.is_irreducible),
        "is_due_to_integers": bool(conflict.is_due_to_integers),
        "text": repr(conflict),
    }


def _read_aloud(path: str) -> Problem:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = read(path)
    for warning in caught:
        print(_printable(f"warning: {warning.message}"), file=sys.stderr)
    return problem


def _finite(value: Any) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def _printable(text: str) -> str:
    """The terminal's encoding may not have a name's letters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "replace").decode(encoding)


def _table_row(record: dict[str, Any], width: int) -> str:
    objective = "-" if record["objective"] is None else f"{record['objective']:.10g}"
    seconds = f"{record['seconds']:.1f}" if "seconds" in record else "-"
    cells = f"{record['status']:15}  {objective:>18}  {record.get('iterations', '-'):>10}  {seconds:>7}"
    return f"{_printable(record['file']):{width}}  {cells}"
