"""What follows from a ray, a direction in which the cost falls without end.

A ray alone proves nothing, as there may be no feasible point to start from. So every solver that finds one drops its
cost and goes on: to find any feasible point is then to prove UNBOUNDED. The arrays may be JAX's or NumPy's.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_si.core.status import Status


def _where(condition: Any, then: Any, otherwise: Any) -> Any:
    return (jnp if isinstance(condition, jax.Array) else np).where(condition, then, otherwise)


def remaining_cost(cost: Any, has_ray: Any) -> Any:
    """The cost that is still to be minimised."""
    return _where(has_ray, 0, cost)


def status_with_ray(status: Any, has_ray: Any) -> Any:
    """The status of the user's problem, from that of the problem with the remaining cost."""
    return _where(has_ray & (status == Status.OPTIMAL), np.int32(Status.UNBOUNDED), status)


def reported_objective(objective: Any, status: Any) -> Any:
    """Plus infinity without a feasible point, minus infinity along a ray, and NaN for invalid input."""
    objective = _where(status == Status.INFEASIBLE, np.inf, objective)
    objective = _where(status == Status.UNBOUNDED, -np.inf, objective)
    return _where(status == Status.INVALID_INPUT, np.nan, objective)
