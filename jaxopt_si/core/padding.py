"""Pads problems to sizes that many have in common, so that one compiled program serves them all."""

import numpy as np

from jaxopt_si.core.program import Program


def common_sizes(variables: int, inequalities: int, equalities: int) -> tuple[int, int, int]:
    def rounded_up(size: int, least: int) -> int:
        """To two steps in each doubling, or eight for large sizes."""
        step = 2 ** max(size.bit_length() - (2 if size <= 64 else 4), 0)
        return max(-(-size // step) * step, least)

    return rounded_up(variables, 8), rounded_up(inequalities, 16), equalities and rounded_up(equalities, 4)


def chunks_of_width(count: int, width: int) -> np.ndarray:
    """Indices in rows of one length, so that one compiled program serves. The last row is filled from the start."""
    return np.resize(np.arange(count), (-(-count // width), width))


def blank(name: str, batch: tuple[int, ...], n: int, inequalities: int, equalities: int, cone_rows: int) -> np.ndarray:
    """An array of a program whose variables idle between -1 and 1, and whose rows are empty."""
    rows = {"ub": inequalities, "eq": equalities, "G": cone_rows, "h": cone_rows, "P": n}.get(name.split("_")[-1])
    shape = (n,) if rows is None else (rows,) if name[0] in "bh" else (rows, n)
    array = np.zeros(batch + shape)
    if name in ("lower", "upper", "P"):
        array += np.eye(n) if name == "P" else {"lower": -1, "upper": 1}[name]
    return array


def padded(program: Program) -> Program:
    """For one problem in NumPy."""
    sizes = common_sizes(program.variables, len(program.b_ub), len(program.b_eq))
    arrays: dict = {name: blank(name, (), *sizes, len(program.h)) for name in program.arrays()}
    for name, array in program.arrays().items():
        arrays[name][tuple(map(slice, array.shape))] = array
    return program.updated(**arrays)
