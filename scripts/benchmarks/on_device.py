"""A trial of whatever GPU is present: first its answers against this machine's CPU, and then its speed.

python -m scripts.benchmarks.on_device [--seconds S] [--only NAME...] [--sizes N...] [--float32] [--out STEM]

It needs only the package. PyTorch, qpax and Moreau take part if they are installed. Without a GPU, the CPU runs a GPU's
code. Each job is a process that is ended when its time is up, so no failure ends the trial.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import joblib

from scripts.trial.cases import CASES, THROUGH_PYTORCH, TIMED
from scripts.trial.report import Report

WORKER = [sys.executable, "-m", "scripts.trial.jobs"]
_CHECKED_MEMBERS = 32
_CHECKS_SHARE = 0.6  # of the budget
_MOST_AT_ONCE = 8  # checks; each takes some of the device's memory
_LEAST_TURN = 45  # seconds; a timing that has less seldom gets past compiling


class Job(NamedTuple):
    kind: str
    case: str
    precision: str
    sizes: list[int]


def run(job: Job, deadline: float, report: Report, environment: dict[str, str]) -> None:
    head = {"kind": job.kind, "case": job.case, "precision": job.precision}
    if time.monotonic() >= deadline:
        report.add(head | {"outcome": "not reached"})
        return
    command = [*WORKER, job.kind, job.case, job.precision, *map(str, job.sizes)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
    last_words = ""
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], env=environment, **streams) as process:
        timer = threading.Timer(deadline - time.monotonic(), process.kill)
        timer.start()
        try:
            for line in process.stdout:
                if line.startswith('{"members"'):
                    report.add(head | json.loads(line))
                elif line.strip():
                    last_words = line.strip()[:200]
            process.wait()
        finally:
            timer.cancel()
            process.kill()
    if process.returncode:
        is_late = time.monotonic() >= deadline
        report.add(head | {"outcome": "out of time" if is_late else f"FAILED ({process.returncode}): {last_words}"})


def trial(checks: list[Job], timings: list[Job], seconds: float, report: Report) -> None:
    """Checks run side by side, as they mostly compile. Timings have the machine to themselves."""
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as programs:
        environment = os.environ | {"JAXOPT_SI_CACHE_DIR": programs, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        pool = ThreadPoolExecutor(min(joblib.cpu_count(), _MOST_AT_ONCE))
        try:
            list(pool.map(lambda job: run(job, started + _CHECKS_SHARE * seconds, report, environment), checks))
        finally:
            pool.shutdown(cancel_futures=True)
        for done, job in enumerate(timings):
            left = started + seconds - time.monotonic()
            turn = min(max(left / (len(timings) - done), _LEAST_TURN), left)
            run(job, time.monotonic() + turn, report, environment)


def main(argv: list[str] | None = None) -> list[dict]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=470, help="the budget")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[64, 1024, 16384], help="members in the timings")
    parser.add_argument("--float32", action="store_true", help="for the timings; the checks are in both precisions")
    parser.add_argument("--out", type=Path, default=Path("on_device"), help="writes STEM.md and STEM.json")
    arguments = parser.parse_args(argv)
    names = [name for name in arguments.only if name != THROUGH_PYTORCH or importlib.util.find_spec("torch")]
    checks = [Job("check", name, own, [_CHECKED_MEMBERS]) for own in ("float32", "float64") for name in names]
    precision = "float32" if arguments.float32 else "float64"
    timings = [Job("speed", name, precision, arguments.sizes) for name in names if name in TIMED]
    report = Report(arguments.out, f"JAX {jax.__version__}, with {joblib.cpu_count()} CPU cores.")
    trial(checks, timings, arguments.seconds, report)
    return report.rows


if __name__ == "__main__":
    sys.exit(any(row["outcome"].startswith(("FAILED", "DISAGREES")) for row in main()))
