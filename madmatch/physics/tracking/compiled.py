"""The compiled engine, which takes blocks of particles through one instruction after another.

Each step is compiled on its own, as a loop over a block, which the compiler vectorises. So a deck
waits only for the steps that it uses, and a new element needs no change here. The main loop calls
the steps by their addresses, and releases the GIL, so that threads can share the blocks. Nothing is
reordered or fused, so the results depend neither on the threads nor on the engine.
"""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable
from numba.np.unsafe.ndarray import to_fixed_tuple

from madmatch.physics.elements.stepping import COMPILABLE
from madmatch.physics.maps import Array, Indices
from madmatch.physics.tracking.batch import NONE, Batch
from madmatch.physics.tracking.program import DRAW, OBSERVE, Operation, Program

BLOCK = 128  # particles; a block and its random numbers fit the first-level cache
_POINTER = numba.types.CPointer(numba.float64)

for _function in COMPILABLE:
    register_jitable(error_model="numpy", forceinline=True)(_function)


def run_compiled(program: Program, batch: Batch) -> None:
    """Run a batch on all the cores that this process may use."""
    by_code = [*(_compiled(each).address for each in program.operations), OBSERVE, DRAW]
    arguments = np.array(by_code)[program.codes], program.operands, program.parameters, *batch
    loop, count = _main_loop(), len(batch.points)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    cores = min(cores, numba.config.NUMBA_NUM_THREADS, -(-count // BLOCK))
    if cores <= 1:
        for first in range(0, count, BLOCK):
            loop(*arguments, first, min(first + BLOCK, count))
        return
    # Blocks of equal size, and as many for each core.
    edges = np.linspace(0, count, cores * -(-count // (cores * BLOCK)) + 1).astype(int).tolist()
    pool = ThreadPoolExecutor(cores)
    try:
        list(pool.map(lambda first, last: loop(*arguments, first, last), edges[:-1], edges[1:]))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _source_digest() -> str:
    """numba's cache notices changes only of this file, and not of those with the steps."""
    files = sorted({function.__code__.co_filename for function in COMPILABLE})
    try:
        return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()[:12]
    except OSError:
        return os.urandom(6).hex()


def _cached(compile_with: Callable[[bool], Any]) -> Any:
    try:
        return compile_with(True)
    except Exception:  # no folder can be written, or the cache is damaged
        return compile_with(False)


@cache
def _compiled(operation: Operation) -> Any:
    step, count, is_random = operation
    if step not in COMPILABLE:  # it was generated, and its name is a digest of its text
        register_jitable(error_model="numpy", forceinline=True)(step)

    def loop(block: Any, parameters: Any, size: int) -> None:
        z = numba.carray(block, (7, BLOCK))
        values = to_fixed_tuple(numba.carray(parameters, count), count)
        for i in range(size):
            point = z[0, i], z[1, i], z[2, i], z[3, i], z[4, i], z[5, i]
            noise = (z[6, i],)
            after = step(*(point + noise + values)) if is_random else step(*(point + values))
            z[0, i], z[1, i], z[2, i], z[3, i], z[4, i], z[5, i] = after

    # A name of its own gives it its own files in the cache, which concurrent runs cannot mix up.
    module = step.__module__.rpartition(".")[2]
    loop.__qualname__ = f"{module}_{step.__name__}_{count}_{_source_digest()}"
    signature = numba.void(_POINTER, _POINTER, numba.intp)
    return _cached(lambda kept: numba.cfunc(signature, cache=kept, error_model="numpy")(loop))


@intrinsic
def _call(typing: Any, address: Any, block: Any, parameters: Any, size: Any) -> Any:
    """Call a compiled step. The block and the parameters are given by their addresses too."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, pointer, values[3].type])
        arrays = [builder.inttoptr(value, pointer) for value in values[1:3]]
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [*arrays, values[3]])
        return context.get_dummy_value()

    return numba.void(numba.intp, numba.intp, numba.intp, numba.intp), generate


@register_jitable
def _copy(source: Array, lane: int, target: Array, target_lane: int) -> None:
    for axis in range(6):
        target[axis, target_lane] = source[axis, lane]


@register_jitable
def _is_finite(block: Array, lane: int) -> bool:
    total = 0.0
    for axis in range(6):
        total += block[axis, lane]
    return total - total == 0


def _track_block(
    addresses: Indices,
    operands: Indices,
    parameters: Array,
    points: Array,
    slots: Indices,
    noise: Array,
    records: Array,
    lost_turn: Indices,
    lost_at: Indices,
    first: int,
    last: int,
) -> None:
    block, before, single = np.empty((7, BLOCK)), np.empty((7, BLOCK)), np.empty((7, BLOCK))
    particles, size = np.empty(BLOCK, np.intp), last - first
    table, lanes, alone = parameters.ctypes.data, block.ctypes.data, single.ctypes.data
    for lane in range(size):
        particles[lane] = first + lane
        _copy(points.T, first + lane, block, lane)

    for turn in range(len(slots)):
        for lane in range(size):
            _copy(block, lane, before, lane)
        for index in range(len(addresses)):
            address, operand = addresses[index], operands[index]
            if address == DRAW:
                for lane in range(size):
                    block[6, lane] = noise[turn, operand, particles[lane]]
            elif address != OBSERVE:
                _call(address, lanes, np.intp(table) + 8 * operand, size)
            elif slots[turn] != NONE:
                for lane in range(size):
                    _copy(block, lane, records[slots[turn], operand].T, particles[lane])

        for lane in range(size - 1, -1, -1):
            if _is_finite(block, lane):
                continue
            # Repeat its last turn, up to the instruction that loses it.
            particle = particles[lane]
            _copy(before, lane, single, 0)
            for index in range(len(addresses)):
                address, operand = addresses[index], operands[index]
                _copy(single, 0, points.T, particle)
                lost_turn[particle], lost_at[particle] = turn, index
                if address == DRAW:
                    single[6, 0] = noise[turn, operand, particle]
                elif address != OBSERVE:
                    _call(address, alone, np.intp(table) + 8 * operand, 1)
                if not _is_finite(single, 0):
                    break
            size -= 1
            particles[lane] = particles[size]
            _copy(block, size, block, lane)

    for lane in range(size):
        _copy(block, lane, points.T, particles[lane])


@cache
def _main_loop() -> Any:
    numbers, indices = numba.float64, numba.intp[::1]
    signature = numba.void(
        *(indices, indices, numbers[::1], numbers[:, ::1], indices, numbers[:, :, ::1]),
        *(numbers[:, :, :, ::1], indices, indices, numba.intp, numba.intp),
    )
    return _cached(lambda kept: numba.njit(signature, nogil=True, cache=kept)(_track_block))
