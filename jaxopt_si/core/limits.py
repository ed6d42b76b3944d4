"""The largest dense problem. `kkt/sparse/ordering.py` has the limit for sparse ones."""

MEMORY_LIMIT = 4 * 2**30
MOST_NODES = 200_000
_WORKING_COPIES = 6


def bytes_needed(variables: int, rows: int, equalities: int = 0) -> int:
    """For a problem's matrix and factored systems, in a few float64 copies."""
    return 8 * _WORKING_COPIES * (variables * (variables + rows) + equalities**2)


def check_size(variables: int, rows: int, equalities: int = 0, why_not_sparse: str = "") -> None:
    """Refuses a problem that passes the limit."""
    needed = bytes_needed(variables, rows, equalities)
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"a problem with {variables:,} variables and {rows:,} rows is too large: it needs about "
            f"{needed / 2**30:,.1f} GB as dense matrices, and the size limit is {MEMORY_LIMIT / 2**30:.0f} GB. "
            f"{why_not_sparse}Use a sparse solver such as HiGHS or Clarabel."
        )


def check_entries(*shapes: tuple[int, ...]) -> None:
    """Refuses dense matrices that are too large even to be searched for their zeros."""
    for *_, rows, columns in shapes:
        if 8 * rows * columns > MEMORY_LIMIT / 2:
            check_size(columns, rows)


def check_sparse_size(variables: int, rows: int) -> None:
    """Refuses, before any analysis, a problem that even a factor with no fill would leave too slow."""
    if variables + rows > MOST_NODES:
        check_size(variables, rows, 0, f"A sparse one may have {MOST_NODES:,} variables and rows in all. ")
