"""The quadratic objective of an MPS file, whose writers disagree on how much of the matrix to list."""

import math

from jaxopt_si.formats.text import Source


class QuadraticEntries:
    """QMATRIX should list the whole symmetric matrix, and QUADOBJ and QSECTION one triangle."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._entries: dict[tuple[int, int], float] = {}
        self._last_line = 0
        self.should_be_whole = False

    def add(self, i: int, j: int, value: float) -> None:
        if (i, j) in self._entries:
            self._source.note(
                "a quadratic entry is given twice; the values are added, where some solvers keep only one"
            )
        self._entries[i, j] = self._entries.get((i, j), 0.0) + value
        self._last_line = self._source.line

    def terms(self) -> list[tuple[int, int, float]]:
        """Those of x'Px. If the entries plainly have the other form, they are read as that, with a warning."""
        crossed = {(i, j): value for (i, j), value in self._entries.items() if i != j and value}
        is_symmetric = all(math.isclose(crossed.get((j, i), 0.0), value) for (i, j), value in crossed.items())
        is_triangle = not any((j, i) in crossed for i, j in crossed)
        is_whole = is_symmetric or (self.should_be_whole and not is_triangle)
        self._source.line = self._last_line
        if not is_symmetric and not is_triangle:
            how = "averaged" if is_whole else "added"
            self._source.note(f"the two triangles of the quadratic objective differ, and are {how}")
        elif crossed and is_whole and not self.should_be_whole:
            self._source.note("both triangles are listed where one is expected; they are read as one symmetric matrix")
        elif crossed and self.should_be_whole and not is_whole:
            self._source.note("one triangle is listed where both are expected; it is mirrored")
        return [(i, j, value if is_whole or i == j else 2 * value) for (i, j), value in self._entries.items()]
