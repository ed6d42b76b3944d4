"""Shields the library's own arithmetic from the JAX settings with which users check theirs."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """NumPy's broadcasting and promotion, and no alarm at NaN or infinity, which mark empty slots and absent limits.
    Products keep all their digits, where a recent GPU would keep three of float32's.

    It decorates every public function, and every rule that JAX calls later, such as that of a derivative.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
