"""An in-place mixed-radix FFT of one SIMD register of signals at a time.

A library FFT would need the whole zero-padded grid written to memory, transformed and read back. This one
works on a tile that stays in cache, and never reorders: the caller finds each sample in its slot.
Coprime factors of the size are separate axes (Good and Thomas), which need no twiddles between them.
"""

import math

import numpy as np

from igops.arrays import Array
from igops.compiling import strict
from igops.operators.kernels.lanes import add_product, load, rotate, store

_SIN_60 = math.sin(math.pi / 3)
_COS_72, _SIN_72 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS_144, _SIN_144 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)


def _axes(size: int) -> list[list[int]]:
    """Return the radices of each prime's passes."""
    axes = []
    for prime in range(2, size + 1):
        count = 0
        while size % prime == 0:
            size, count = size // prime, count + 1
        if count:
            axes.append([2] * (count % 2) + [4] * (count // 2) if prime == 2 else [prime] * count)
        if size == 1:
            break
    return axes[::-1]


def passes(size: int) -> Array:
    """Return (pass, 2): its radix, and the distance between neighbours on its axis."""
    found, pitch = [], 1
    for radices in _axes(size):
        found += [(radix, pitch) for radix in radices]
        pitch *= math.prod(radices)
    return np.array(found, np.intp).reshape(-1, 2)


def operations(size: int) -> int:
    """Return about how many vector instructions one transform takes."""
    return size * sum(9 if radix <= 5 else 6 * radix for radices in _axes(size) for radix in radices)


def slots(size: int) -> tuple[Array, Array]:
    """Return the slot in which ``transform`` expects each input sample, and in which it leaves each output."""
    every, pitch = np.arange(size), 1
    inputs, output_in_slot = np.zeros((2, size), np.intp)
    for radices in _axes(size):
        length = span = math.prod(radices)
        remaining = every % length
        for radix in radices[::-1]:
            span //= radix
            inputs += remaining % radix * span * pitch
            remaining //= radix
        output_in_slot += every // pitch % length * (size // length)
        pitch *= length
    return inputs, np.argsort(output_in_slot % size)


@strict
def transform(data: Array, passes: Array, roots: Array, spare: Array, transposed: bool) -> None:
    """Replace ``data`` (slot, lanes) by its DFT. If ``transposed``, inputs and outputs swap slots.

    ``roots`` holds exp(−2πj·k/size). ``spare`` has a slot for each unit of the largest radix.
    """
    size = len(roots)
    span = size if transposed else 1
    for index in range(len(passes)):
        current = len(passes) - 1 - index if transposed else index
        radix, pitch = passes[current, 0], passes[current, 1]
        if transposed:
            span //= radix
        block = span * radix
        stride = size // block * pitch
        turn = along = 0
        for offset in range(span):
            if along == pitch:
                turn, along = turn + stride, 0
            along += 1
            before, after = turn > 0 and not transposed, turn > 0 and transposed
            if radix == 4:
                w1, w2, w3 = roots[turn], roots[2 * turn], roots[3 * turn]
                for at in range(offset, size, block):
                    a, b = load(data, at), load(data, at + span)
                    c, d = load(data, at + 2 * span), load(data, at + 3 * span)
                    if before:
                        b, c, d = b * w1, c * w2, d * w3
                    even, odd, real, turned = a + c, b + d, a - c, rotate(b - d)
                    a, b, c, d = even + odd, real + turned, even - odd, real - turned
                    if after:
                        b, c, d = b * w1, c * w2, d * w3
                    store(data, at, a)
                    store(data, at + span, b)
                    store(data, at + 2 * span, c)
                    store(data, at + 3 * span, d)
            elif radix == 2:
                w1 = roots[turn]
                for at in range(offset, size, block):
                    a, b = load(data, at), load(data, at + span)
                    if before:
                        b = b * w1
                    store(data, at, a + b)
                    store(data, at + span, (a - b) * w1 if after else a - b)
            elif radix == 3:
                w1, w2 = roots[turn], roots[2 * turn]
                for at in range(offset, size, block):
                    a, b, c = load(data, at), load(data, at + span), load(data, at + 2 * span)
                    if before:
                        b, c = b * w1, c * w2
                    pair, turned = b + c, rotate(b - c) * _SIN_60
                    real = a - pair * 0.5
                    a, b, c = a + pair, real + turned, real - turned
                    if after:
                        b, c = b * w1, c * w2
                    store(data, at, a)
                    store(data, at + span, b)
                    store(data, at + 2 * span, c)
            elif radix == 5:
                w1, w2, w3, w4 = roots[turn], roots[2 * turn], roots[3 * turn], roots[4 * turn]
                for at in range(offset, size, block):
                    a, b, c = load(data, at), load(data, at + span), load(data, at + 2 * span)
                    d, e = load(data, at + 3 * span), load(data, at + 4 * span)
                    if before:
                        b, c, d, e = b * w1, c * w2, d * w3, e * w4
                    outer, inner, wide, narrow = b + e, c + d, rotate(b - e), rotate(c - d)
                    first, second = (
                        a + outer * _COS_72 + inner * _COS_144,
                        a + outer * _COS_144 + inner * _COS_72,
                    )
                    up, down = wide * _SIN_72 + narrow * _SIN_144, wide * _SIN_144 - narrow * _SIN_72
                    a, b, c, d, e = a + outer + inner, first + up, second + down, second - down, first - up
                    if after:
                        b, c, d, e = b * w1, c * w2, d * w3, e * w4
                    store(data, at, a)
                    store(data, at + span, b)
                    store(data, at + 2 * span, c)
                    store(data, at + 3 * span, d)
                    store(data, at + 4 * span, e)
            else:
                for at in range(offset, size, block):
                    for q in range(radix):
                        a = load(data, at + q * span)
                        store(spare, q, a * roots[q * turn] if before else a)
                    for p in range(radix):
                        a = load(spare, 0)
                        for q in range(1, radix):
                            a = add_product(a, load(spare, q), roots[p * q % radix * (size // radix)])
                        store(data, at + p * span, a * roots[p * turn] if after else a)
        if not transposed:
            span = block
