"""A kernel as the table of steps that the driver runs, and the routines that it names."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxkin.runtime.kernel import Kernel, grouped, per_kernel
from jaxkin.runtime.native import transfer
from jaxkin.runtime.native.arithmetic import text_of
from jaxkin.runtime.native.driver import END
from jaxkin.runtime.native.vectors import Vectors
from jaxkin.runtime.schedule import Calls, Repeat, as_recorded, schedule_of

# To judge whether a batch is worth sharing among threads.
_TYPICAL_ITERATIONS = 4


class Table(NamedTuple):
    """All that does not depend on the size of the batch.

    Attributes:
        sections: the words of the start, the middle and the finish.
        cost: about how many operations a block of samples takes.
    """

    routines: list[str]
    sections: list[np.ndarray]
    work_bytes: int
    cost: int


class _Writer:
    def __init__(self, vectors: Vectors) -> None:
        self.vectors, self.places = vectors, dict[Hashable, int]()
        self.routines: list[str] = []

    def routine(self, text: Callable[..., str], *arguments: Hashable) -> int:
        if (text, arguments) not in self.places:
            self.places[text, arguments] = len(self.routines)
            self.routines.append(text(*arguments))
        return self.places[text, arguments]

    def offsets(self, slots: Sequence[int]) -> list[int]:
        size = self.vectors.bytes
        return [slot * size for slot in slots]

    def transfer(self, routine: int, index: int, by_group: bool, slots: Sequence[int]) -> list[int]:
        return [routine, index, len(slots), int(by_group), *self.offsets(slots)]

    def fill(self, values: Sequence[tuple[float, int]]) -> list[int]:
        words = [self.routine(transfer.fill, self.vectors), len(values)] if values else []
        for value, slot in values:
            bits = np.array([value], self.vectors.dtype).view(np.int32)
            words += [*self.offsets([slot]), *bits.tolist()]
        return words

    def body(self, parts: Sequence[Calls | Repeat]) -> list[int]:
        words: list[int] = []
        # Calls of one routine that follow each other make one step. A loop is keyed by itself.
        for _, run in itertools.groupby(parts, lambda part: id(getattr(part, "routine", part))):
            first, *others = run
            if isinstance(first, Repeat):
                inner = self.body(first.body)
                test = [self.routine(transfer.branch, self.vectors), *self.offsets([first.condition])]
                length = len(inner) + len(test) + 2
                words += [*test, 0, length, *inner, *test, -length, 0]
            else:
                rows = [row for _, slots in (first, *others) for row in slots]  # type: ignore[union-attr]
                words += [self.routine(text_of, first.routine, self.vectors), len(rows)]
                words += self.offsets([*itertools.chain.from_iterable(rows)])  # type: ignore[arg-type]
        return words


def _cost(parts: Sequence[Calls | Repeat]) -> int:
    return sum(
        _TYPICAL_ITERATIONS * _cost(part.body)
        if isinstance(part, Repeat)
        else len(part.slots) * (len(part.routine.steps) + len(part.slots[0]))
        for part in parts
    )


@per_kernel
def table_of(kernel: Kernel, vectors: Vectors, by_group: tuple[bool, ...]) -> Table:
    """`by_group` tells which operands differ between groups. The table itself is operand 0."""
    schedule, writer = schedule_of(kernel.program, as_recorded), _Writer(vectors)
    slots = schedule.slots + sum(port.size for port in kernel.results if port.shared)
    if slots * vectors.bytes >= 2**31:
        raise RuntimeError(f"one sample needs {slots} numbers at once, which is too many")
    start, middle, finish = writer.fill(list(schedule.constants.items())), [], []
    inputs = grouped(range(kernel.program.inputs), kernel.operands)
    for index, (port, own) in enumerate(zip(kernel.operands, inputs, strict=True)):
        routine = writer.routine(transfer.load_shared if port.shared else transfer.load_rows, vectors)
        (start if port.shared else middle).extend(
            writer.transfer(routine, index + 1, by_group[index], own)
        )
    middle += writer.body(schedule.body)
    spare, outputs = itertools.count(schedule.slots), grouped(schedule.results, kernel.results)
    for index, (port, own) in enumerate(zip(kernel.results, outputs, strict=True)):
        if not port.shared:
            routine = writer.routine(transfer.store_rows, vectors, port.dtype)
            middle += writer.transfer(routine, index, True, own)
            continue
        sums = list(itertools.islice(spare, port.size))
        start += writer.fill([(0.0, slot) for slot in sums])
        middle += [writer.routine(transfer.add_to_sum, vectors), port.size]
        middle += writer.offsets([slot for pair in zip(own, sums, strict=True) for slot in pair])
        finish += writer.transfer(writer.routine(transfer.store_sums, vectors), index, True, sums)
    moved = sum(port.size for port in (*kernel.operands, *kernel.results) if not port.shared)
    return Table(
        writer.routines,
        [np.array([*words, END], np.int32) for words in (start, middle, finish)],
        -(-slots * vectors.bytes // 64) * 64,
        _cost(schedule.body) + 10 * moved,
    )
