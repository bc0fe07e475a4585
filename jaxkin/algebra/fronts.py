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

    The narrowest front goes first. Among equals, one that is untouched goes before one that an
    earlier front has fed: along a row of loops, leftover rows would otherwise pile up.
    """
    rows = dict(enumerate(pattern))
    touching: dict[int, set[int]] = {}
    for row, columns in rows.items():
        for column in columns:
            touching.setdefault(column, set()).add(row)

    def reach(column: int) -> frozenset[int]:
        return frozenset([column]).union(*{rows[row] for row in touching[column]})

    feedings, fronts = dict.fromkeys(touching, 0), []
    queue = sorted((len(reach(column)), 0, column) for column in touching)
    while queue:
        _, fed, column = heapq.heappop(queue)
        if feedings.get(column) != fed:
            continue
        members, columns = set(touching[column]), reach(column)
        pivots = sorted(other for other in columns if touching[other] <= members)
        others = columns.difference(pivots)
        ordered = sorted(members)
        fronts.append(Front(ordered, pivots, sorted(others)))
        rows.update(dict.fromkeys(ordered[len(pivots) :], others))
        latest = 1 + max(feedings[other] for other in columns)
        for pivot in pivots:
            del touching[pivot], feedings[pivot]
        for other in others:
            touching[other] = (touching[other] - members).union(ordered[len(pivots) :])
            feedings[other] = latest
            heapq.heappush(queue, (len(reach(other)), latest, other))
    return fronts
