"""What a search has established for each member: its incumbent, and the least bound of all that was closed."""

import numpy as np

from jaxopt_si.core.members import rank_within
from jaxopt_si.core.monitor import Monitor
from jaxopt_si.core.status import RUNNING, Status
from jaxopt_si.search.nodes import Nodes

_LEAST_GAP = 1e-10  # relaxations are no more accurate than this
_GAP_MARGIN = 0.999  # so that round-off cannot push the reported gap past the one asked for


class Incumbents:
    def __init__(self, members: int, variables: int, gap: float, monitor: Monitor, is_family: bool) -> None:
        self.gap = max(gap, _LEAST_GAP)
        self.monitor = monitor
        self._is_family = is_family
        self.x = np.full((members, variables), np.nan)
        self.objective = np.full(members, np.inf)
        self.floor = np.full(members, np.inf)
        self.nodes = np.zeros(members, np.int64)
        self.status = np.full(members, RUNNING, np.int32)
        self.has_ray = np.zeros(members, bool)  # see `convex.rays`
        self.cost_unit = np.ones(members)  # less for a tiny objective, for which any point would be within the gap
        self.constant = np.zeros(members)  # of the user's objective; the values and bounds here leave it out

    @property
    def running(self) -> np.ndarray:
        return np.flatnonzero(self.status == RUNNING)

    @property
    def cutoff(self) -> np.ndarray:
        """A node whose bound reaches this cannot improve on the incumbent by more than the gap."""
        size = np.maximum(self.cost_unit, abs(np.nan_to_num(self.objective + self.constant, posinf=0)))
        return self.objective - _GAP_MARGIN * self.gap * size

    def offer(self, member: np.ndarray, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Takes feasible points; `value` is infinite or NaN for others. Returns the indices of the new incumbents."""
        better = np.flatnonzero(value < self.objective[member])
        best = better[rank_within(member[better], value[better]) == 0]
        self.objective[member[best]] = value[best]
        self.x[member[best]] = x[best, : self.x.shape[1]]
        return best

    def close(self, member: np.ndarray, bound: np.ndarray) -> None:
        np.minimum.at(self.floor, member, bound)

    def prune(self, member: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """Closes what the incumbents make needless, and tells what stays open."""
        done = (bound >= self.cutoff[member]) | (self.status[member] != RUNNING)
        self.close(member[done], bound[done])
        return ~done

    def keep(self, nodes: Nodes, splittable: np.ndarray | bool = True) -> np.ndarray:
        """As `prune`. A node that can no longer be split is closed too, and its bound then limits what is proved."""
        stays = self.prune(nodes.member, nodes.bound)
        self.close(nodes.member[stays & ~np.asarray(splittable)], nodes.bound[stays & ~np.asarray(splittable)])
        return stays & splittable

    def end(self, member: np.ndarray, status: Status) -> None:
        """Ends members for which nothing more will be learnt."""
        member = member[self.status[member] == RUNNING]
        self.status[member] = status
        if status != Status.INFEASIBLE:
            self.floor[member] = -np.inf

    def reopen(self, member: np.ndarray) -> None:
        """For a search that starts again from their roots."""
        self.status[member] = RUNNING
        self.floor[member] = np.inf

    def reject(self, member: np.ndarray, reason: str) -> None:
        """A lone problem raises; in a family, only the members at fault are lost."""
        if not self._is_family:
            raise ValueError(reason)
        self.status[member] = Status.INVALID_INPUT
        self.floor[member] = -np.inf
