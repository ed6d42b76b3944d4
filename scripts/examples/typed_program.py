"""A program with type annotations, as a user would write it. mypy checks it against the library's signatures."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_si as si


def plan(costs: np.ndarray, capacity: float) -> si.Result:
    return si.solve_lp(costs, [[1, 1]], [capacity], lower=0, upper=3, method="active_set", max_iter=100)


def economies_of_scale(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.sqrt(x))


def cheapest_split(demand: float) -> si.SearchResult:
    return si.minimize_concave(economies_of_scale, A_eq=[[1, 1]], b_eq=[demand], lower=0, method="rectangular")


def best_line() -> si.Approximation:
    return si.minimax(jnp.exp, 1, 0, 1)


if __name__ == "__main__":
    print(si.__version__, plan(np.array([-1, -2]), 4), cheapest_split(4), best_line(), sep="\n")
