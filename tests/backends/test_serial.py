"""The shape of the compiled CPU program."""

import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import small

import todg_jax as todg
from todg_jax.backends.serial import kernel, rewriting, vectors
from todg_jax.backends.serial.backend import Serial
from todg_jax.backends.serial.rewriting import in_plain_forms
from todg_jax.engine import cores
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import ready, run_jobs


def compiled(policy, slots, lanes=8, **options):
    (job,) = ready([make_job(small(), policy, seed_range(0, 16), slots=slots, **options)])
    arguments = job.program, Serial(lanes=lanes), job.inputs, job.seeds, np.int32(1), job.clock
    return cores.several_runs().lower(*arguments).compile()


def test_memory_ignores_the_slots():
    short, long = (compiled(todg.TODG(), slots).memory_analysis() for slots in (99, 10**8))
    assert short.temp_size_in_bytes == long.temp_size_in_bytes


@pytest.mark.parametrize(
    ("policy", "percentiles"), [(todg.TODG(), False), (todg.Deadline(9), True)]
)
@pytest.mark.optimised
def test_the_loop_is_one_kernel_that_copies_no_ring(policy, percentiles):
    text = compiled(policy, 99, percentiles=percentiles).as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))

    def loops(name):
        """Those that run outside kernels."""
        lines = [line for line in bodies[name].splitlines() if "xla_cpu_small_call" not in line]
        inner = re.findall(r" (while|call)\(.*?(?:body|to_apply)=(%[\w.\-]+)", "\n".join(lines))
        return sum((kind == "while") + loops(body) for kind, body in inner)

    assert loops(re.search(r"ENTRY (%[\w.\-]+)", text)[1]) <= 1, "only the loop over seeds"
    slot = max(bodies.values(), key=lambda body: body.count("xla_cpu_small_call"))
    assert "[2048,9]" in slot and not re.search(r"\[2048,\d+\]\S* copy\(", slot)


@pytest.mark.optimised
def test_without_masks_the_links_are_drawn_in_whole_vectors():
    text = compiled(todg.TODG(), 99).as_text()
    fusions = re.findall(r"^%fused[\w.\-]* \(.*?-> (.*?) \{\n(.*?)^\}", text, re.S | re.M)
    drawing = [(shape, body) for shape, body in fusions if re.search(r"u32\[4,\d+\].* xor", body)]
    # Nine devices are one vector, and a second that overlaps it.
    assert [shape for shape, _ in drawing] == ["f32[4,8]"] * 2
    assert not any(" pad(" in body for _, body in drawing)


@pytest.mark.slow
@pytest.mark.parametrize("servers", [2, 9])
def test_the_width_of_the_vectors_changes_no_result(servers):
    fading = {"kind": "rayleigh", "bandwidth": 0.25, "snr_db": 5, "correlation": 0.9, "cap": 1.25}
    scenario = small(devices=11, servers=servers, capacity=fading)
    job = make_job(scenario, todg.TODG(5.0), seed_range(0, 2), slots=99)
    (narrow,), (wide,) = (run_jobs([job], Serial(lanes=lanes)) for lanes in (8, 16))
    np.testing.assert_array_equal(narrow.device_served, wide.device_served)
    assert narrow.served.min() > 0


@pytest.mark.parametrize(
    ("features", "flags", "name", "lanes"),
    [
        ("AVX2 AVX512F", "", "AVX-512", 16),
        ("AVX2 AVX512F", "--xla_cpu_max_isa=AVX2", "AVX2", 8),
        ("AVX2", "", "AVX2", 8),
        ("ASIMD", "", "NEON", 8),
    ],
)
def test_the_vectors_follow_the_cpu_and_the_limit_on_xla(monkeypatch, features, flags, name, lanes):
    found = dict.fromkeys(features.split(), True)
    monkeypatch.setattr(np._core._multiarray_umath, "__cpu_features__", found)
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setattr(vectors, "instruction_set", vectors.instruction_set.__wrapped__)
    assert (vectors.instruction_set(), Serial().lanes) == (name, lanes)


class Heavy(todg.Policy):
    """A small product, which a kernel can hold, and a long sum, which it cannot in every type."""

    kind: str

    def weight(self, state, seen, server, rate):
        return rate

    def decide(self, state, seen, link):
        drop = jnp.eye(9) @ seen.backlog / 9
        drop += (seen.uniform((500, 9)) < 1e-3).astype(self.kind).sum(0, self.kind)
        return todg.Decision(drop=drop)


def test_a_user_is_told_once_what_costs_them_the_kernel():
    def lowered(kind):
        (job,) = ready([make_job(small(), Heavy(kind), seed_range(0, 1), slots=9)])
        return cores.one_run.lower(
            job.program, Serial(), job.inputs, job.seeds[0], job.clock
        ).as_text()

    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        assert "dot_general" not in lowered("float32") and not told
        lowered("bfloat16"), lowered("int8")
    (warning,) = told
    assert re.match(r"`reduce_sum` at .*test_serial.py, line \d+, keeps", str(warning.message))


@pytest.mark.optimised
def test_the_plain_form_takes_over_when_the_kernel_fails_or_is_off(monkeypatch):
    monkeypatch.setattr(rewriting, "_LIBRARY_REDUCTION", 10**9)
    with pytest.warns(UserWarning, match="failed to compile"):
        fallen = todg.simulate(small(), Heavy("float32"), slots=30)
    monkeypatch.setenv("TODG_JAX_CPU_KERNEL", "0")
    assert not Serial().kernel
    assert todg.simulate(small(), Heavy("float32"), slots=30).served == fallen.served > 0


@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "bij,kbj->bki", "ijk,kj->i", "i,i->"])
def test_small_products_keep_their_values(subscripts):
    rng, sizes = np.random.default_rng(0), {"b": 2, "i": 3, "j": 4, "k": 5}
    arrays = [
        rng.random([sizes[axis] for axis in axes], "f")
        for axes in subscripts.partition("-")[0].split(",")
    ]
    program = in_plain_forms(
        jax.make_jaxpr(jax.jit(functools.partial(jnp.einsum, subscripts)))(*arrays)
    )
    assert "dot_general" not in str(program)
    (found,) = jax.core.eval_jaxpr(program.jaxpr, program.consts, *arrays)
    np.testing.assert_allclose(found, np.einsum(subscripts, *arrays), rtol=1e-5)


def test_large_reductions_keep_their_values_inside_a_kernel():
    table = np.random.default_rng(0).normal(size=(3, 5, 1001)).astype(np.float32)
    table[1, 2, 77] = np.nan

    def reductions(table):
        return [table[0].sum(), table.sum(0), table.max(2), table.min((0, 2)), (-(table**2)).max(1)]

    assert not list(kernel._obstacles(in_plain_forms(jax.make_jaxpr(reductions)(table)).jaxpr))
    found = jax.jit(lambda table: kernel.one_kernel(lambda: reductions(table)))(table)
    for ours, numpys in zip(found, reductions(table), strict=True):
        np.testing.assert_allclose(ours, numpys, rtol=1e-5, atol=1e-6)
