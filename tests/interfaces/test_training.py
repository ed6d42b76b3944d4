import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_si as si
from jaxopt_si.training import fit, regret, spo_plus
from scripts.examples import learn_shortest_path, recover_cone_parameters


def test_losses_on_a_choice_of_two():
    solver = functools.partial(si.solve_lp, A_eq=[[1, 1]], b_eq=[1], lower=0)
    true, predicted = np.array([1.0, 3]), np.array([[0.0, 5], [2, 1], [np.nan, 0]])
    np.testing.assert_allclose(regret(solver, predicted, true), [0, 2, np.nan])
    np.testing.assert_allclose(spo_plus(solver, predicted, true), [0, 4, np.nan])
    gradient = jax.grad(lambda predicted: jnp.nansum(spo_plus(solver, predicted, true)))(predicted)
    np.testing.assert_allclose(gradient, [[0, 0], [2, -2], [0, 0]])


def test_fit_keeps_its_work_when_interrupted(ctrl_c):
    def loss(params, batch):
        return (params - batch) ** 2

    found = fit(
        loss, 0.0, np.ones(4), optax.sgd(0.25), steps=99, callback=lambda so_far: len(so_far.losses) == 3 and ctrl_c()
    )
    assert found.params == 0.875 and found.losses.tolist() == [1, 0.25, 0.0625]


@pytest.mark.slow
def test_spo_plus_beats_least_squares():
    with jax.numpy_dtype_promotion("standard"):
        least_squares, learned = learn_shortest_path.main(side=3, count=300, steps=200, progress=False)
    assert learned < 0.8 * least_squares


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.sam(optax.sgd(0.1), optax.chain(optax.contrib.normalize(), optax.sgd(0.01)), opaque_mode=True),
        optax.contrib.sophia(optax.linear_schedule(0.1, 0, 200), weight_decay=0),
        optax.lookahead(optax.sgd(0.2), 3, 0.5),
        optax.lbfgs(),
    ],
    ids=["sam", "sophia", "lookahead", "lbfgs"],
)
def test_fit_drives_optimisers_that_need_more_than_a_gradient(optimizer):
    with jax.numpy_dtype_promotion("standard"):  # which Optax itself needs
        found = fit(lambda p, y: (p - y) ** 2, jnp.zeros(()), np.array([1.0, 3]), optimizer, steps=200, progress=False)
    assert float(found.params) == pytest.approx(2, abs=0.05)


def test_a_step_without_a_finite_gradient_changes_nothing():
    found = fit(lambda p, y: jnp.sqrt(p) * y, 0.0, np.ones(2), optax.sgd(0.1), steps=3, progress=False)
    assert found.params == 0 and found.skipped == 3


@pytest.mark.slow
def test_the_discs_are_recovered_from_the_choices():
    with jax.numpy_dtype_promotion("standard"):  # for Optax's schedule
        true, recovered = recover_cone_parameters.main(steps=300, progress=False)
    np.testing.assert_allclose(recovered, true, atol=0.02)


def test_an_optimisers_own_error_is_not_hidden():
    def update(*_, **__):
        raise ValueError("the schedule has run out")

    broken = optax.GradientTransformationExtraArgs(lambda _: (), update)
    with pytest.raises(ValueError, match=r"^the schedule has run out"):
        fit(lambda p, y: p * y, 0.0, np.ones(2), broken, steps=1, progress=False)


def test_fit_trains_through_an_integer_program():
    """There is room for one item, and at first the worst is picked."""
    solver = functools.partial(si.solve_mip, integrality=1, A_ub=[[2, 2, 3]], b_ub=[3], lower=0, upper=1)
    true = np.array([[-1.0, -3, -2]])

    def loss(predicted, costs):
        return spo_plus(solver, predicted[None], costs)

    found = fit(loss, np.array([-2.0, 0, 0]), true, optax.sgd(0.5), steps=5, progress=False)
    assert found.losses[0] > 0 == found.losses[-1] and solver(found.params).x.tolist() == [0, 1, 0]
