"""Checks that reading takes time in proportion to a file's length, on text that is made to be awkward.

python -m scripts.checks.reading_time
"""

import contextlib
import tempfile
import time
import warnings
from pathlib import Path

import jaxopt_si as si

MPS = "NAME m\nROWS\n N cost\nCOLUMNS\n x cost {}\nENDATA\n"
LP = "Minimize\n x\nSubject To\n {}\nEnd\n"
CBF = "VER\n1\nOBJSENSE\nMIN\nOBJBCOORD\n{}\n"
RUNS = ("1", "1.", "1e", " ", "x ", "[", "\\*", "- ", "x:", "\n")
MOST_GROWTH = 25  # for ten times the text; a quadratic pattern would take a hundred times as long


def seconds(suffix, text):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(ValueError):
        path = Path(folder) / f"model.{suffix}"
        path.write_text(text)
        started = time.process_time()
        si.read(path)
    return time.process_time() - started


def main():
    warnings.simplefilter("ignore")
    slow = 0
    for suffix, frame in ("mps", MPS), ("lp", LP), ("cbf", CBF):
        for run in RUNS:
            short, long = (seconds(suffix, frame.format(run * count + "!")) for count in (20_000, 200_000))
            is_slow = long > MOST_GROWTH * short + 0.2
            slow += is_slow
            print(f"{suffix:4}{run!r:8}{short:8.3f} s{long:8.3f} s{'  TOO SLOW' * is_slow}")
    wide = "Minimize\n" + "\n + ".join(f"x{j}" for j in range(20_000)) + "\nSubject To\n"
    short, long = (seconds("lp", wide + " x0 + x1 >= 1\n" * rows) for rows in (1, 1_000_000))
    print(f"an oversized LP file: {short:.2f} s, and {long:.2f} s with a million more rows")
    return int(slow > 0 or long > 5 * short + 1)


if __name__ == "__main__":
    raise SystemExit(main())
