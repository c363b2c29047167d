"""What a user is told of a mistake in a policy, and how a policy is played with plain values."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import small

import todg_jax as todg
from todg_jax.engine.job import make_job, seed_range


class Fluid(todg.Policy):
    def weight(self, state, seen, server, rate):
        return seen.backlog * rate


class Tasks(todg.tasks.Policy):
    def place(self, state, seen):
        return jnp.arange(9) % 3


def scenario_for(base):
    if issubclass(base, todg.Policy):
        return small()
    return todg.scenario("tang", devices=9, servers=2, channels=4)


def mine(base, **members):
    return type("Mine", (base,), {"__module__": __name__, **members})()


def traced(policy):
    """Trace a run without compiling it."""
    scenario = scenario_for(type(policy))
    jax.eval_shape(lambda: todg.simulate(scenario, policy, slots=9, backend="serial"))


def giving(answer):
    return lambda self, *given: answer


def keeping(first, following):
    return {"init": giving(first), "update": giving(following)}


ZEROS = np.zeros(9, np.float32)
WRONG_ANSWERS = [
    (Fluid, {"weight": giving(None)}, "Mine.weight returned nothing"),
    (Fluid, {"weight": giving(np.ones((2, 9)))}, r"Mine.weight must .* \(9,\).* \(2, 9\)"),
    (Fluid, {"weight": lambda state, seen, server, rate: rate}, r"def weight\(self, state, seen"),
    (Fluid, {"channels": giving(ZEROS)}, "Mine.channels must return integers .* float32"),
    (Fluid, {"channels": 3}, "Mine.channels is a field"),
    (Fluid, {"decide": giving({"drop": 1})}, "Mine.decide must return a todg_jax.Decision"),
    (Fluid, {"decide": giving(todg.Decision(server_drop=ZEROS))}, r"Mine.decide.*drop .*\(2, 3\)"),
    (Fluid, {"init": giving({"mode": "fast"})}, r"Mine.init gave 'fast' for state\['mode'\]"),
    (Fluid, keeping(ZEROS, None), "Mine.update returned nothing"),
    (Fluid, keeping(None, ZEROS), "Mine.update returned a state.* define `init"),
    (Fluid, keeping({"a": 0.0}, {"b": 0.0}), r"Mine.update must .*\{'a'.*\{'b'"),
    (Fluid, keeping({"a": 0.0}, {"a": ZEROS}), r"changed state\['a'\] from .* \(\) to .* \(9,\)"),
    (Tasks, keeping(ZEROS.astype(int), ZEROS), "Mine.update changed state from int32 .* float32"),
    (Tasks, {"place": giving(None)}, "Mine.place returned nothing"),
    (Tasks, {"place": giving(0)}, r"Mine.place must return integers of shape \(9,\)"),
    (Tasks, {"place": lambda self, seen: 0}, r"def place\(self, state, seen\)"),
    (Tasks, {"weight": giving("high")}, "Mine.weight must return an array"),
]


@pytest.mark.parametrize(("base", "members", "message"), WRONG_ANSWERS)
def test_a_wrong_answer_names_its_method(base, members, message):
    with pytest.raises(ValueError, match=message):
        traced(mine(base, **members))


def test_an_error_in_a_method_shows_what_it_was_given():
    with pytest.raises(AttributeError, match=r"seen: Observation with .*server_backlog \(2, 3\)"):
        traced(mine(Fluid, weight=lambda self, state, seen, server, rate: seen.queue))
    with pytest.raises(dataclasses.FrozenInstanceError, match="belongs in the state"):
        mine(Fluid).count = 1
    with pytest.raises(TypeError, match="patience is no field, since it has no annotation"):
        type(mine(Fluid, patience=2.0))(patience=3.0)


def warnings_of(policy):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make_job(scenario_for(type(policy)), policy, seed_range(0, 1), slots=9)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("base", "name", "method", "meant"),
    [
        (Fluid, "decision", lambda self, state, seen, link: 0, "decide"),
        (Fluid, "act", lambda self, state, seen, link: 0, "decide"),
        (Fluid, "Update", lambda self, s, o, k, d, f: 0, "update"),
        (Fluid, "initial_state", lambda self, net: 0, "init"),
        (Fluid, "channel", lambda self, state, seen: 0, "channels"),
        (Fluid, "weight", lambda self, state, seen, rate, server: 0, "weight"),
        (todg.TODG, "weights", lambda self, state, seen, server, rate: 0, "weight"),
        (Tasks, "updaet", lambda self, state, seen: 0, "update"),
        (Tasks, "handover", lambda self, state, seen, tasks: 0, "on_handover"),
    ],
)
def test_a_near_miss_is_pointed_out(base, name, method, meant):
    (message,) = warnings_of(mine(base, **{name: method}))
    assert f"Mine.{name} " in message and f"`def {meant}(self" in message


def through_a_function(policy, state, seen):
    return policy.channel(state, seen)


def test_honest_helpers_raise_no_alarm():
    class Honest(todg.Policy):
        def weight(self, _, observed, station, speed):
            return self.decision(None, observed, None) * through_a_function(self, None, observed)

        def decision(self, state, seen, link):
            return seen.backlog

        def channel(self, state, seen):
            return 1.0

        def updated(self, **changes):
            return self.replace(**changes)

        def initial_guess(self, scenario):
            return 1.0

        def describe(self):
            return "honest"

    assert warnings_of(Honest()) == []


class Faulty(todg.Policy):
    """From slot 7 on, `poison` is added to a weight, a wait and an entry of the state."""

    poison: np.ndarray

    def init(self, network):
        # A plain 0 takes on the type that `update` gives it, and the NaN is a mark of its own.
        return {"count": 0, "mark": jnp.nan, "unread": jnp.zeros(9)}

    def weight(self, state, seen, server, rate):
        struck = (seen.slot >= 7) & (server == 1) & (rate > 0.9)
        return seen.backlog * rate + jnp.where(struck, jnp.log(self.poison[0]) ** 2, 0)

    def decide(self, state, seen, link):
        return todg.Decision(max_wait=9 + jnp.where(seen.slot >= 7, jnp.log(self.poison[1]), 0))

    def update(self, state, seen, link, decision, flows):
        struck = (seen.slot >= 7) & (jnp.arange(9) == 4)
        state["unread"] += jnp.where(struck, jnp.log(self.poison[2]), 0)
        state["count"] += flows.sent.sum()
        return state


def run_faulty(*poison, **options):
    return todg.simulate(small(), Faulty(np.array(poison, float)), slots=20, seed=3, **options)


def test_a_bad_number_names_its_method_field_and_slot():
    fast = small().to_arrays(20, seed=3)["capacity"][7:, :, :, 1] > 0.9
    slot, _, device = np.argwhere(fast.transpose(0, 2, 1))[0]
    where = f"for device {device} in slot {7 + slot}, where server was 1 .* seed 3"
    with pytest.raises(ValueError, match=f"Faulty.weight gave inf {where}"):
        run_faulty(0, 1, 1)
    with pytest.raises(ValueError, match=f"Faulty.weight gave NaN {where}"):
        run_faulty(-1, 1, 1)
    with pytest.raises(ValueError, match=r"Faulty.decide gave NaN for decision.max_wait in slot 7"):
        run_faulty(1, -1, 1)
    with pytest.raises(ValueError, match=r"Faulty.poison\[1\] is NaN"):
        run_faulty(1, np.nan, 1)

    # A NaN that the policy never reads changes no result, so it gives only a warning.
    with warnings.catch_warnings(action="error"):
        sound = run_faulty(1, 1, 1)
    with pytest.warns(UserWarning, match=r"update gave NaN for state\['unread'\]\[4\] in slot 7"):
        assert run_faulty(1, 1, -1).utility == sound.utility


def test_another_matcher_does_not_hide_an_infinite_weight():
    policy = mine(Fluid, weight=lambda self, state, seen, server, rate: rate / seen.backlog)
    with jax.disable_jit(), pytest.raises(ValueError, match=r"Mine.weight gave inf .* slot 0"):
        todg.simulate(small(), policy, slots=9, matcher=lambda weights: weights.argmax(1))


def test_a_run_that_serves_nothing_says_so():
    with pytest.warns(UserWarning, match="Faulty served nothing in 1 of 1 runs"):
        todg.simulate(small(), Faulty(np.ones(3)), slots=2)


def test_a_policy_sees_plain_values_without_jit():
    calls = []

    class Watched(Faulty):
        def weight(self, state, seen, server, rate):
            calls.append((int(seen.slot), int(server), np.asarray(rate)))
            return super().weight(state, seen, server, rate)

    options = {"slots": 5, "seed": 3, "warmup": 1}
    with jax.disable_jit():
        stepped = todg.simulate(small(), Watched(np.ones(3)), **options)
    # Each slot asks about each server on each of 4 channels, and then on the channels given out.
    servers = [0, 0, 0, 0, 1, 1, 1, 1, 0, 1]
    assert [call[:2] for call in calls] == [(t, server) for t in range(5) for server in servers]
    capacity = small().to_arrays(20, seed=3)["capacity"]
    np.testing.assert_allclose(calls[16][2], capacity[1, :, 2, 1], rtol=1e-6)
    compiled = todg.simulate(small(), Faulty(np.ones(3)), **options)
    for name, value in compiled.measures().items():
        np.testing.assert_allclose(getattr(stepped, name), value, 1e-4, 1e-5, err_msg=name)


def test_a_place_that_does_not_exist_names_its_device_and_slot():
    places = []

    def place(self, state, seen):
        places.append(np.flatnonzero(seen.arrived))
        return jnp.full(9, 3 if seen.slot >= 2 else 1)

    with jax.disable_jit(), pytest.raises(ValueError, match="has no cloud") as caught:
        todg.simulate(scenario_for(Tasks), mine(Tasks, place=place), slots=9)
    assert f"place chose 3 for device {places[2][0]} in slot 2" in str(caught.value)


def test_texts_are_short_and_name_what_matters():
    paper = todg.scenario("paper")
    result = run_faulty(1, 1, 1)
    assert "devices=45, servers=3, channels=20" in repr(paper)
    assert f"utility={result.utility[0]:.4g}" in repr(result)
    assert "deadline=int32[45]" in repr(todg.Deadline(np.full(45, 9)))
    many = mine(Fluid, __annotations__={"layers": list}, layers=tuple(np.ones((12, 9)) / 3))
    assert "108 numbers" in repr(many)
    others = todg.scenario("tang"), todg.Learned(9), todg.tasks.Learned(), todg.reset(small())
    for each in paper, result, many, *others:
        assert len(repr(each)) < 500


def test_a_missing_history_and_a_key_in_replace_name_their_remedies():
    result = run_faulty(1, 1, 1)
    assert result.history is None
    with pytest.raises(ValueError, match="record=True"):
        _ = result.history.backlog
    for key, value in {"devices": 20, "servers": 5, "utility": {"alpha": 2}}.items():
        with pytest.raises(ValueError, match=rf"todg_jax.scenario\(name, {key}=...\)"):
            small().replace(**{key: value})
    with pytest.raises(ValueError, match="did you mean 'epsilon'"):
        todg.TODG().replace(epsilom=2.0)


def test_step_names_what_is_wrong():
    state = todg.reset(small())
    idle = [-1] * 9
    with pytest.raises(ValueError, match="the first of the two things that step returned"):
        todg.step(small(), (state, None), idle, idle)
    with pytest.raises(ValueError, match="pass the scenario that reset was given"):
        todg.step(small(servers=3), state, idle, idle)
    with pytest.raises(ValueError, match=r"decision.drop is NaN in slot 0"):
        todg.step(small(), state, idle, idle, todg.Decision(drop=np.nan))
