"""Random numbers addressed by (seed, stream, slot, cell).

Any draw can be computed alone and in any order. So every policy, period and batch size sees the
same world, and between matchings only the links in use are drawn.
"""

import functools
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from todg_jax._types import Numbers

_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
_PARITY = np.uint32(0x1BD11BDA)
_ROUNDS = 13


class Stream(IntEnum):
    """Independent sources of randomness."""

    ARRIVALS = 0
    CAPACITY = 1
    SERVICE = 2
    SEND_LIMIT = 3
    UPTIME = 4
    MOTION = 5
    POLICY = 6
    TASK_SIZE = 7
    TASK_CYCLES = 8
    TASK_RESULT = 9


@functools.partial(jax.jit, static_argnames="rounds")  # Traced once for each shape.
def threefry(
    key: tuple[ArrayLike, ...], counter: tuple[ArrayLike, ...], rounds: int = _ROUNDS
) -> list[Array]:
    """Return four random words by Threefry-4x32 (Salmon et al., SC 2011).

    It passes BigCrush from 12 rounds on. One call serves a link's capacities to four servers.
    """
    keys = [jnp.asarray(word).astype(jnp.uint32) for word in key]
    keys.append(_PARITY ^ keys[0] ^ keys[1] ^ keys[2] ^ keys[3])
    x = [jnp.asarray(word).astype(jnp.uint32) + keys[i] for i, word in enumerate(counter)]
    x = list(jnp.broadcast_arrays(*x))
    for turn in range(rounds):
        # Words 0 and 2 each mix with one of the others, and swap partners in every round.
        partners = (3, 1) if turn % 2 else (1, 3)
        for a, b, shift in zip((0, 2), partners, _ROTATIONS[turn % 8], strict=True):
            # `lax` traces three times as fast as the operators.
            x[a] = lax.add(x[a], x[b])
            left = lax.shift_left(x[b], np.uint32(shift))
            right = lax.shift_right_logical(x[b], np.uint32(32 - shift))
            x[b] = lax.bitwise_xor(lax.bitwise_or(left, right), x[a])
        # The key is added again after every fourth round.
        if turn % 4 == 3:
            injection = turn // 4 + 1
            x = [word + keys[(injection + i) % 5] for i, word in enumerate(x)]
            x[3] = x[3] + injection
    return x


def to_unit(word: Array) -> Array:
    """Return a word's top 24 bits as a number in [0, 1), the same in float32 and float64."""
    return (word >> 8).astype(jnp.int32).astype(float) * 2.0**-24


class Noise(NamedTuple):
    """One stream's randomness in one slot."""

    seed: Array
    stream: ArrayLike
    slot: Array

    def words(self, cell: ArrayLike, draw: ArrayLike, group: ArrayLike = 0) -> list[Array]:
        """Draw four independent words for each cell."""
        return threefry((self.seed, self.stream, 0, 0), (cell, self.slot, draw, group))

    def uniform(self, shape: tuple[int, ...], draw: int = 0) -> Array:
        """Draw independent numbers in [0, 1). Each `draw` gives others."""
        cell = jnp.arange(np.prod(shape, dtype=int), dtype=jnp.uint32).reshape(shape)
        return to_unit(self.words(cell, draw)[0])

    def happens(self, shape: tuple[int, ...], draw: int, chance: Numbers) -> Array:
        """Draw independent events. A second word lets their chance be as small as 2^-48."""
        cell = jnp.arange(np.prod(shape, dtype=int), dtype=jnp.uint32).reshape(shape)
        coarse, fine = map(to_unit, self.words(cell, draw)[:2])
        return fine * 2.0**-24 < chance - coarse
