"""The native back end: vector code for the host's processor, with one sample in each lane.

LLVM compiles each routine of a program once. The rest of the program is a table that says which
routine runs next, and on which slots. So LLVM takes as long for 2,000 joints as for two, and
no time at all for another size of batch.

Straight code for a whole program would run no faster on the benchmarks' two jobs, and leave LLVM
four to six times as many operations.
"""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxkin.runtime.backends.cpu import compiler
from jaxkin.runtime.backends.cpu.driver import Header
from jaxkin.runtime.backends.cpu.table import table_of
from jaxkin.runtime.backends.llvm.vectors import Vectors, host
from jaxkin.runtime.program.kernel import Kernel

# In operations on vectors: about 50 µs, which is what it takes to wake a thread.
_WORTH_A_THREAD = 200_000
# Enough that no thread waits long for the last one, and few enough that their sums stay small.
_MOST_PARTS = 128


def run(kernel: Kernel, operands: Sequence[Array], groups: int, samples: int) -> list[Array]:
    """The results of a kernel, by one call through `jax.ffi`."""
    processor = host()
    vectors = Vectors.of(processor, kernel.dtype)
    table = table_of(kernel, vectors, tuple(len(array) != 1 for array in operands))
    name, keys = compiler.load(table.routines, processor, vectors)

    blocks = -(-samples // vectors.lanes)
    most_threads = min(max(1, groups * blocks * table.cost // _WORTH_A_THREAD), _MOST_PARTS)
    part_blocks = -(-blocks // -(-most_threads // groups))
    group_parts = -(-blocks // part_blocks)
    kinds = [
        jax.ShapeDtypeStruct((groups, group_parts if shared else samples, size), dtype)
        for size, dtype, shared in kernel.results
    ]
    first = 2 * (len(Header._fields) + len(keys) + len(kinds))
    start, middle, finish = itertools.accumulate(map(len, table.sections[:2]), initial=first)
    header = Header(
        routines=len(keys),
        work_bytes=table.work_bytes,
        lanes=vectors.lanes,
        samples=samples,
        part_samples=part_blocks * vectors.lanes,
        group_parts=group_parts,
        parts=groups * group_parts,
        most_threads=min(most_threads, groups * group_parts),
        start=start,
        middle=middle,
        finish=finish,
        results=len(kinds),
    )
    head = np.array(
        [*header, *keys, *(kind.size * kind.dtype.itemsize for kind in kinds)], np.int64
    )
    words = np.concatenate([head.view(np.int32), *table.sections])
    pairs = zip(kernel.results, jax.ffi.ffi_call(name, kinds)(words, *operands), strict=True)
    return [array.sum(1) if port.shared else array for port, array in pairs]
