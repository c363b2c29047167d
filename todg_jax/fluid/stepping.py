"""A pure `reset` and `step`, for loops that the caller owns, as in reinforcement learning."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from todg_jax._checks import fits_in_memory, is_traced
from todg_jax._tracing import as_arrays
from todg_jax._types import Flag, IndexPerDevice, Numbers, PerDevice, Rates, Real, Whole
from todg_jax.backends.serial.backend import Serial
from todg_jax.engine.job import WINDOW, checked_window, make_job, seed_range
from todg_jax.engine.memory import run_bytes
from todg_jax.fluid import slot
from todg_jax.fluid.ledger import walk as ledger
from todg_jax.fluid.network import network_of
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation, Policy, checked_buffer
from todg_jax.fluid.scenario import Scenario
from todg_jax.matching.auction import parallel_auction
from todg_jax.matching.result import device_indices
from todg_jax.world.links import all_rates

_LEAST_WINDOW = 4
_LINK_TABLES = 3
"""A step holds the rates of two slots, and one copy while it lays the new ones out."""


class State(NamedTuple):
    """An episode between two slots. `seen` and `rates` are the agent's view."""

    seen: Observation
    rates: Rates
    """min(xi, c) on every link in this slot."""
    system: slot.State
    ledger: ledger.Ledger


class Outcome(NamedTuple):
    """What one slot brought."""

    link: Link
    """The channels and servers that were granted."""
    flows: Flows
    served: PerDevice
    """Each device's data that was served."""
    delay_sum: Real
    """The sum of amount * delay over all that data."""
    delay_max: Real
    valid: Flag
    """False past the end of a replay, after a NaN, or once data has outwaited the window."""


class Spec(NamedTuple):
    """An array's shape, type and limits."""

    shape: tuple[int, ...]
    dtype: np.dtype
    low: np.ndarray
    high: np.ndarray


class Specs(NamedTuple):
    observation: dict[str, Spec]
    """`rates`, and the arrays of `seen`."""
    action: dict[str, Spec]
    """`channel` and `server`, and the fields of a `Decision`."""


def require_room(scenario: Scenario, window: int, remedy: str, link_tables: int = 0) -> None:
    """Refuse an episode that cannot fit in memory, before anything is allocated.

    It needs what one run of `simulate` does, and `link_tables` arrays with a number for each link.
    """
    job = make_job(scenario, Policy(), seed_range(0, 1), slots=1, window=window)
    table_bytes = job.links * jax.dtypes.canonicalize_dtype(float).itemsize
    size = run_bytes(job, Serial()) + link_tables * table_bytes
    fits_in_memory(f"an episode with a window of {job.program.window:,} slots", size, remedy)


def step_specs(scenario: Scenario) -> Specs:
    """What `step` shows and takes. An amount above an action's limit does no more than that."""
    require_room(scenario, _LEAST_WINDOW, "use a smaller network", _LINK_TABLES)
    network = jax.device_get(network_of(scenario))
    devices, vms = (network.devices,), (network.servers, network.types)

    def spec(
        shape: tuple[int, ...], high: ArrayLike = np.inf, low: int = 0, kind: type = float
    ) -> Spec:
        dtype = jax.dtypes.canonicalize_dtype(kind)
        return Spec(shape, dtype, *(np.full(shape, limit, dtype) for limit in (low, high)))

    links = network.devices, network.channels, network.servers
    return Specs(
        observation={
            "slot": spec((), scenario.horizon or 2**31 - 1, kind=np.int32),
            "backlog": spec(devices),
            "server_backlog": spec(vms),
            "arrivals": spec(devices, network.arrival_max),
            "reachable": spec((network.servers, network.devices), True, kind=bool),
            "rates": spec(links, network.send_max[:, None, None]),
        },
        action={
            "channel": spec(devices, network.channels - 1, -1, np.int32),
            "server": spec(devices, network.servers - 1, -1, np.int32),
            "send": spec(devices, network.send_max),
            "local": spec(devices, network.power.local_max),
            "drop": spec(devices),
            "server_drop": spec(vms),
            "admit": spec(devices, network.arrival_max),
            "max_wait": spec(devices, low=1),
            "server_max_wait": spec(vms, low=1),
        },
    )


class _Action(Policy):
    """A policy for one slot, which does as the caller says."""

    channel: IndexPerDevice
    server: IndexPerDevice
    decision: Decision
    buffer: Numbers | None

    def channels(self, state: None, seen: Observation) -> IndexPerDevice:
        return self.channel

    def weight(self, state: None, seen: Observation, server: Whole, rate: PerDevice) -> PerDevice:
        return device_indices("servers", self.server, len(rate)) == server

    def decide(self, state: None, seen: Observation, link: Link) -> Decision:
        return self.decision


def _state(scenario: Scenario, system: slot.State, book: ledger.Ledger) -> State:
    seen = slot.observe(network_of(scenario), system)
    return State(seen, all_rates(scenario, system.draws), system, book)


def reset(scenario: Scenario, seed: int | Array = 0, window: int = WINDOW) -> State:
    """Empty queues in slot 0 of the world that `simulate` sees with this seed."""
    require_room(scenario, window, "use a smaller network, or a shorter window", _LINK_TABLES)
    return _reset(as_arrays(scenario), seed_range(seed, 1)[0], checked_window(window))


@functools.partial(jax.jit, static_argnums=2)
def _reset(scenario: Scenario, seed: Whole, window: int) -> State:
    network = network_of(scenario)
    system = slot.first_state(scenario, network, None, seed, window)
    return _state(scenario, system, ledger.open_ledger(network, window, percentiles=False))


def step(
    scenario: Scenario,
    state: State,
    channel: ArrayLike,
    server: ArrayLike,
    decision: Decision | None = None,
    buffer: Numbers | None = None,
) -> tuple[State, Outcome]:
    """Play one slot, with each device's channel and server, (N,), or -1 for none.

    The engine voids what is impossible, as it does for a policy. An outcome that is not `valid`
    raises `ValueError`, or under `jit` has NaN for `served` and the delays.
    """
    buffer = None if buffer is None else checked_buffer(buffer)
    channel, server = (
        x if isinstance(x, Array | np.ndarray) else jnp.asarray(x) for x in (channel, server)
    )
    state, outcome = _step(
        as_arrays(scenario), state, channel, server, decision or Decision(), buffer
    )
    if not is_traced(outcome.valid) and not outcome.valid:
        raise ValueError(
            "this step is past the end of the replayed values, holds a NaN, or moves data that was "
            "queued for longer than reset's window"
        )
    return state, outcome


@jax.jit
def _step(
    scenario: Scenario,
    state: State,
    channel: IndexPerDevice,
    server: IndexPerDevice,
    decision: Decision,
    buffer: Real | None,
) -> tuple[State, Outcome]:
    action, before = _Action(channel, server, decision, buffer), state.system
    setting = slot.Setting(scenario, state.seen.network, action, parallel_auction, jnp.int32(1))
    after, events = slot.play_slot(setting, before)
    book, delivered, _ = ledger.follow(state.ledger, before, events, after, None)
    valid = after.overrun > before.draws.slot
    valid &= ~jnp.isnan(after.devices.backlog.sum() + after.vms.backlog.sum())
    if scenario.horizon is not None:
        valid &= before.draws.slot < scenario.horizon
    measured = delivered.amount, delivered.delay_sum.sum(), delivered.delay_max.max()
    served, delay_sum, delay_max = (jnp.where(valid, value, jnp.nan) for value in measured)
    outcome = Outcome(events.link, events.flows, served, delay_sum, delay_max, valid)
    return _state(scenario, after, book), outcome
