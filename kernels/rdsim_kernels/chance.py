"""Random numbers as a function of seed, step, stream and cell, written once for all back ends.

The generator is Threefry-4x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, 2011). Its four words
serve four cells, ``LANES`` columns apart. They become normal numbers by Box and Muller's method,
in float32 and with no fused or library operation, so that every device gets the same bits.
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
BLOCK = LANES * WORDS  # columns
SLOTS = 7  # the scalars that ``drawing_scalars`` fills
MOST_STREAMS = 2**16

_PIECE = 24  # bits, which a scalar holds exactly in either precision
_ROUNDS = 13
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = 0x1BD11BDA
_MANTISSA = 23  # bits
_ROOT_OF_HALF = int(np.float32(math.sqrt(0.5)).view(np.uint32))


def draw(law: Law, stream: int, slot: int) -> Term:
    """A standard normal number, or a uniform one in (0, 1], that is new in each cell and step.

    Different streams are independent. ``drawing_scalars`` go in the slots from ``slot`` on.
    """
    assert 0 <= stream < MOST_STREAMS
    return Term(("random", law, stream, slot))


def drawing_scalars(seed: int, steps: ArrayLike, first_slab: int, slabs: int) -> NDArray[Any]:
    """A row for each step, on a device whose first slab is that one of a whole grid's ``slabs``."""
    numbers, low = np.asarray(steps, np.int64), 2**_PIECE - 1
    rows = np.empty((*numbers.shape, SLOTS))
    rows[...] = [seed & low, seed >> _PIECE & low, seed >> 2 * _PIECE, 0, 0, first_slab, slabs]
    rows[..., 3], rows[..., 4] = numbers & low, numbers >> _PIECE
    return rows


def four_draws(
    do: Arithmetic, law: Law, stream: int, scalars: Sequence[Any], place: Sequence[Any]
) -> list[Any]:
    """Given as words the first five ``drawing_scalars``, and a (lane, row, slab) of the whole grid.

    The lane of column c is LANES (c // BLOCK) + c % LANES, and it gets draw c % BLOCK // LANES.
    """
    key = [*scalars[:2], do("xor", scalars[2], do("word", stream << 16)), scalars[3]]
    words = threefry(do, [*place, scalars[4]], key)
    if law == "uniform":
        return [do("mul", _magnitude(do, word), do("real", 2.0**-31)) for word in words]
    return [*_normal_pair(do, *words[:2]), *_normal_pair(do, *words[2:])]


def threefry(do: Arithmetic, counter: Sequence[Any], key: Sequence[Any]) -> list[Any]:
    schedule = [*key, do("word", _PARITY)]
    for word in key:
        schedule[-1] = do("xor", schedule[-1], word)
    x = [do("plus", c, k) for c, k in zip(counter, key, strict=True)]
    for turn in range(_ROUNDS):
        pairs = ((0, 3), (2, 1)) if turn % 2 else ((0, 1), (2, 3))
        for (a, b), distance in zip(pairs, _ROTATIONS[turn % len(_ROTATIONS)], strict=True):
            x[a] = do("plus", x[a], x[b])
            left, right = (do("word", n) for n in (distance, 32 - distance))
            x[b] = do("xor", do("or", do("left", x[b], left), do("right", x[b], right)), x[a])
        if turn % 4 == 3:
            count = turn // 4 + 1
            keys = [schedule[(count + i) % len(schedule)] for i in range(WORDS)]
            keys[-1] = do("plus", keys[-1], do("word", count))
            x = [do("plus", word, k) for word, k in zip(x, keys, strict=True)]
    return x


def _magnitude(do: Arithmetic, word: Any) -> Any:
    """Its upper 31 bits and a half."""
    return do("add", do("convert", do("right", word, do("word", 1))), do("real", 0.5))


def _normal_pair(do: Arithmetic, first: Any, second: Any) -> list[Any]:
    """The angle covers half a turn, and the first word's spare bit gives the radius a sign."""

    def series(x: Any, coefficients: Sequence[float]) -> Any:
        square, value = do("mul", x, x), do("real", coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            value = do("add", do("mul", value, square), do("real", coefficient))
        return do("mul", value, x)

    # The magnitude is 2^n m with m within a factor √2 of one, and ln m = 2 atanh((m - 1)/(m + 1)).
    bits, one = do("bits", _magnitude(do, first)), do("real", 1.0)
    shift, bias = do("word", _MANTISSA), 1 << _MANTISSA  # so that n = -1 is no negative word
    above = do("right", do("minus", bits, do("word", _ROOT_OF_HALF - bias)), shift)
    m = do("from_bits", do("minus", do("plus", bits, do("word", bias)), do("left", above, shift)))
    halvings = do("convert", do("minus", do("word", 32), above))
    ratio = do("div", do("sub", one, m), do("add", m, one))
    whole = do("mul", halvings, do("real", 2 * math.log(2)))
    radius = do("sqrt", do("add", whole, series(ratio, [4 / (2 * k + 1) for k in range(4)])))
    radius = do("from_bits", do("xor", do("bits", radius), do("left", first, do("word", 31))))

    half_angle = do("mul", do("convert", second), do("real", math.pi / 4 * 2.0**-31))
    taylor = [math.sqrt(2) * (-1) ** k / math.factorial(2 * k + 1) for k in range(4)]
    sine = series(half_angle, taylor)  # times √2
    square = do("mul", sine, sine)
    across = do("mul", sine, do("sqrt", do("sub", do("real", 2.0), square)))
    return [do("mul", radius, part) for part in (do("sub", one, square), across)]


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "word": np.uint32,
    "real": np.float32,
    "plus": np.add,
    "minus": np.subtract,
    "xor": np.bitwise_xor,
    "or": np.bitwise_or,
    "left": np.left_shift,
    "right": np.right_shift,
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
    """The arithmetic of arrays."""
    return _IN_NUMPY[operation](*operands)


def drawn(law: Law, stream: int, scalars: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """What ``draw`` gives in cells indexed [slab, row, column], for one row of scalars."""
    *words, first_slab, all_slabs = np.asarray(scalars).astype(np.uint32)
    slabs, rows, columns = shape
    blocks = -(-columns // BLOCK)
    slab, row, lane = np.indices((slabs, rows, blocks * LANES), np.uint32)
    four = four_draws(in_numpy, law, stream, words, (lane, row, (slab + first_slab) % all_slabs))
    by_block = np.stack([part.reshape(slabs, rows, blocks, LANES) for part in four], axis=3)
    return by_block.reshape(slabs, rows, -1)[..., :columns]
