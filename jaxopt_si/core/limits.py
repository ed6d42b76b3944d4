"""The largest problem that the dense solvers take."""

MEMORY_LIMIT = 4 * 2**30
_WORKING_COPIES = 6


def bytes_needed(variables: int, rows: int, equalities: int = 0) -> int:
    """For a problem's matrix and factored systems, in a few float64 copies."""
    return 8 * _WORKING_COPIES * (variables * (variables + rows) + equalities**2)


def check_size(variables: int, rows: int, equalities: int = 0) -> None:
    """Refuses a problem that passes the limit."""
    needed = bytes_needed(variables, rows, equalities)
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"a problem with {variables:,} variables and {rows:,} rows is too large: it needs about "
            f"{needed / 2**30:,.1f} GB as dense matrices, and the size limit is {MEMORY_LIMIT / 2**30:.0f} GB. "
            "Use a sparse solver such as HiGHS or Clarabel."
        )
