"""The order of devices in a network too large to compare all pairs, against NumPy's pairs."""

import jax
import numpy as np
import pytest

from todg_jax.backends.batched.backend import Batched
from todg_jax.backends.serial.backend import Serial
from todg_jax.fluid.policies import lines

DEVICES = 300
GROUPS = 7


@pytest.mark.parametrize("loops", [Serial(), Batched(kernel=False)], ids=["serial", "batched"])
def test_sorting_gives_what_comparing_all_pairs_gives(loops):
    rng = np.random.default_rng(0)
    # There are ties, both zeros, negative merits, and merits that differ in their last bit.
    merit = rng.choice([0.0, -0.0, 1, 1 + 2**-23, np.inf, *rng.normal(0, 100, 60)], DEVICES)
    merit = merit.astype(np.float32)
    group = rng.integers(0, GROUPS, DEVICES, np.int32)
    sends = rng.random(DEVICES) < 0.5
    vm = np.where(sends, group, -1 - group)
    amounts = sends * rng.random(DEVICES, np.float32)
    most = int(np.bincount(vm[sends]).max())

    @jax.jit
    def sorted_out(merit, group, vm, amounts):
        places = lines.places(merit, group, GROUPS, loops)
        return places, lines.total_ahead(merit, vm, amounts, GROUPS, most, loops)

    places, totals = sorted_out(merit, group, vm, amounts)
    earlier = np.tri(DEVICES, k=-1, dtype=bool).T
    ahead = (merit[:, None] > merit) | ((merit[:, None] == merit) & earlier)
    np.testing.assert_array_equal(places, (ahead & (group[:, None] == group)).sum(0))
    # Padding needs the serial sums to the bit, added in the order of the devices.
    expected = np.cumsum((ahead & (vm[:, None] == vm)) * amounts[:, None], 0)[-1]
    np.testing.assert_allclose(totals, expected, rtol=0 if loops.name == "serial" else 1e-6)
