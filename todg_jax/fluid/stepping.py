"""A pure `reset` and `step`, for loops that the caller owns, as in reinforcement learning."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from todg_jax._checks import is_traced
from todg_jax._text import brief, call_text, described, fields_text
from todg_jax._tracing import as_arrays
from todg_jax._types import Flag, IndexPerDevice, Numbers, PerDevice, Rates, Real, Whole
from todg_jax.core.examined import first_nan
from todg_jax.core.model import model_of
from todg_jax.engine.job import SHORTEST_WINDOW, WINDOW, checked_window, seed_range
from todg_jax.envs import driver
from todg_jax.fluid.network import network_of
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation, Policy, checked_buffer
from todg_jax.fluid.run import Watched
from todg_jax.fluid.scenario import Scenario
from todg_jax.fluid.slot import observe
from todg_jax.matching.result import device_indices
from todg_jax.world.links import all_rates
from todg_jax.world.seats import Server, number_of

_MOST_SLOTS = 2**31 - 1
"""The caller ends the loop, so the run is as long as its counter of slots allows."""
_LINK_TABLES = 3
"""A step holds the rates of two slots, and one copy while it lays the new ones out."""


class Situation(NamedTuple):
    """An episode between two slots. `seen` and `rates` are the agent's view."""

    seen: Observation
    rates: Rates
    """min(xi, c) on every link in this slot."""
    run_state: Watched

    def __repr__(self) -> str:
        return call_text("Situation", {"seen": self.seen, "rates": self.rates}, brief)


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

    def __repr__(self) -> str:
        return fields_text(self)


class Spec(NamedTuple):
    """An array's shape, type and limits."""

    shape: tuple[int, ...]
    dtype: np.dtype
    low: np.ndarray
    high: np.ndarray

    def __repr__(self) -> str:
        return f"Spec({self.dtype} {self.shape}, from {self.low.min():g} to {self.high.max():g})"


class Specs(NamedTuple):
    """The arrays that `step` shows and takes, by name."""

    observation: dict[str, Spec]
    """`rates`, and the arrays of `seen`."""
    action: dict[str, Spec]
    """`channel` and `server`, and the fields of a `Decision`."""


def _require_fluid(scenario: object) -> None:
    if not isinstance(scenario, Scenario):
        raise ValueError(
            "reset, step and step_specs play the fluid model, and the scenario is one of "
            f"{model_of(scenario).name}; use todg_jax.envs.gymnasium_env or parallel_env"
        )


def step_specs(scenario: Scenario) -> Specs:
    """Give the `shape`, `dtype`, `low` and `high` of each array that `step` shows and takes.

    They are in two mappings, `observation` and `action`. An amount above an action's limit does no
    more than the limit does.

    >>> import todg_jax as todg
    >>> specs = todg.step_specs(todg.scenario("paper", devices=9, channels=4, servers=2))
    >>> specs.observation["rates"].shape, int(specs.action["channel"].high[0])
    ((9, 4, 2), 3)
    """
    _require_fluid(scenario)
    driver.require_room(scenario, SHORTEST_WINDOW, "use a smaller network", _LINK_TABLES)
    network = jax.device_get(network_of(scenario))

    def spec(
        shape: tuple[int, ...], high: ArrayLike = np.inf, low: int = 0, kind: type = float
    ) -> Spec:
        dtype = jax.dtypes.canonicalize_dtype(kind)
        return Spec(shape, dtype, np.full(shape, low, dtype), np.full(shape, high, dtype))

    devices = (network.devices,)
    vms = (network.servers, network.types)
    links = network.devices, network.channels, network.servers
    return Specs(
        observation={
            "slot": spec((), scenario.horizon or _MOST_SLOTS, kind=np.int32),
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

    def weight(self, state: None, seen: Observation, server: Server, rate: PerDevice) -> PerDevice:
        return device_indices("servers", self.server, len(rate)) == number_of(server)

    def decide(self, state: None, seen: Observation, link: Link) -> Decision:
        return self.decision


def reset(scenario: Scenario, seed: int | Array = 0, window: int = WINDOW) -> Situation:
    """Return slot 0, with empty queues, for `step` to play on from.

    The agent's view is the result's `seen`, an `Observation`, and its `rates`, the Mbit that each
    link can carry in this slot, (N, L, M). It works under `jit` and `vmap`.

    Args:
        scenario: A scenario of the fluid model.
        seed: It gives the world that `simulate` sees with this seed.
        window: The longest wait, in slots, that can be measured. A shorter one is faster.

    >>> import todg_jax as todg
    >>> state = todg.reset(todg.scenario("paper", devices=9, channels=4, servers=2))
    >>> state.rates.shape, float(state.seen.backlog.sum())
    ((9, 4, 2), 0.0)
    """
    _require_fluid(scenario)
    window = checked_window(window)
    remedy = "use a smaller network, or a shorter window"
    driver.require_room(scenario, window, remedy, _LINK_TABLES)
    return _reset(as_arrays(scenario), seed_range(seed, 1)[0], window)


@functools.partial(jax.jit, static_argnums=2)
def _reset(scenario: Scenario, seed: Whole, window: int) -> Situation:
    run = driver.run_with(Policy(), scenario, network_of(scenario), window, _MOST_SLOTS)
    return _situation(scenario, driver.first_state(run, seed))


def _situation(scenario: Scenario, run_state: Watched) -> Situation:
    seen = observe(scenario, network_of(scenario), run_state.system)
    return Situation(seen, all_rates(scenario, run_state.system.draws), run_state)


def step(
    scenario: Scenario,
    state: Situation,
    channel: ArrayLike,
    server: ArrayLike,
    decision: Decision | None = None,
    buffer: Numbers | None = None,
) -> tuple[Situation, Outcome]:
    """Play one slot, and return the next state and the slot's outcome.

    It is pure, so it works under `jit`, `vmap` and `lax.scan`. The engine voids what is impossible,
    as it does for a policy. An outcome that is not `valid` raises `ValueError`, or under `jit` has
    NaN for `served` and the delays.

    Args:
        scenario: The one that `reset` was given.
        state: What `reset` or the last `step` returned.
        channel, server: Each device's channel and server, (N,), or -1 for none.
        decision: What to send, compute and drop. By default all is sent, and nothing dropped.
        buffer: The Mbit that each queue can hold. By default there is no limit.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> channel = [0, 0, 1, -1, -1, -1, -1, -1, -1]
    >>> state, outcome = todg.step(scenario, todg.reset(scenario), channel, [1] * 9)
    >>> outcome.link.channel[:3].tolist()  # The lower index keeps a channel that two claim.
    [0, -1, 1]
    """
    _require_fluid(scenario)
    if buffer is not None:
        buffer = checked_buffer(buffer)
    if not isinstance(state, Situation):
        raise ValueError(
            "state must be what reset returned, or the first of the two things that step returned, "
            f"got {type(state).__name__}"
        )
    sizes = scenario.devices, scenario.channels, scenario.servers
    if state.rates.shape != sizes:
        raise ValueError(
            f"state is from a scenario with {state.rates.shape} devices, channels and servers, and "
            f"this one has {sizes}; pass the scenario that reset was given"
        )
    if decision is None:
        decision = Decision()
    if not isinstance(decision, Decision):
        raise ValueError(f"decision must be a todg_jax.Decision, got {described(decision)}")
    following, outcome = _step(
        as_arrays(scenario), state, _as_array(channel), _as_array(server), decision, buffer
    )
    if not is_traced(outcome.valid) and not outcome.valid:
        raise ValueError(_why_invalid(scenario, state, decision, following))
    return following, outcome


def _why_invalid(
    scenario: Scenario, before: Situation, decision: Decision, after: Situation
) -> str:
    now = int(before.seen.slot)
    if scenario.horizon is not None and now >= scenario.horizon:
        return f"slot {now} is past the end of the replayed values; call reset, or supply more"
    field = first_nan("decision", decision)
    if field:
        return f"{field} is NaN in slot {now}; give a number there"
    if first_nan("", (after.seen.backlog, after.seen.server_backlog)):
        return (
            f"a queue is NaN in slot {now}; an earlier decision held a NaN, or a process of your "
            "own left the range from 0 to its maximum"
        )
    return (
        f"slot {now} moves data that was queued for longer than reset's window; pass a larger "
        "window to reset"
    )


def _as_array(indices: ArrayLike) -> Array | np.ndarray:
    """Convert a list. `jit` takes a NumPy array in less time than `jnp.asarray` does."""
    if isinstance(indices, Array | np.ndarray):
        return indices
    return jnp.asarray(indices)


@jax.jit
def _step(
    scenario: Scenario,
    state: Situation,
    channel: IndexPerDevice,
    server: IndexPerDevice,
    decision: Decision,
    buffer: Real | None,
) -> tuple[Situation, Outcome]:
    action = _Action(channel, server, decision, buffer)
    before = state.run_state.system
    now = before.draws.slot
    window = before.devices.marks.window
    run = driver.run_with(action, scenario, state.seen.network, window, _MOST_SLOTS)
    run_state, slot = run.step(state.run_state, now)

    after = run_state.system
    valid = after.overrun > now
    valid &= ~jnp.isnan(after.devices.backlog.sum() + after.vms.backlog.sum())
    if scenario.horizon is not None:
        valid &= now < scenario.horizon
    outcome = Outcome(
        link=slot.link,
        flows=slot.flows,
        served=jnp.where(valid, slot.delivered.amount, jnp.nan),
        delay_sum=jnp.where(valid, slot.delivered.delay_sum.sum(), jnp.nan),
        delay_max=jnp.where(valid, slot.delivered.delay_max.max(), jnp.nan),
        valid=valid,
    )
    return _situation(scenario, run_state), outcome
