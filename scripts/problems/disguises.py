"""Changes of a problem that leave its answer as it was: other units, another origin, and bounds that never bind."""

from typing import NamedTuple

import numpy as np

KINDS = ("variables", "rows", "objective", "origin", "loose bounds", "all units")
_BLOCKS = (("A_ub", "b_ub"), ("A_eq", "b_eq"), ("G", "h"))


class Disguise(NamedTuple):
    """The plain x is (y - origin) / unit, and the objective is multiplied by `gain`. Each has an axis of members."""

    unit: np.ndarray
    origin: np.ndarray
    gain: np.ndarray
    row_spread: float
    loose: np.ndarray  # the bound that stands for an absent one

    def plain(self, y):
        return (y - self.origin) / self.unit


def draw(kind, members, variables, rng, widest=7, fixed=False):
    """`widest` is the largest factor's exponent. Variables in the mask `fixed` keep their unit, as integers must."""

    def factors(wanted, *shape):
        return 10 ** rng.uniform(-widest, widest, shape) if kind in (wanted, "all units") else np.ones(shape)

    shape = members, variables
    origin = np.round(rng.uniform(-1, 1, shape) * 10 ** rng.uniform(0, widest - 2, (members, 1))) * (kind == "origin")
    loose = 10 ** rng.uniform(6, 14, (members, 1)) if kind == "loose bounds" else np.full((members, 1), np.inf)
    unit = np.where(fixed, 1, factors("variables", *shape))
    return Disguise(unit, origin, factors("objective", members), widest * (kind in ("rows", "all units")), loose)


def disguised(data, disguise, rng, cones=()):
    """The family in y, whose arrays all have an axis of members, and the constant that its objective leaves out."""
    unit, origin, gain, row_spread, loose = disguise
    new = {}
    for matrix, rhs in _BLOCKS:
        if matrix in data:
            rows = len(cones) if matrix == "G" else data[rhs].shape[1]
            factor = 10 ** rng.uniform(-row_spread, row_spread, (len(unit), rows))
            factor = np.repeat(factor, cones, axis=1) if matrix == "G" else factor
            A = data[matrix] / unit[:, None]
            new[matrix], new[rhs] = A * factor[..., None], (data[rhs] + np.einsum("bmn,bn->bm", A, origin)) * factor
    new["lower"] = origin + unit * np.maximum(data.get("lower", -np.inf), -loose)
    new["upper"] = origin + unit * np.minimum(data.get("upper", np.inf), loose)
    c = gain[:, None] * data.get("c", 0) / unit
    constant = -np.sum(c * origin, axis=1)
    if "P" in data:
        new["P"] = gain[:, None, None] * data["P"] / unit[:, None] / unit[..., None]
        slope = np.einsum("bij,bj->bi", new["P"], origin)
        c, constant = c - slope, constant + np.sum(slope * origin, axis=1) / 2
    return new | ({"c": c} if "c" in data else {}), constant
