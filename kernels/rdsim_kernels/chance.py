"""Random numbers as a function of seed, step, stream and cell, written once for all back ends.

The generator is Threefry-4x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, 2011). Its four words
serve cells that are ``LANES`` columns apart. A word gives one uniform number, or two normal ones by
Box and Muller's method, which reach 5.5 standard deviations. That is done in float32 and with no
fused or library operation, so that every device gets the same bits.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim_kernels.terms import Term

Law = Literal["normal", "uniform"]
# Does one named operation on a back end's own values. "word" and "real" make constants.
Arithmetic = Callable[..., Any]

LANES, WORDS = 16, 4
BLOCKS = {"uniform": LANES * WORDS, "normal": 2 * LANES * WORDS}  # columns that share the lanes
SLOTS = 7  # the scalars that ``drawing_scalars`` fills
MOST_STREAMS = 2**16

_PIECE = 24  # bits, which a scalar holds exactly in either precision
_ROUNDS = 13
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = 0x1BD11BDA
_SIGN, _MANTISSA, _ANGLE_BITS = 2**31, 23, 10
# Polynomials through Chebyshev's points, good to 2e-5: -2 ln(1 + x)/x in x, and √2 sin(x)/x and
# √2 cos x in x². Divisions and roots would be several times slower.
_LOGARITHM = (-2.00000748, 0.999789605, -0.665318116, 0.508667127, -0.43931417, 0.280432466)
_SINE = (1.41421153, -0.235642942, 0.0115279708)
_COSINE = (1.41419939, -0.706693018, 0.0571305176)


def draw(law: Law, stream: int, slot: int) -> Term:
    """Return a standard normal number, or a uniform one in (0, 1], that is new in each cell and
    step.

    Different streams are independent. ``drawing_scalars`` go in the slots from ``slot`` on.
    """
    assert 0 <= stream < MOST_STREAMS
    return Term(("random", law, stream, slot))


def drawing_scalars(seed: int, steps: ArrayLike, first_slab: int, slabs: int) -> NDArray[Any]:
    """Return a row for each step, on a device whose first slab is that one of a whole grid's
    ``slabs``.
    """
    numbers, low = np.asarray(steps, np.int64), 2**_PIECE - 1
    rows = np.empty((*numbers.shape, SLOTS))
    rows[...] = [seed & low, seed >> _PIECE & low, seed >> 2 * _PIECE, 0, 0, first_slab, slabs]
    rows[..., 3], rows[..., 4] = numbers & low, numbers >> _PIECE
    return rows


def lane_draws(
    do: Arithmetic, law: Law, stream: int, scalars: Sequence[Any], place: Sequence[Any]
) -> list[Any]:
    """Given as words the first five ``drawing_scalars``, and a (lane, row, slab) of the whole grid.

    The lane of column c is LANES (c // block) + c % LANES, and it gets draw c % block // LANES.
    """
    key = [*scalars[:2], do("xor", scalars[2], do("word", stream << 16)), scalars[3]]
    words = threefry(do, [*place, scalars[4]], key)
    if law == "uniform":
        return [_uniform(do, word) for word in words]
    return [normal for word in words for normal in _normal_pair(do, word)]


def threefry(do: Arithmetic, counter: Sequence[Any], key: Sequence[Any]) -> list[Any]:
    schedule = [*key, do("word", _PARITY)]
    for word in key:
        schedule[-1] = do("xor", schedule[-1], word)
    x = [do("plus", c, k) for c, k in zip(counter, key, strict=True)]
    for turn in range(_ROUNDS):
        pairs = ((0, 3), (2, 1)) if turn % 2 else ((0, 1), (2, 3))
        for (a, b), distance in zip(pairs, _ROTATIONS[turn % len(_ROTATIONS)], strict=True):
            x[a] = do("plus", x[a], x[b])
            x[b] = do("xor", _rotated(do, x[b], distance), x[a])
        if turn % 4 == 3:
            count = turn // 4 + 1
            keys = [schedule[(count + i) % len(schedule)] for i in range(WORDS)]
            keys[-1] = do("plus", keys[-1], do("word", count))
            x = [do("plus", word, k) for word, k in zip(x, keys, strict=True)]
    return x


def _rotated(do: Arithmetic, word: Any, distance: int) -> Any:
    left, right = (do("word", n) for n in (distance, 32 - distance))
    return do("or", do("left", word, left), do("right", word, right))


def _uniform(do: Arithmetic, word: Any) -> Any:
    middle = do("add", do("convert", do("and", word, do("word", _SIGN - 1))), do("real", 0.5))
    return do("mul", middle, do("real", 1 / _SIGN))


def _normal_pair(do: Arithmetic, word: Any) -> list[Any]:
    """The top bit is a sign, the next 21 give the radius, and the rest an angle in half a turn."""

    def polynomial(x: Any, coefficients: Sequence[float]) -> Any:
        value = do("real", coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            value = do("add", do("mul", value, x), do("real", coefficient))
        return value

    # The uniform number is 2^n m with m within a factor √2 of one.
    step, one = 1 << _ANGLE_BITS, do("real", 1.0)
    middle = do("or", do("and", word, do("word", _SIGN - step)), do("word", step // 2))
    bits = do("minus", do("bits", do("convert", middle)), do("word", _bits(_SIGN * math.sqrt(0.5))))
    n = do("convert", do("signed_right", bits, do("word", _MANTISSA)))
    fraction = do("and", bits, do("word", (1 << _MANTISSA) - 1))
    m = do("from_bits", do("plus", fraction, do("word", _bits(math.sqrt(0.5)))))
    excess = do("sub", m, one)
    part = do("mul", excess, polynomial(excess, _LOGARITHM))
    radius = do("sqrt", do("sub", part, do("mul", n, do("real", 2 * math.log(2)))))
    radius = do("from_bits", do("xor", do("bits", radius), do("and", word, do("word", _SIGN))))

    # The radius's bits turn its evenly spaced angles a little, so that no value is common.
    turned = _rotated(do, do("and", word, do("word", _SIGN - 1)), 32 - _ANGLE_BITS)
    half_angle = do("mul", do("convert", turned), do("real", math.pi / 4 / _SIGN))
    square = do("mul", half_angle, half_angle)
    sine = do("mul", half_angle, polynomial(square, _SINE))
    sides = do("sub", one, do("mul", sine, sine)), do("mul", sine, polynomial(square, _COSINE))
    return [do("mul", radius, side) for side in sides]


def _bits(value: float) -> int:
    return int(np.float32(value).view(np.uint32))


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "word": np.uint32,
    "real": np.float32,
    "plus": np.add,
    "minus": np.subtract,
    "xor": np.bitwise_xor,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "left": np.left_shift,
    "right": np.right_shift,
    "signed_right": lambda word, n: (word.view(np.int32) >> int(n)).view(np.uint32),
    "convert": lambda word: word.view(np.int32).astype(np.float32),
    "bits": lambda real: real.view(np.uint32),
    "from_bits": lambda word: word.view(np.float32),
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "sqrt": np.sqrt,
}


def in_numpy(operation: str, *operands: Any) -> Any:
    """Return the arithmetic of arrays."""
    return _IN_NUMPY[operation](*operands)


def drawn(law: Law, stream: int, scalars: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Return what ``draw`` gives in cells indexed [slab, row, column], for one row of scalars."""
    *words, first_slab, all_slabs = np.asarray(scalars).astype(np.uint32)
    slabs, rows, columns = shape
    blocks = -(-columns // BLOCKS[law])
    slab, row, lane = np.indices((slabs, rows, blocks * LANES), np.uint32)
    each = lane_draws(in_numpy, law, stream, words, (lane, row, (slab + first_slab) % all_slabs))
    by_block = np.stack([part.reshape(slabs, rows, blocks, LANES) for part in each], axis=3)
    return by_block.reshape(slabs, rows, -1)[..., :columns]
