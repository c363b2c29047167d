import warnings

import jax
import jax.numpy as jnp
import many_runs
import numpy as np
import pytest
import reference
from worlds import arrays, small

import todg_jax as todg

SLOTS = 400
pytestmark = pytest.mark.filterwarnings("ignore:the slope in")
LOW, HIGH = np.repeat([[0.8, 0.4, 0.0], [1.0, 0.6, 0.4]], 3, 1)


def measures(point, seeds=64, **options):
    epsilon, zeta, arrival, service = point
    scenario = small(arrival_scale=arrival, service_scale=service)
    result = todg.simulate(
        scenario, todg.TODG(epsilon, 1, zeta), slots=SLOTS, seeds=seeds, **options
    )
    return jnp.stack([result.utility, result.delay_mean])


def independent(point):
    """The same system outside JAX, with NumPy's random numbers: (2, 16 seeds)."""
    epsilon, zeta, arrival, service = point.tolist()
    worlds = [
        {
            "arrivals": arrival * rng.uniform(LOW, HIGH, (SLOTS, 9)),
            "capacity": rng.random((SLOTS, 9, 4, 2)),
            "service": service * (np.array([0.5, 1, 1.5]) + rng.random((SLOTS, 2, 3))),
            "device_type": np.arange(9) // 3,
        }
        for rng in map(np.random.default_rng, range(16))
    ]
    found = many_runs.todg(worlds, epsilon, zeta, arrival * HIGH)
    plain = reference.todg(worlds[-1], epsilon, 1, zeta, maxima=(arrival * HIGH, 1.0))
    assert found[-1] == pytest.approx([plain["utility"], plain["delay_mean"]], rel=1e-9)
    return found.T


@pytest.mark.parametrize(
    "point", [(2.0, 0.3, 0.35, 0.5), (6.0, 0.3, 1.0, 0.25)], ids=["light", "overload"]
)
@pytest.mark.optimised("runs")
def test_slopes_match_differences_of_the_independent_simulator(point):
    point = np.array(point)
    ours = np.asarray(jax.jacfwd(measures)(point))
    resolved = 0
    for index, step in enumerate(0.06 * np.diag(point)):
        theirs = (independent(point + step) - independent(point - step)) / (2 * step.sum())
        error = np.hypot(theirs.std(1, ddof=1) / 4, ours[..., index].std(1, ddof=1) / 8)
        size = abs(theirs.mean(1))
        assert (
            abs(ours[..., index].mean(1) - theirs.mean(1)) <= np.maximum(0.15 * size, 3 * error)
        ).all()
        resolved += (size > 4 * error).sum()
    assert resolved >= 5, "most slopes should be clear enough that a zero would fail"


@pytest.mark.optimised("runs")
def test_modes_compose_and_keep_the_forward_value():
    def utility(epsilon):
        return measures((epsilon, 0.3, 1.0, 0.25), 4)[0].mean()

    expected = float(utility(1.05) - utility(0.95)) / 0.1
    value, slope = jax.value_and_grad(utility)(1.0)
    assert value == pytest.approx(float(utility(1.0)), rel=1e-6)
    mapped = jax.jit(jax.vmap(jax.jacrev(utility)))(jnp.array([1.0, 6.0]))
    assert [slope, jax.jacfwd(utility)(1.0), mapped[0]] == pytest.approx([expected] * 3, rel=0.02)
    assert mapped[0] > 10 * abs(mapped[1]), "utility is still rising at 1, and has levelled at 6"


@pytest.mark.optimised("runs")
def test_slopes_under_a_vmap_over_seeds():
    def utility(epsilon, seed):
        policy = todg.TODG(epsilon)
        return todg.simulate(small(), policy, slots=SLOTS, seed=seed, backend="serial").utility[0]

    slopes = jax.vmap(jax.grad(utility), (None, 0))(1.0, jnp.arange(2))
    expected = [float(utility(1.05, seed) - utility(0.95, seed)) / 0.1 for seed in range(2)]
    assert slopes == pytest.approx(expected, rel=0.01)


@pytest.mark.optimised("runs")
def test_the_distribution_of_delays_has_slopes_too():
    def tail(epsilon):
        result = todg.simulate(small(), todg.TODG(epsilon), slots=SLOTS, seeds=8, percentiles=True)
        return result.delay_p95.mean() + result.delay_histogram[:, 20:30].mean()

    assert jax.grad(tail)(20.0) == pytest.approx(float(tail(21.0) - tail(19.0)) / 2, rel=1e-3)


@pytest.mark.optimised("runs")
def test_slopes_are_finite_at_zero():
    for point in [0, 0.1, 1, 1], [5, 0, 1, 1], [0, 0, 0, 0]:
        assert np.isfinite(jax.jacfwd(measures)(np.array(point, float), 2)).all()
    whole = jax.grad(lambda policy: todg.simulate(small(), policy, slots=50).utility[0])
    assert np.isfinite(jax.tree.leaves(whole(todg.TODG(0.0, 1, 0.0)))).all()


@pytest.mark.optimised("runs")
def test_what_cannot_be_differentiated_raises():
    world = arrays(0)

    def slope(build):
        return jax.grad(lambda x: todg.simulate(*build(x), slots=50).utility[0])(5.0)

    def replayed(x):
        return todg.Scenario.from_arrays(**world | {"arrivals": x * world["arrivals"]}), todg.TODG()

    with pytest.raises(ValueError, match=r"delta .* cannot be traced"):
        slope(lambda x: (small(), todg.TODG(1.0, x)))
    with pytest.raises(ValueError, match="no gradient"):
        slope(lambda x: (small(), todg.Deadline(x)))
    with pytest.raises(ValueError, match="gradient='random'"):
        # Tracing is enough to be refused, so nothing is compiled.
        jax.eval_shape(lambda: slope(replayed))
    with pytest.raises(ValueError, match="no second derivative"):
        jax.hessian(lambda x: todg.simulate(small(), todg.TODG(x), slots=50).utility[0])(5.0)
    with pytest.raises(ValueError, match="did you mean 'epsilon'"):
        jax.grad(lambda x: measures((x, 0.1, 1, 1), step={"epsilom": 1}).sum())(5.0)
    with pytest.raises(ValueError, match="negative or NaN"):
        slope(lambda x: (small(), todg.TODG(-x)))


@pytest.mark.optimised("runs")
def test_random_directions_tell_the_vms_of_a_type_apart():
    speed = np.array([[0.05, 0.4, 0.1], [0.4, 0.08, 0.2]])

    def run(speed, gradient, seeds):
        return measures((8.0, 0.1, 1.0, speed), seeds, gradient=gradient).mean(1)

    real, found = jax.jacfwd(run)(speed, "difference", 64), jax.jacfwd(run)(speed, "pathwise", 32)
    # Each type's total is measured directly. So it is the rest that must beat an even share.
    even = (real * speed).mean(1, keepdims=True) / speed
    errors, guess = (np.linalg.norm(x - real, axis=(1, 2)) for x in (found, even))
    assert (errors < 0.4 * guess).all()


class Quota(todg.Policy):
    """Admits a share of a quota that changes in each slot, and has more numbers than differences
    allow. Everything is served, so the slopes are the shares."""

    quota: jax.Array
    patience: float = 1000.0
    chance: float = 0.0

    def weight(self, state, seen, server, rate):
        return (seen.backlog - seen.backlog_at(server)) * rate

    def decide(self, state, seen, link):
        admit = self.quota[seen.slot] * jnp.asarray(SHARES)[seen.slot] * jnp.sqrt(1 - self.chance)
        return todg.Decision(admit=admit, max_wait=self.patience, server_max_wait=self.patience)


SHARES = np.append(np.random.default_rng(0).random(260), np.zeros(140)).astype(np.float32)


def quota_run(quota=0.01, seeds=1, step=None, directions=64, gradient="difference", **fields):
    policy = Quota(quota * jnp.ones(SLOTS), **fields)
    options = {"step": step, "directions": directions, "gradient": gradient, "backend": "serial"}
    return todg.simulate(
        small(arrivals={"low": [0.3] * 3}), policy, slots=SLOTS, seeds=seeds, **options
    )


@pytest.mark.slow
@pytest.mark.optimised("runs")
def test_the_user_sets_the_cost_of_many_slopes():
    def kept(quota, directions):
        result = quota_run(quota, gradient="random", directions=directions)
        return (result.arrived - result.dropped_device)[0] / 9

    errors = [
        np.linalg.norm(jax.jacfwd(kept)(jnp.full(SLOTS, 0.1), directions) - SHARES)
        / np.linalg.norm(SHARES)
        for directions in (256, 512)
    ]
    assert 0.3 < errors[0] < 0.8 and errors[1] < 0.01


@pytest.mark.optimised("runs")
def test_a_parameter_that_acts_in_whole_slots():
    def delay(patience):
        return quota_run(100.0, 8, patience=patience).delay_mean.mean()

    for patience in 3.0, 5.5, 10.5:
        slope = (delay(patience + 1) - delay(patience - 1)) / 2
        assert jax.grad(delay)(patience) == pytest.approx(float(slope), rel=0.15)
    assert jax.jit(jax.grad(delay))(3.0) == pytest.approx(
        float(delay(4.0) - delay(2.0)) / 2, rel=0.01
    )


@pytest.mark.optimised("runs")
def test_a_slope_next_to_where_runs_fail():
    def served(chance):
        return quota_run(chance=chance).served[0]

    assert jax.grad(served)(0.99) == pytest.approx(
        float(served(0.99) - served(0.9405)) / 0.0495, rel=0.01
    )


def test_slopes_next_to_a_limit():
    def utility(correlation):
        scenario = todg.scenario(
            "fading", devices=9, channels=4, servers=2, capacity={"correlation": correlation}
        )
        return todg.simulate(scenario, todg.TODG(20.0), slots=SLOTS, seeds=4).utility.mean()

    assert jax.grad(utility)(0.99) == pytest.approx(
        float(utility(0.995) - utility(0.985)) / 0.01, rel=0.2
    )
    assert np.isfinite(jax.grad(utility)(1.0))


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1.0])
@pytest.mark.optimised("runs")
def test_a_tiny_parameter_has_the_slope_of_zero_in_any_unit(unit):
    def delay(zeta):
        policy = todg.TODG(3 * unit, 1, zeta)
        return todg.simulate(small(slot=unit), policy, slots=SLOTS, seeds=64).delay_mean.mean()

    expected = float(delay(0.05 * unit) - delay(0.0)) / (0.05 * unit)
    assert expected < 0
    assert [jax.grad(delay)(zeta) for zeta in (0.0, 1e-9 * unit)] == pytest.approx(
        [expected] * 2, rel=0.1
    )


@pytest.mark.optimised("runs")
def test_the_user_sets_the_step_and_is_warned_of_a_doubtful_slope():
    def of(index, **options):
        return lambda epsilon: measures((epsilon, 0.3, 1.0, 0.25), 16, **options)[index].mean()

    assert jax.grad(of(0, step={"epsilon": 0.5}))(1.0) == pytest.approx(
        float(of(0)(1.5) - of(0)(0.5)), rel=1e-3
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jax.grad(of(1))(20.0)
    with pytest.warns(UserWarning, match="epsilon is swamped by noise"):
        jax.grad(of(0, step=1e-3))(20.0)
    with pytest.warns(UserWarning, match="patience depends on the step"):
        jax.grad(lambda x: quota_run(100.0, 4, step=0.1, patience=x).delay_mean.mean())(3.0)
