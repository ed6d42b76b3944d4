"""The convex side of a difference-of-convex problem, approximated from outside by cuts that each node carries.

The variables are x and then t, which stands for g(x). A cut is a row over them followed by its right-hand side.
"""

import numpy as np

from jaxopt_si.search.nonconvex.oracles import FamilyFunction
from jaxopt_si.search.region import FEASIBILITY, widened

_INWARD = 1e-9  # slopes are taken this far inside, as they may be infinite on the boundary


class OuterApproximation:
    """The oracles have the sign that makes them concave: -g, and constraints that hold where they are at least zero."""

    def __init__(self, g: FamilyFunction, constraints: list[FamilyFunction], members: int) -> None:
        self.g = g
        self.constraints = constraints
        self.n = g.variables
        self.slots = 3 * self.n + 2 * len(constraints) + 6
        self.inside = np.full((members, self.n + 1), np.nan)  # a feasible point of each member, as deep as was found

    @property
    def oracles(self) -> list[FamilyFunction]:
        return [self.g, *self.constraints]

    def depth(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The least slack of the constraints."""
        slacks = [one.values(member, x) for one in self.constraints]
        return np.nan_to_num(
            np.min([np.full(len(x), np.inf), *slacks], axis=0), nan=-np.inf, posinf=np.inf, neginf=-np.inf
        )

    def has_tangents(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Whether every constraint has a finite value and slope there."""
        return np.all([np.isfinite(np.c_[one.slopes(member, x)]).all(axis=1) for one in self.constraints], axis=0)

    def pulled_in(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The last feasible point on the way from inside to x, with t on the graph of g; NaN if none is known."""
        inside = self.inside[member]
        share = np.ones(len(x))
        for one in self.constraints:
            share = np.minimum(share, one.crossings(member, inside, x, 0))
        x = np.where((self.depth(member, x) >= -FEASIBILITY / 10)[:, None], x, inside + share[:, None] * (x - inside))
        return np.c_[x[:, :-1], -self.g.values(member, x)]

    def tangents(self, oracle: FamilyFunction, member: np.ndarray, x: np.ndarray, on_t: float) -> np.ndarray:
        """The cuts -oracle(.) + on_t * t <= 0, made linear at x."""
        x = np.where(np.isnan(self.inside[member]), x, x + _INWARD * (self.inside[member] - x))[:, :-1]
        value, slope = oracle.slopes(member, x)
        cuts = np.c_[widened(-slope, 1, on_t), value - np.sum(slope * x, axis=1)]
        return np.where(np.isfinite(cuts).all(axis=1)[:, None], cuts, no_cuts(1, 1, self.n + 1)[0])

    def cuts_at(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        """One cut for each function: for a constraint, where the way from inside to x leaves it."""
        inside = self.inside[member]
        feasible = self.pulled_in(member, x)
        cuts = [
            self.tangents(self.g, member, np.where(np.isfinite(self.g.values(member, x))[:, None], x, feasible), -1)
        ]
        for one in self.constraints:
            share = one.crossings(member, inside, x, 0)[:, None]
            is_deep = (one.values(member, inside) > FEASIBILITY)[:, None]
            cuts.append(self.tangents(one, member, np.where(is_deep, inside + share * (x - inside), x), 0))
        return np.stack(cuts, axis=1)


def no_cuts(count: int, slots: int, variables: int) -> np.ndarray:
    return widened(np.zeros((count, slots, variables)), 1, np.inf)


def exchanged(cuts: np.ndarray, fresh: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Fresh cuts that x violates take the places of those from which it is farthest."""

    def distance(cuts: np.ndarray) -> np.ndarray:
        return (cuts[..., -1] - np.einsum("kcn,kn->kc", cuts[..., :-1], x)) / (abs(cuts[..., :-1]).max(axis=2) + 1e-300)

    node = np.arange(len(x))[:, None]
    slots = np.argsort(-distance(cuts), axis=1)[:, : fresh.shape[1]]
    cuts = cuts.copy()
    cuts[node, slots] = np.where((distance(fresh) < 0)[..., None], fresh, cuts[node, slots])
    return cuts
