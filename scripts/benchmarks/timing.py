"""Times contestants in alternation, so that a noisy machine treats them alike."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

_LONG = 2  # seconds; such a run averages the noise by itself


class Entry(NamedTuple):
    """`run()` returns the answers of the family's first members, as many as it solved."""

    name: str
    run: Callable
    ours: bool = False
    score: Callable = np.asarray  # turns them into what is compared, outside the timing


def timed(run):
    started = time.perf_counter()
    answer = jax.block_until_ready(run())
    return time.perf_counter() - started, answer


def race(entries, reference=None, tol=1e-6, repeats=3, with_ratios=False):
    """Prints each entry's best time for a member, and our ratio to the fastest peer whose answers are right.

    The reference is the first entry's answer unless given. A peer may miss `tol` on 1% of the members.
    """
    first, answers = zip(*(timed(entry.run) for entry in entries), strict=True)
    answers = [entry.score(answer) for entry, answer in zip(entries, answers, strict=True)]
    best = np.array(first)
    for repeat in range(repeats):
        for k, entry in enumerate(entries):
            if not repeat or best[k] < _LONG:
                best[k] = min(best[k], timed(entry.run)[0])
    each = best / [len(answer) for answer in answers]
    reference = np.asarray(answers[0] if reference is None else reference)
    errors = [_errors(np.asarray(answer), reference) for answer in answers]
    wrong = [np.sum(~(error <= tol)) for error in errors]
    sound = [k for k, entry in enumerate(entries) if not entry.ours and wrong[k] <= len(errors[k]) // 100]
    ratios = {}
    for k, entry in enumerate(entries):
        line = f"  {entry.name:28} {each[k] * 1e6:12,.1f} us a member, worst error {errors[k].max():7.1e}"
        line += f", {wrong[k]} of {len(errors[k])} past {tol:g}" if wrong[k] else ""
        line += f", compiling {max(first[k] - best[k], 0):.1f} s" if entry.ours else ""
        if entry.ours and sound:
            rival = min(sound, key=each.__getitem__)
            ratios[entry.name] = each[rival] / each[k], entries[rival].name
            line += f", {each[rival] / each[k]:.2f}x {entries[rival].name}"
        print(line, flush=True)
    times = dict(zip((entry.name for entry in entries), each, strict=True))
    return (times, ratios) if with_ratios else times


def _errors(answer, reference):
    count = min(len(answer), len(reference))
    answer, reference = answer[:count].reshape(count, -1), reference[:count].reshape(count, -1)
    return abs(answer - reference).max(axis=1) / np.maximum(1, abs(reference).max(axis=1))
