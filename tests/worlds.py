"""Small worlds. Tests share their shapes, because each new shape is compiled anew."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import todg_jax as todg

ROOT = Path(__file__).parent.parent
SLOTS = 160
LYDROO = {"frequency": 300, "cycles_per_bit": 100, "kappa": 1e-26}


def small(**overrides):
    return todg.scenario("paper", **{"devices": 9, "channels": 4, "servers": 2, **overrides})


def arrays(seed, devices=9, channels=4, servers=2, types=3, load=1.0, rough=False):
    """Random arrays for `from_arrays`. A rough world has bursts, and outages of links and VMs."""
    rng = np.random.default_rng(seed)
    world = {
        "arrivals": load * rng.random((SLOTS, devices)),
        "capacity": rng.random((SLOTS, devices, channels, servers)),
        "service": rng.random((SLOTS, servers, types)),
        "device_type": np.arange(devices) % types,
    }

    def spells(share, *shape):
        return np.repeat(rng.random((SLOTS // 16, *shape)) < share, 16, 0)

    if rough:
        world["arrivals"] *= 4 * spells(0.3, devices)
        world["capacity"] *= spells(0.7, devices, 1, 1) * spells(0.7, 1, 1, servers)
        world["service"] *= spells(0.6, servers, types)
    return world


def with_energy(world, slot=0.5, budget=0.15):
    """Unequal processors that compute up to 0.1 to 0.6 Mbit in a slot, at up to 1 W."""
    rng, devices = np.random.default_rng(0), len(world["device_type"])
    local = {"frequency": rng.uniform(400, 1000, devices), "kappa": 1e-27}
    local["cycles_per_bit"] = slot * rng.uniform(1600, 4000, devices)
    watts = {"transmit_power": rng.uniform(0.1, 0.6, devices)}
    return world | watts | {"local": local, "power_budget": np.full(devices, budget), "slot": slot}


def assert_same(result, expected, tolerance=1e-6):
    for name, value in expected.items():
        np.testing.assert_allclose(
            getattr(result, name)[0], value, tolerance, tolerance, err_msg=name
        )


def start(module, *arguments, cwd, **options):
    """Start one of the commands as a user would."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), **options.pop("env", {})}
    env["JAX_NUM_CPU_DEVICES"] = str(jax.device_count())  # So that it finds our compiled programs.
    command = [sys.executable, "-m", f"todg_jax.{module}", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=cwd, env=env, **pipes, **options)


def finish(process, status=0):
    out, err = process.communicate(timeout=500)
    assert process.returncode == status, err
    assert "Traceback" not in err
    return out + err
