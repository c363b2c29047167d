"""What holds for every policy, a user's included, in worlds with bursts and outages."""

import jax.numpy as jnp
import numpy as np
import pytest
import reference
from worlds import SLOTS, arrays, assert_same, small

import todg_jax as todg


class Cheat(todg.Policy):
    """Claims one channel for all, sends without limit, and drops and admits out of thin air."""

    def channels(self, state, seen):
        return jnp.arange(seen.network.devices) % 6 - 1

    def weight(self, state, seen, server, rate):
        return 1 + rate

    def decide(self, state, seen, link):
        return todg.Decision(send=jnp.inf, drop=-5.0, server_drop=-5.0, admit=100.0)


POLICIES = [
    todg.TODG(4.0, 3, 0.4),
    todg.SCA(3.0, 4.0),
    todg.Greedy(4.0),
    todg.Deadline(7, 2, 2.0),
    todg.Expiry(7, 2, 2.0),
    Cheat(),
]


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: type(policy).__name__)
def test_physics(policy, backend):
    for seed in range(6):
        world = arrays(seed, load=[0.2, 1, 3][seed % 3], rough=seed > 1)
        result = todg.simulate(
            todg.Scenario.from_arrays(**world), policy, slots=SLOTS, record=True, backend=backend
        )
        channel, server, sent = (
            np.asarray(getattr(result.history, k)[0]) for k in ("channel", "server", "sent")
        )
        left = result.served + result.dropped_device + result.dropped_server + result.backlog
        assert result.arrived == pytest.approx(world["arrivals"].sum(), rel=1e-5)
        assert left == pytest.approx(result.arrived.item(), rel=1e-5)
        assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in channel)
        rate = world["capacity"][np.arange(SLOTS)[:, None], np.arange(9), channel, server]
        assert (sent <= np.where((channel >= 0) & (server >= 0), rate, 0) + 1e-6).all()
        assert (result.history.served[0] <= world["service"] + 1e-6).all()
        assert (
            min(result.history.dropped.min(), result.history.server_dropped.min(), sent.min()) >= 0
        )
        fullest = max(result.history.backlog.max(), result.history.server_backlog.max())
        assert fullest <= (getattr(policy, "buffer", None) or np.inf) * (1 + 1e-6)
        assert 3 <= result.delay_mean <= result.delay_max <= result.delay_bound


@pytest.mark.parametrize("policy", POLICIES[:3], ids=lambda policy: type(policy).__name__)
def test_every_policy_sees_the_same_world(policy):
    scenario = small()
    world = scenario.to_arrays(SLOTS, seed=5)
    live = todg.simulate(scenario, policy, slots=SLOTS, seed=5, record=True).history
    np.testing.assert_allclose(live.arrivals[0], world["arrivals"], rtol=1e-6)
    rate = world["capacity"][
        np.arange(SLOTS)[:, None], np.arange(9), live.channel[0], live.server[0]
    ]
    np.testing.assert_allclose(
        live.sent[0], np.minimum(rate, live.backlog[0]) * (live.server[0] >= 0), rtol=1e-6
    )


@pytest.mark.parametrize(
    "policy",
    [todg.SCA(3.0, 2.0), todg.Greedy(2.0), todg.Greedy(2.0, True)],
    ids=["sca", "greedy", "longest"],
)
def test_baselines_follow_their_rules(x64, policy):
    world, sca = arrays(3), isinstance(policy, todg.SCA)
    kind = world["device_type"]
    result = todg.simulate(
        todg.Scenario.from_arrays(**world), policy, slots=SLOTS, record=True, percentiles=True
    )
    fifo, used = reference.Fifo(kind, 2, 3, buffer=2.0), set()
    for t, (channel, server) in enumerate(
        zip(*map(np.asarray, (result.history.channel[0], result.history.server[0])), strict=True)
    ):
        backlog = np.array([reference.size(queue) for queue in fifo.devices])
        loads = np.reshape([reference.size(queue) for queue in fifo.vms.values()], (2, 3))[:, kind]
        priority = backlog - loads.min(0) if sca else backlog if policy.longest else -backlog
        chosen = channel >= 0
        assert priority[chosen].min(initial=9) >= priority[~chosen].max() - 1e-5
        assert (
            min(4, (priority > 1e-9).sum()) <= chosen.sum() <= (priority > -1e-9).sum()
            if sca
            else chosen.sum() == 4
        )
        assert (loads[server, np.arange(9)] <= loads.min(0) + 1e-9)[chosen].all()
        used.add(channel[priority.argmax()])
        admit = (
            np.clip(3 / np.maximum(backlog, 1e-12) - 1, 0, world["arrivals"][t]) if sca else None
        )
        offer = world["capacity"][t, np.arange(9), channel, server]
        fifo.step(
            world["arrivals"][t],
            server,
            offer,
            np.zeros(9),
            world["service"][t],
            np.zeros((2, 3)),
            admit,
        )
    assert used >= {0, 1, 2, 3}
    assert result.dropped_server > 0
    assert_same(result, fifo.measures())


class Poisoned(todg.Policy):
    poison: jnp.ndarray

    def weight(self, state, seen, server, rate):
        return rate + jnp.where(server == 0, jnp.log(self.poison[0]), 0)

    def decide(self, state, seen, link):
        return todg.Decision(*(50 + jnp.log(self.poison[1:])))


def test_a_nan_from_a_policy_is_reported(backend):
    todg.simulate(small(), Poisoned(np.ones(7)), slots=20, backend=backend)
    for poison in 1 - 2 * np.eye(7):
        with pytest.raises(ValueError, match="NaN"):
            todg.simulate(small(), Poisoned(poison), slots=20, backend=backend)


def test_a_policy_may_use_any_jax_operation():
    class Sorted(todg.Policy):
        def weight(self, state, seen, server, rate):
            return jnp.zeros_like(rate).at[jnp.argsort(-seen.backlog)[:4]].set(1.0) * rate

    with pytest.warns(UserWarning, match="`scatter` at .*test_contract.py"):
        result = todg.simulate(small(), Sorted(), slots=40, record=True)
    assert (result.history.channel[0, 1:] >= 0).sum(1).tolist() == [4] * 39


def test_greedy_ignores_a_buffer_that_never_fills():
    roomy, vast = (
        todg.simulate(small(), todg.Greedy(b), slots=SLOTS, seed=5, record=True)
        for b in (1e3, 1e12)
    )
    np.testing.assert_array_equal(roomy.history.channel, vast.history.channel)
