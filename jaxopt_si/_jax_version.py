"""Imported first, so that too old a JAX gives this message, and not a missing name."""

import jax

_OLDEST = (0, 10, 2)

if jax.__version_info__ < _OLDEST:
    _needed = ".".join(map(str, _OLDEST))
    raise ImportError(
        f"jaxopt-si needs JAX {_needed} or later, but this is JAX {jax.__version__}. Run "
        f'pip install --upgrade "jax>={_needed}", or on a GPU pip install --upgrade "jax[cuda12]>={_needed}", '
        "and then restart Python or the notebook's runtime."
    )
