"""What happens on a machine with GPUs. The second CPU device, or a stand-in, plays the card."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import warp as wp
from jax import lax
from jax._src.interpreters import pxla
from worlds import small

import todg_jax as todg
from todg_jax import check
from todg_jax.backends.batched import warp_auction
from todg_jax.backends.batched.backend import Batched
from todg_jax.engine import batches, choice, cost, devices, staging, trial
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import ready, run_jobs
from todg_jax.engine.threads import joined
from todg_jax.sweeps import sweeping

BEST = Batched(kernel=True, replay=True)


@dataclasses.dataclass(frozen=True)
class Card:
    id: int = 0
    device_kind: str = "A100"
    compute_capability: str = "8.0"
    core_count: int = 108
    platform = "gpu"
    client = types.SimpleNamespace(platform_version="PJRT C API\ncuda 12090")

    def memory_stats(self):
        return {"bytes_limit": 30 * 2**30}


def job(seeds, delta=1, slots=400, scenario=None, epsilon=5.0):
    policy = todg.TODG(epsilon, delta)
    return make_job(scenario or small(), policy, seed_range(0, seeds), slots=slots)


def xla_error(code):
    error = jax.errors.JaxRuntimeError("the card says no\nand much more")
    error._error_code = code
    return error


@pytest.fixture(autouse=True)
def _nothing_remembered(monkeypatch):
    for name in "_tried", "_load_failure":
        monkeypatch.setattr(trial, name, functools.cache(getattr(trial, name).__wrapped__))
    monkeypatch.setattr(sweeping, "draw_overview", lambda summary, axes, key, path, _: path.touch())


@pytest.fixture
def machine(monkeypatch):
    """Cards that answer as the CPU does, unless `spoil` changes or refuses that."""
    fake = types.SimpleNamespace(cards=[Card()], launches=[], loaded=[])
    fake.spoil = lambda result, card, form, batch: result
    real_devices = devices.default_devices

    def default_devices():
        chosen = jax.config.jax_default_device
        return real_devices() if chosen else fake.cards

    def launch(jobs, batch, form, card):
        fake.launches.append((card.id, form, batch.lanes))
        parts = [jobs[i]._replace(seeds=jobs[i].seeds[places]) for i, places, _ in batch.parts()]
        parts = [part.with_window(2048) for part in parts]
        return fake.spoil(joined(run_jobs(parts, "serial")), card, form, batch)

    monkeypatch.setattr(devices, "default_devices", default_devices)
    monkeypatch.setattr(batches, "launch", launch)
    monkeypatch.setattr(warp_auction, "load_on", lambda card, _: fake.loaded.append(card.id))
    return fake


@pytest.fixture
def second_device(monkeypatch):
    """Make the second CPU device the default GPU. Returns a list of what is put or run on it."""
    card = jax.devices()[1]
    touches = []
    put = pxla.batched_device_put
    call = pxla.ExecuteReplicated.__call__

    def watched_put(aval, sharding, *others, **options):
        if card in sharding.device_set:
            touches.append(aval)
        return put(aval, sharding, *others, **options)

    def watched_call(self, *arguments):
        if card in self._local_devices:
            touches.append(self.name)
        return call(self, *arguments)

    monkeypatch.setattr(pxla, "batched_device_put", watched_put)
    monkeypatch.setattr(pxla.ExecuteReplicated, "__call__", watched_call)
    monkeypatch.setattr(devices, "is_accelerator", lambda device: device == card)
    platforms = jax.config.jax_platforms
    jax.config.update("jax_default_device", card)
    yield touches
    jax.config.update("jax_default_device", None)
    jax.config.update("jax_platforms", platforms)


@pytest.mark.parametrize(
    ("runs", "slots", "delta", "threads", "card", "expected"),
    [
        (360, 2000, 1, 8, Card(), "serial"),
        (20_000, 10_000, 1, 8, Card(), "batched"),
        (256, 100_000, 1, 4, Card(), "serial"),
        (20_000, 10_000, 1, 8, Card(0, "T4", "7.5", 40), "serial"),
        (20_000, 10_000, 1, 8, Card(0, "V100", "7.0", 80), "serial"),
    ],
)
def test_auto_takes_a_gpu_only_if_it_should_finish_first(
    machine, runs, slots, delta, threads, card, expected
):
    machine.cards = [card]
    jobs = ready([job(runs, delta, slots, todg.scenario("paper"))])
    assert choice.choose("auto", jobs, threads).name == expected
    assert bool(machine.launches) == (expected == "batched"), "only a winner is put to the trial"


def test_stations_get_no_credit_for_the_kernel_that_they_cannot_use():
    city = job(1, scenario=todg.scenario("city"))
    portable = cost.batch_seconds([city], Batched(kernel=False), 64, Card())
    assert cost.batch_seconds([city], BEST, 64, Card()) == portable


def test_a_slot_lasts_at_least_as_long_as_its_bids():
    """Each of 200 channels needs a bid, and a bid takes a GPU half a microsecond at the least."""
    wide = job(1, slots=1, scenario=small(devices=200, channels=200, servers=1))
    narrow = job(1, slots=1, scenario=small(devices=200, channels=1, servers=1))
    gap = cost.batch_seconds([wide], BEST, 1, Card()) - cost.batch_seconds(
        [narrow], BEST, 1, Card()
    )
    assert gap > 200 * 0.5e-6


def test_a_batch_bids_in_every_slot_in_which_one_of_its_runs_does():
    def seconds(*deltas):
        jobs = [job(1, delta, scenario=todg.scenario("paper")) for delta in deltas]
        return cost.batch_seconds(jobs, BEST, 512, Card())

    assert cost.core_slot(job(1, delta=15)) < cost.core_slot(job(1))
    assert seconds(15) < seconds(15, 2) < seconds(1) == seconds(15, 1)


def test_whole_tasks_pay_for_their_table_and_for_an_auction_only_with_channels():
    def tasks(window=2048, **keys):
        scenario = todg.scenario("tang", **keys)
        policy = todg.tasks.Random()
        return make_job(scenario, policy, seed_range(0, 1), slots=100, window=window)

    def work(job):
        return cost.expected_work(job, Batched(kernel=False), lanes=1)

    # XLA's program for an A100 has 41 kernels, and moves 3,552 bytes for each of the 50 devices.
    assert work(tasks()).kernels < 2 * 41
    assert work(tasks()).bytes == pytest.approx(50 * 3552, rel=0.5)
    assert work(tasks(channels=10)).kernels > 1000
    assert work(tasks(2**17, slot=0.001)).bytes > 100 * work(tasks()).bytes


def test_a_driver_too_old_for_warp_costs_the_kernel_and_one_warning(monkeypatch):
    monkeypatch.setattr(wp, "get_cuda_driver_version", lambda: (12, 2))
    monkeypatch.setattr(wp, "get_cuda_toolkit_version", lambda: (13, 4))
    with pytest.warns(UserWarning, match="driver for CUDA 13.*build for CUDA 12") as warned:
        for _ in range(2):
            assert not any(form.kernel for form in trial.forms([Card()]))
    assert len(warned) == 1


def test_the_real_program_passes_the_trial(second_device):
    assert trial.failure(jax.devices()[1], BEST) is None
    assert second_device.count("jit(_batch_runs)"), "it ran on the card"


def crash(result):
    raise xla_error(13)


SPOILERS = {
    "crash": crash,
    "stale": lambda result: result.replace(arrived=result.arrived[::-1]),
    "biased": lambda result: result.replace(served=0.98 * result.served),
    "nan": lambda result: result.replace(delay_mean=np.nan * result.delay_mean),
    "fault": lambda result: result.replace(fault=result.fault + 1),
}


@pytest.mark.parametrize("spoiler", SPOILERS)
def test_a_form_that_fails_only_in_its_second_call_gives_way_to_the_next(machine, spoiler):
    def spoil(result, card, form, batch):
        return SPOILERS[spoiler](result) if len(machine.launches) == 2 else result

    machine.spoil = spoil
    with pytest.warns(UserWarning, match="replayed loops failed its trial on A100"):
        assert choice.choose("batched", [], 1) == Batched(kernel=True, replay=False)
    choice.choose("batched", [], 1)
    assert len(machine.launches) == 4, "two calls of each form, and only on first use"


def test_if_no_form_passes_the_cpu_is_used(machine):
    machine.spoil = lambda result, *_: crash(result)
    with pytest.warns(UserWarning, match="failed its trial"):
        (result,) = run_jobs([job(3)], "batched")
    np.testing.assert_array_equal(result.utility, run_jobs([job(3)], "serial")[0].utility)
    assert len(machine.launches) == 4
    assert todg.match([[3.0, 2.0], [2.0, 0.0]]).tolist() == [1, 0]


def test_every_card_is_loaded_and_tried_and_a_bad_one_is_left_out(machine):
    machine.cards = [Card(0), Card(1), Card(2)]
    machine.spoil = lambda result, card, *_: crash(result) if card.id == 1 else result
    with pytest.warns(UserWarning, match="on A100 1"):
        run_jobs([job(6)], "batched")
    assert machine.loaded == [0, 1, 2]
    assert [card for card, *_ in machine.launches[:-2]] == [0, 0, 1, 2, 2]
    assert sorted(machine.launches[-2:]) == [(0, BEST, 3), (2, BEST, 3)]


def test_the_users_flag_turns_replay_off(machine, monkeypatch):
    asked = []
    monkeypatch.setattr(batches, "jitted", lambda _, __, options: asked.append(dict(options)))
    batches.batch_runs(trial.best_form(machine.cards))
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_enable_command_buffer=")
    batches.batch_runs(trial.best_form(machine.cards))
    assert ["xla_gpu_enable_command_buffer" in options for options in asked] == [True, False]


def run_despite(machine, spoil, warning):
    """Run 12 runs of two jobs on a card that has passed its trial. None may be lost or moved."""
    jobs = [job(7), job(5, epsilon=9.0)]
    assert trial.best_form(machine.cards) == BEST
    machine.launches.clear()
    machine.spoil = spoil
    finished = []
    with pytest.warns(UserWarning, match=warning):
        results = run_jobs(jobs, "batched", done=finished.append)
    for result, expected in zip(results, run_jobs(jobs, "serial"), strict=True):
        np.testing.assert_array_equal(result.to_frame(), expected.to_frame())
    assert sum(finished) == 12
    return [lanes for *_, lanes in machine.launches]


def test_a_batch_that_is_out_of_memory_is_narrowed(machine):
    def spoil(result, card, form, batch):
        if batch.lanes > 3:
            np.asarray(jnp.zeros(2**46, device=jax.devices()[0]))  # XLA's own error.
        return result

    assert run_despite(machine, spoil, "narrower") == [12, 6, 3, 3, 3, 3]


@pytest.mark.parametrize(("code", "widths"), [(13, [12]), (8, [12, 6, 3, 2, *[1] * 12])])
def test_the_cpu_takes_a_batch_that_fails_or_never_fits(machine, code, widths):
    def spoil(result, *_):
        raise xla_error(code)

    assert run_despite(machine, spoil, r"failed on A100 \(the card says no\)") == widths


def test_the_serial_backend_touches_no_gpu(second_device, command):
    run = functools.partial(todg.simulate, small(), slots=100, seeds=2, backend="serial")
    assert run(todg.TODG()).utility.devices() == {jax.devices()[0]}
    keys = {"scenario": small(), "epsilon": 5, "delta": 1, "zeta": 0.1, "seeds": 2, "slots": 100}
    todg.sweep(**keys, backend="serial", out="a")
    todg.sweep(**keys, out="b")  # Nor does a sweep that is too short for one.
    todg.train(small(), todg.TODG(), steps=1, slots=100, directions=1, backend="serial")
    assert not second_device
    assert jnp.arange(7.0).sum() == 21 and second_device, "a touch would have been seen"


@pytest.mark.parametrize("name", ["sweep", "train"])
def test_a_serial_command_does_not_even_open_the_gpus(second_device, command, name):
    jax.config.update("jax_platforms", None)
    assert command(name, "backend=serial", "backend=auto", "slots=0")
    assert jax.config.jax_platforms is None
    assert command(name, "backend=serial", "slots=0")
    assert jax.config.jax_platforms == "cpu"


@pytest.fixture
def gpu_program(machine, monkeypatch):
    """Trace as for a GPU, whose branch then runs here."""
    monkeypatch.setattr(lax, "platform_dependent", lambda cpu, default: default())


def utility(epsilon, seeds=1, backend="auto"):
    policy = todg.TODG(epsilon)
    return todg.simulate(small(), policy, slots=100, seeds=seeds, backend=backend).utility.mean()


@pytest.mark.filterwarnings("ignore:the slope")
def test_inside_jit_few_runs_go_back_to_the_cpu(gpu_program, machine):
    for function in utility, jax.grad(utility):
        assert "pure_callback" in str(jax.make_jaxpr(function)(5.0))
        np.testing.assert_allclose(jax.jit(function)(5.0), function(5.0), rtol=1e-5)
    epsilons = jnp.array([5.0, 9.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(utility))(epsilons), [utility(5.0), utility(9.0)])
    assert not machine.launches


@pytest.mark.parametrize(
    ("seeds", "copies", "name", "expected"),
    [
        (4096, (), "auto", "batched"),
        (1, (64, 64), "auto", "batched"),
        (1, (64,), "auto", "serial"),
        (4096, (), "serial", "serial"),
        (1, (), "batched", "batched"),
    ],
)
def test_inside_jit_the_choice_counts_seeds_and_vmaps(
    gpu_program, monkeypatch, seeds, copies, name, expected
):
    """Each backend is replaced by one that gives its own mark as the utility."""
    marks = {"serial": 1.0, "batched": 2.0}
    monkeypatch.setattr(staging, "_called_back", lambda job: jnp.float32(marks["serial"]))
    monkeypatch.setattr(staging, "_staged", lambda job, form: jnp.float32(marks[form.name]))

    def mark(epsilon):
        return staging.in_gpu_program(job(seeds, epsilon=epsilon), name)

    for _ in copies:
        mark = jax.vmap(mark)
    assert (jax.jit(mark)(jnp.ones(copies)) == marks[expected]).all()


def test_each_program_of_a_sweep_has_one_width(machine, monkeypatch, tmp_path):
    """Chunks of 4 would cut the two policies' 7 runs into 4 + 3, and 1 + 4 + 2."""
    trial.best_form(machine.cards)
    machine.launches.clear()
    monkeypatch.setattr(batches, "most_lanes", lambda *_: 4)
    keys = {"policy": ["todg", "greedy"], "epsilon": 5, "delta": 1, "zeta": 0.1, "slots": 100}
    todg.sweep(scenario=small(), **keys, seeds=7, backend="batched", out=tmp_path / "a")
    assert [lanes for *_, lanes in machine.launches] == [4, 4, 4, 4]


@pytest.mark.parametrize("state", ["no card", "sound", "wrong"])
@pytest.mark.filterwarnings("ignore:.*failed its trial")
def test_the_check_reports_each_device(machine, monkeypatch, capsys, state):
    def spoil(result, card, form, batch):
        return SPOILERS["biased"](result) if state == "wrong" and form.kernel else result

    machine.spoil = spoil
    machine.cards = jax.devices() if state == "no card" else [Card()]
    monkeypatch.setattr(check, "_microseconds", lambda runs, backend, device: 1.5)
    monkeypatch.setattr("sys.argv", ["check"])
    assert check.main() == int(state == "wrong")
    report = capsys.readouterr().out
    assert f"jaxlib {jax.lib.__version__}" in report and "agrees with the plain form" in report
    expected = {
        "no card": ["JAX finds no GPU"],
        "sound": ["kernel with replayed loops agrees", "serial for 360", "batched for 100,000"],
        "wrong": ["kernel FAILED: its served is up to 2.00% off", "portable form with replayed"],
    }
    assert [text for text in expected[state] if text not in report] == []
