"""The shortest vector of an integer lattice, in exact arithmetic."""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

Vector: TypeAlias = tuple[int, ...]

_LOVASZ = Fraction(3, 4)


def _squared_length(vector: Vector) -> int:
    return _dot(vector, vector)


class ReducedBasis:
    """A basis reduced by the method of Lenstra, Lenstra and Lovász.

    `heights[i]` is the squared length of row i's part orthogonal to the rows before it, and
    `shadows[i][j]` is row i's coordinate along that part of row j.
    """

    def __init__(self, rows: Sequence[Vector]) -> None:
        self.rows = list(rows)
        self.heights = [Fraction(0)] * len(rows)
        self.shadows: list[list[Fraction]] = [[] for _ in rows]
        i = 0
        while i < len(rows):
            self._shorten(i)
            heights, shadow = self.heights, self.shadows[i]
            if i and heights[i] < (_LOVASZ - shadow[-1] ** 2) * heights[i - 1]:
                self.rows[i - 1], self.rows[i] = self.rows[i], self.rows[i - 1]
                i -= 1
            else:
                i += 1

    def shortest(self) -> Vector:
        """A shortest vector other than zero, by Fincke and Pohst's enumeration."""
        best = min(self.rows, key=_squared_length)

        def search(chosen: dict[int, int], used: Fraction) -> None:
            nonlocal best
            level = len(self.rows) - 1 - len(chosen)
            if level < 0:
                if used:
                    weights = [chosen[i] for i in range(len(self.rows))]
                    best = tuple(_dot(weights, column) for column in zip(*self.rows, strict=True))
                return
            center = -sum((x * self.shadows[i][level] for i, x in chosen.items()), Fraction(0))
            for side in (itertools.count(center // 1, -1), itertools.count(center // 1 + 1)):
                for x in side:
                    total = used + (x - center) ** 2 * self.heights[level]
                    if total >= _squared_length(best):
                        break
                    search({**chosen, level: x}, total)

        search({}, Fraction(0))
        return best

    def _shorten(self, i: int) -> None:
        """Orthogonalise row i, and take from it the nearest multiples of the earlier rows."""
        row = self.rows[i]
        shadow: list[Fraction] = []
        for j in range(i):
            known = sum(self.shadows[j][k] * shadow[k] * self.heights[k] for k in range(j))
            shadow.append((_dot(row, self.rows[j]) - known) / self.heights[j])
        projected = sum((shadow[j] ** 2 * self.heights[j] for j in range(i)), Fraction(0))
        self.heights[i] = _squared_length(row) - projected
        for j in reversed(range(i)):
            if times := round(shadow[j]):
                row = tuple(x - times * y for x, y in zip(row, self.rows[j], strict=True))
                for k, coordinate in enumerate([*self.shadows[j], Fraction(1)]):
                    shadow[k] -= times * coordinate
        self.rows[i], self.shadows[i] = row, shadow


def _dot(x: Sequence[int], y: Sequence[int]) -> int:
    return sum(a * b for a, b in zip(x, y, strict=True))
