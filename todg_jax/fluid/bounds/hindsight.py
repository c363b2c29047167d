"""An upper bound on the utility of any policy that keeps a deadline, even one that sees the future.

With hindsight, serving a stretch of slots in time is a linear program: data flows from its arrival
over a link to a VM's slot. Its dual has a price for each slot's arrivals and each slot's service,
beside those of `optimum.py`, and any such prices give a bound. At given prices the slots come
apart into matchings. So Adam can lower the bound where a solver could not hold the program.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from todg_jax._arrays import larger
from todg_jax._checks import fits_in_memory
from todg_jax._tracing import as_arrays
from todg_jax._types import PerDevice, Tree
from todg_jax.analysis.statistics import standard_error
from todg_jax.backends.options import jitted
from todg_jax.backends.serial.backend import COMPILER_OPTIONS
from todg_jax.core.backend import Backend
from todg_jax.engine.choice import for_default_device
from todg_jax.fluid.bounds import descent, sampling
from todg_jax.fluid.bounds.coverage import Sample, covering_sample
from todg_jax.fluid.network import Network, network_of
from todg_jax.fluid.scenario import Scenario
from todg_jax.matching.auction import TOLERANCE
from todg_jax.matching.stations import StationWeights
from todg_jax.world.draws import Draws, first_draws, next_draws
from todg_jax.world.links import all_rates
from todg_jax.world.power import charge

_STEPS = 100
"""The steps in which Adam looks for the prices."""
_AGES = 6
"""Up to so many waits at a device are told apart. More are grouped, which loosens the bound."""
_BLOCKS = 12
"""The sampled slots are cut into so many blocks, whose means give a standard error."""
_STANDARD_ERRORS = 3
_LONGEST_DEADLINE = 1024
"""A longer one would take minutes, and hardly binds in a world that a sample can stand for."""
_BYTES_PER_NUMBER = 24.0
"""Those of a rate or a price in one slot, with its copies."""
_HUGE = 1e30
"""This stands for an infinite price, which would make a gradient NaN."""


class Stretch(NamedTuple):
    """Consecutive slots, of which the first follows the last."""

    arrivals: Float[Array, "T N"]
    rates: Float[Array, "T M L N"]
    service: Float[Array, "T M K"]


class _Prices(NamedTuple):
    worth: PerDevice
    """What an Mbit that is served is worth to each device."""
    data: Float[Array, "T N"]
    """The price of what arrives in each slot."""
    vm: Float[Array, "T M K"]
    budget: PerDevice
    """The price of a device's whole power budget."""


def _least(values: Array, first: int, count: int) -> Array:
    """Return for each slot the least value in `count` slots, from `first` slots after it."""
    values = jnp.roll(values, -first, 0)
    covered = 1
    # Each pass doubles the slots that an entry covers.
    while covered < count:
        shift = min(covered, count - covered)
        values = jnp.minimum(values, jnp.roll(values, -shift, 0))
        covered += shift
    return values


def _margins(network: Network, prices: _Prices, deadline: int) -> Float[Array, "T M N"]:
    """Return what an Mbit sent in each slot to each server gains, on its cheapest way in time."""
    costs = []
    # Data that has waited longer at its device has fewer slots left in which a VM may serve it.
    for waits in np.array_split(np.arange(1, deadline - 1), min(deadline - 2, _AGES)):
        at_vm = network.per_device(_least(prices.vm, 1, int(deadline - 1 - waits[0])))
        at_device = _least(prices.data, -int(waits[-1]), len(waits))
        costs.append(at_vm + at_device[:, None])
    return prices.worth - functools.reduce(jnp.minimum, costs)


def _granted(
    network: Network, backend: Backend, margins: Array, rates: Array, cost: PerDevice
) -> Float[Array, "T M N"]:
    """Return each device's rate in each slot's best matching, at the server that it picks."""

    def in_slot(slot: tuple[Array, Array]) -> Array:
        margin, rates = slot
        weights = functools.reduce(larger, margin[:, None] * rates) - cost
        channel = backend.auction(larger(weights, 0)).channel
        on_channel = rates[:, jnp.maximum(channel, 0), jnp.arange(len(channel))]
        picked = jnp.arange(len(margin))[:, None] == (margin * on_channel).argmax(0)
        return jnp.where(picked & (channel >= 0), on_channel, 0)

    def at_stations(slot: tuple[Array, Array]) -> Array:
        margin, rates = slot
        weights = larger(margin[:, None] * rates - cost, 0)
        held = backend.station_auction(StationWeights.of(weights, None, len(rates))).channel
        station, channel = jnp.divmod(held, network.channels)
        on_channel = rates[:, channel, jnp.arange(len(held))]
        return jnp.where(jnp.arange(len(margin))[:, None] == station, on_channel, 0)

    return backend.map(at_stations if network.stations else in_slot, (margins, rates))  # type: ignore[arg-type]


def _dual(
    network: Network, backend: Backend, world: Stretch, deadline: int, prices: _Prices
) -> Float[Array, "T"]:
    """Return each slot's term of the bound."""
    power = network.power
    # A maximum has the slope of its term at the maximiser, so that is held fixed in the gradient.
    fixed = lax.stop_gradient
    per_watt = prices.budget / jnp.maximum(power.budget, 1e-30)
    watt_price = jnp.where(power.budget > 0, per_watt, _HUGE)
    margins = _margins(network, prices, deadline)
    cost = charge(watt_price, power.transmit)
    rates = _granted(network, backend, fixed(margins), world.rates, fixed(cost))
    # The auction may fall short of the best matching by its tolerance.
    terms = (margins * rates - cost * (rates > 0)).sum(1) * (1 + TOLERANCE)
    if network.computes:
        gain = prices.worth - _least(prices.data, 1 - deadline, deadline - 1)
        local = fixed(power.best_local(gain, watt_price))
        terms += gain * local - charge(watt_price, power.of_computing(local))
    wanted = fixed(network.utility.demand(1.0, prices.worth, network.arrival_max))
    terms += network.utility(wanted) - prices.worth * wanted + prices.budget
    return (terms + prices.data * world.arrivals).sum(1) + (prices.vm * world.service).sum((1, 2))


def _with_useful_rates(world: Stretch, deadline: int) -> Stretch:
    """Lower each rate to what has arrived within the deadline, since no device can send more."""

    def add(age: Array, recent: Array) -> Array:
        return recent + jnp.roll(world.arrivals, age, 0)

    recent = lax.fori_loop(1, deadline - 1, add, 0 * world.arrivals)
    return world._replace(rates=jnp.minimum(world.rates, recent[:, None, None]))


def _descended(
    backend: Backend, deadline: int, network: Network, world: Stretch
) -> tuple[Float[Array, "T"], _Prices]:
    """Return the terms at good prices, and those prices."""
    # With energy a lower rate would also make each Mbit dearer to send, and so break the bound.
    if not network.uses_energy:
        world = _with_useful_rates(world, deadline)
    # Prices are in units of the utility's slope at half load, so that any scale is alike.
    most = jnp.minimum(world.arrivals.mean(0), network.power.affordable(network.send_max))
    slope = network.utility.slope(most / 2)
    scale = slope.mean()
    of_budget = slope * most / 4 * jnp.isfinite(network.power.budget)
    units = _Prices(worth=slope / 4, data=slope, vm=scale, budget=of_budget)
    ones = jax.tree.map(jnp.ones_like, world)
    start = _Prices(slope, ones.arrivals * slope / 8, ones.service * scale / 4, of_budget)
    optimiser = descent.adam(0.15, _STEPS, momentum=0.7)
    dual = functools.partial(_dual, network, backend, world, deadline)

    def descend(carry: tuple[_Prices, Tree, Array], _: None) -> tuple[tuple, None]:
        prices, memory, _terms = carry
        terms, pull_back = jax.vjp(dual, prices)
        (gradient,) = pull_back(jnp.ones_like(terms))
        steps, memory = optimiser.update(gradient, memory)
        return (descent.moved(prices, steps, units), memory, terms), None

    # The prices rest in the extra step, so the last terms are those of the last prices.
    carry = start, optimiser.init(start), jnp.zeros(len(world.arrivals))
    (prices, _, terms), _ = lax.scan(descend, carry, length=_STEPS + 1)
    return terms, prices


def dual_terms(scenario: Scenario, world: Stretch, deadline: int) -> tuple[Array, _Prices]:
    """Return terms whose mean is at least the best utility on a stretch, and their prices."""
    descended = jitted(_descended, 2, COMPILER_OPTIONS)
    return descended(for_default_device(), deadline, network_of(scenario), world)


@functools.partial(jax.jit, static_argnums=2)
def _sampled(scenario: Scenario, seeds: Array, length: int) -> Stretch:
    """Draw stretches of several runs, laid end to end."""

    def read(draws: Draws, _: None) -> tuple[Draws, Stretch]:
        slot = Stretch(draws.arrivals, all_rates(scenario, draws).T, draws.service)
        return next_draws(scenario, draws), slot

    def stretch(seed: Array) -> Stretch:
        return lax.scan(read, first_draws(scenario, seed), length=length)[1]

    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), lax.map(stretch, seeds))


def _require_memory(scenario: Scenario, sample: Sample, deadline: int) -> None:
    queues = scenario.devices + scenario.servers * scenario.types
    # The gradient keeps a table of prices for each age, and for each doubling in `_least`.
    tables = _AGES * deadline.bit_length()
    links = scenario.devices * scenario.channels * scenario.servers
    numbers = sample.stretches * sample.length * (links + tables * queues)
    fits_in_memory(
        f"the bound for a deadline of {deadline:,} slots",
        _BYTES_PER_NUMBER * numbers,
        "use a smaller network, or a shorter deadline or none",
    )


def _luck(scenario: Scenario, world: Stretch, prices: _Prices) -> np.ndarray:
    """Return what each slot gains from arrivals and service above their means, at mean prices."""
    arrivals, service = sampling.mean_rates(sampling.over(scenario, scenario.horizon))
    of_arrivals = np.asarray(world.arrivals - arrivals) @ prices.data.mean(0)
    of_service = np.tensordot(np.asarray(world.service - service), prices.vm.mean(0))
    return of_arrivals + of_service


def _margin(terms: Float[np.ndarray, "stretches slots"]) -> float:
    """Return what is added to the mean of these terms for the error of sampling.

    Blocks are many, but may be correlated. Stretches are few, but independent.
    """
    blocks = np.array_split(terms.ravel(), _BLOCKS)
    by_block = standard_error([block.mean() for block in blocks])
    by_stretch = standard_error(terms.mean(1))
    return _STANDARD_ERRORS * float(max(by_block, by_stretch))


def deadline_bound(scenario: Scenario, deadline: int) -> float:
    """Bound the utility within a deadline, by the mean term of a sample and a margin.

    The bound is infinite if no sample can stand for the whole scenario.
    """
    scenario = sampling.without_scheduled_outages(scenario)
    sample = covering_sample(scenario, deadline)
    if sample is None:
        return np.inf
    _require_memory(scenario, sample, deadline)
    if deadline > _LONGEST_DEADLINE and not sample.exact:
        return np.inf
    scenario = as_arrays(scenario)
    world = _sampled(scenario, np.arange(sample.stretches, dtype=np.int32), sample.length)
    terms, prices = jax.device_get(dual_terms(scenario, world, deadline))
    terms = np.asarray(terms, np.float64)
    if sample.exact:
        return float(terms.mean())
    # The luck has the mean 0, so taking it out only lowers the noise.
    terms = terms - _luck(scenario, world, prices)
    stretches = terms.reshape(sample.stretches, sample.length)
    inside = stretches[:, sample.seam : sample.length - sample.seam]
    return float(inside.mean()) + _margin(inside)
