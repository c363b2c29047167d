"""Link capacity from fading, path loss and Shannon's formula."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from todg_jax._types import Numbers, Range
from todg_jax.world.cells import Cells, Grid
from todg_jax.world.noise import to_unit
from todg_jax.world.processes import Process

_FIRST_DRAW = 3
"""The draws before this one belong to the processes that may wrap a fading one."""
# Giles's polynomials for erfinv(x) / x, for -log(1 - x^2) below 5 and above it.
# fmt: off
_CENTRE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
           -0.00125372503, -0.00417768164, 0.246640727, 1.50140941)
_TAILS = (-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
          -0.0076224613, 0.00943887047, 1.00167406, 2.83297682)
# fmt: on


def _units(grid: Grid) -> Array:
    """Draw two random numbers for each link, in one row so that they fill whole vectors."""
    links = math.prod(grid.shape)
    index = jnp.arange(2 * links, dtype=jnp.uint32)
    second = (index >= links).astype(jnp.uint32)
    return to_unit(grid.noise.words(index - second * links, _FIRST_DRAW + second)[0])


def _normals(grid: Grid) -> Array:
    """Draw the real part of every link's scattered gain, and then the imaginary part.

    Each is normal with variance 1/2. In float32 this is Giles's erfinv (GPU Computing Gems, 2011),
    as in XLA, but from `log`, which is several times as fast as `log1p`. Each stage is a long chain
    of dependent instructions, so it is stored: a CPU overlaps the turns of a short loop only.
    """
    # Units are multiples of 2^-24. Half a step keeps x inside (-1, 1), where erfinv is finite.
    x = grid.loops.stored(lambda: 2 * _units(grid) - (1 - 2.0**-24))
    if x.dtype != jnp.float32:
        return lax.erf_inv(x)
    w = grid.loops.stored(lambda: -jnp.log((1 - x) * (1 + x)))
    return x * jnp.where(w < 5, _horner(_CENTRE, w - 2.5), _horner(_TAILS, jnp.sqrt(w) - 3))


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients, jnp.zeros_like(x))


class Fading(Process):
    """A capacity of min(cap, bandwidth * log2(1 + snr * path gain * |h|^2)), with E|h|^2 = 1.

    h is Rician with factor `k`, and Rayleigh when that is 0. Its scattered part is a complex
    Gauss-Markov chain, with `correlation` between one slot and the next.
    """

    bandwidth: Numbers
    snr: Numbers
    k: Numbers
    correlation: Numbers
    cap: Numbers
    exponent: Numbers
    """With positions, the path gain is (distance / reference)^-exponent, from 1 m outwards."""
    reference: Numbers

    def maximum(self) -> Numbers:
        return self.cap

    def parameter_ranges(self) -> dict[str, Range]:
        return {"correlation": Range(unit=1.0, high=1.0), "k": Range(1.0), "exponent": Range(1.0)}

    def init(self, grid: Grid) -> Array:
        return _normals(grid)

    def advance(self, state: Array, grid: Grid) -> Array:
        correlation = self.correlation
        if grid.renewed is not False:
            correlation = jnp.where(grid.renewed, 0, correlation)
        shares = correlation, jnp.sqrt(1 - correlation**2)
        kept, renewed = (jnp.broadcast_to(share, (2, *grid.shape)).ravel() for share in shares)
        return kept * state + renewed * _normals(grid)

    def sample(self, state: Array, cells: Cells) -> Array:
        real, imaginary = map(cells.pick, state.reshape(2, *cells.shape))
        k = cells.pick(self.k)
        snr = cells.pick(self.snr)
        power = ((jnp.sqrt(k) + real) ** 2 + imaginary**2) / (1 + k)
        if cells.distance is not None:
            path_gain = (jnp.maximum(cells.distance, 1) / self.reference) ** -self.exponent
            snr = snr * cells.pick(path_gain)
        rate = cells.pick(self.bandwidth) * jnp.log2(1 + snr * power)
        return jnp.minimum(rate, cells.pick(self.cap))
