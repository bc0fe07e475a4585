"""The plan of a sparse QR factorisation: which rows meet in which dense front, and when.

A front holds all rows that touch its pivot columns. Eliminating these leaves rows for a later
front. A platform's legs each make a small front, and what they leave meets in the last one.
"""

import functools
import heapq
from typing import NamedTuple


class Front(NamedTuple):
    """The first `len(pivots)` rows are used up. The others go on, under the same numbers."""

    rows: list[int]
    pivots: list[int]
    others: list[int]


@functools.lru_cache(maxsize=128)
def plan_elimination(pattern: tuple[frozenset[int], ...]) -> list[Front]:
    """The fronts for a matrix whose row i has entries in the columns `pattern[i]`.

    The front with the fewest entries goes first. Along a row of loops that merges neighbours in
    pairs, where working from one end would drag every leftover row through every front.
    """
    rows = dict(enumerate(pattern))
    touching: dict[int, set[int]] = {}
    for row, columns in rows.items():
        for column in columns:
            touching.setdefault(column, set()).add(row)

    def reach(column: int) -> frozenset[int]:
        return frozenset([column]).union(*{rows[row] for row in touching[column]})

    def entries(column: int) -> int:
        return len(touching[column]) * len(reach(column))

    sizes, fronts = {column: entries(column) for column in touching}, []
    queue = sorted((size, column) for column, size in sizes.items())
    while queue:
        size, column = heapq.heappop(queue)
        if sizes.get(column) != size:
            continue
        members, columns = set(touching[column]), reach(column)
        pivots = sorted(other for other in columns if touching[other] <= members)
        others, ordered = columns.difference(pivots), sorted(members)
        fronts.append(Front(ordered, pivots, sorted(others)))
        rows.update(dict.fromkeys(ordered[len(pivots) :], others))
        for pivot in pivots:
            del touching[pivot], sizes[pivot]
        for other in others:
            touching[other] = (touching[other] - members).union(ordered[len(pivots) :])
            sizes[other] = entries(other)
            heapq.heappush(queue, (sizes[other], other))
    return fronts
