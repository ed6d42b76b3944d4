"""The largest problem that the dense solvers take."""

MEMORY_LIMIT = 4 * 2**30
_WORKING_COPIES = 6


def check_size(variables: int, rows: int, equalities: int = 0) -> None:
    """Refuses a problem whose matrix and factored systems, in a few float64 copies, pass the limit."""
    needed = 8 * _WORKING_COPIES * (variables * (variables + rows) + equalities**2)
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"a problem with {variables:,} variables and {rows:,} rows is too large: it needs about "
            f"{needed / 2**30:,.1f} GB as dense matrices, and the size limit is {MEMORY_LIMIT / 2**30:.0f} GB. "
            "Use a sparse solver such as HiGHS or Clarabel."
        )
