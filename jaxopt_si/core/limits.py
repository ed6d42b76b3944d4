"""The largest dense problem. `convex/analysis/ordering.py` has the limit for sparse ones."""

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
            "Only the convex solvers keep sparse matrices sparse; HiGHS and Clarabel take larger ones still."
        )


def check_entries(*shapes: tuple[int, ...]) -> None:
    """Refuses dense matrices that are too large even to be searched for their zeros."""
    for *_, rows, columns in shapes:
        if 8 * rows * columns > MEMORY_LIMIT / 2:
            check_size(columns, rows)
