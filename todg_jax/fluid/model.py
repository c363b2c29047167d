"""The fluid model, as the engine and the tools see it."""

import functools
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np

from todg_jax._loops import FEW_GROUPS, PLAIN_LOOPS, Loops
from todg_jax._types import Real
from todg_jax.core.job import Job
from todg_jax.core.model import Model, Probes, Trial
from todg_jax.engine.job import checked_window, window_for
from todg_jax.fluid import padding
from todg_jax.fluid.energy_keys import energy_keys
from todg_jax.fluid.episode import FluidEpisode
from todg_jax.fluid.network import Network, network_of
from todg_jax.fluid.overdraft import overdraft
from todg_jax.fluid.policies.base import Policy
from todg_jax.fluid.policies.todg import TODG
from todg_jax.fluid.reporting import FluidReporting
from todg_jax.fluid.result import Result
from todg_jax.fluid.run import FluidRun, ledger_rows
from todg_jax.fluid.scenario import WATTS, Scenario
from todg_jax.fluid.utility import Utility
from todg_jax.specs.scenario import scenario as packaged
from todg_jax.specs.worlds import WorldKeys
from todg_jax.world.processes import Constant, Poisson, Replay, Uniform
from todg_jax.world.world import Shape

FIRST_WINDOW = 256
"""The ledger is most of a batch's memory, so it starts short and grows for jobs that need it."""
_LINKS_PER_ROW = 8
"""A device may start with a row of the ledger for so many of its links. The rows then cost a tenth
of what the links do, and may save a large network from being run twice."""


class FluidModel(Model):
    """The model of Yue et al., with local execution and energy."""

    name = "the fluid model"
    key = None
    scenario_type = Scenario
    policy_type = Policy
    result_type = Result
    run_type = FluidRun
    episode_type = FluidEpisode
    reporting = FluidReporting()
    given_fields = ("buffer", "deadline")

    def build(self, keys: Mapping[str, Any]) -> Scenario:
        world = WorldKeys.read(keys, f"arrivals service send_limit utility local {' '.join(WATTS)}")
        processes = {key: world.process(key) for key in ("arrivals", "capacity", "service")}
        if "send_limit" in world.top:
            processes["send_limit"] = world.process("send_limit")
        utility = world.top.section("utility")
        utility.allow("alpha weight")
        weight = utility.spread("weight", world.sizes, 1.0, positive=True)
        return Scenario(
            **world.fields(wired=False, **processes),
            utility=Utility(weight, utility.number("alpha", 1.0)),
            **energy_keys(world.top, world.sizes),
        )

    def network(self, scenario: Scenario, loops: Loops = PLAIN_LOOPS) -> Network:
        return network_of(scenario).replace(loops=loops)

    def unit(self, network: Network) -> Real:
        return network.unit

    def probes(self) -> Probes:
        # The bound on delays is left out, since a parameter can move it and nothing in the run.
        headlines = ("utility", "delay_mean")
        return Probes(headlines, of_effect=(*headlines, "backlog"), of_bends=(*headlines, "energy"))

    def aim_of(self, measure: str) -> str | None:
        # Local work is no aim in a comparison, but whoever trains for it wants more of it.
        if measure == "served_local":
            return "higher"
        return super().aim_of(measure)

    def flaw_of(self, scenario: Scenario, result: Result) -> str:
        broken = overdraft(np.asarray(result.device_power).mean(0), scenario.power_budget)
        if broken is None:
            return ""
        return f"it breaks a power budget: {broken.worst}"

    def numbers_held(self, job: Job, loops: Loops) -> float:
        scenario = job.inputs.scenario
        vms = scenario.servers * scenario.types
        # Links without a state of their own are drawn for one server at a time.
        links = job.links
        is_drawn_anew = isinstance(scenario.capacity, Constant | Uniform | Poisson | Replay)
        if is_drawn_anew and not scenario.stations:
            links /= scenario.seats
        # The ledger has about 12 numbers in a row for each queue, and the history about 10.
        each_queue = 12 * ledger_rows(job.program, loops) + 10 * job.program.recorded_slots
        pooled = min(vms, FEW_GROUPS) * scenario.devices
        return each_queue * (scenario.devices + vms) + pooled + 8 * (links + job.tabled_links)

    def first_batched_window(self, job: Job) -> int:
        scenario = job.inputs.scenario
        cheap_rows = scenario.channels * scenario.seats // _LINKS_PER_ROW
        return min(job.program.window, checked_window(max(FIRST_WINDOW, cheap_rows)))

    def longer_window(self, job: Job) -> int:
        # No wait outlasts the run, so a window of its length is always enough.
        enough = window_for(int(job.clock.slots))
        return max(2 * job.program.window, min(8 * job.program.window, enough))

    def warn_of(self, job: Job, result: Result) -> None:
        scenario = job.inputs.scenario
        if scenario.power_budget is None:
            return
        broken = overdraft(np.asarray(result.device_power).max(0), scenario.power_budget)
        if broken is not None:
            warnings.warn(
                f"{type(job.inputs.policy).__name__} breaks the power_budget of {broken.devices} "
                f"of {scenario.devices} devices: {broken.worst}. So it can beat the optimum, and "
                "the policies that keep the budget",
                stacklevel=3,
            )

    @functools.cache  # noqa: B019 (There is one model, and it lives as long as the process.)
    def trial(self) -> Trial:
        # Channels are scarce here, so that a poor matching shows in what is served. The 45 devices
        # are more than a team has threads, so some threads look at two.
        scenario = packaged("channel_limited")
        # The draws are the same, but the forms break ties apart. Among 256 runs of each form the
        # widest gap was half of this.
        tolerances = {"arrived": 1e-5, "served": 0.04, "utility": 0.04, "delay_mean": 0.04}
        return Trial(scenario, TODG(50.0, delta=2), tolerances)

    def padding_form(self, scenario: Scenario) -> Hashable | None:
        if not padding.can_pad(scenario):
            return None
        names = "arrivals", "capacity", "service", "send_limit", "utility", "local", *WATTS
        parts = [getattr(scenario, name) for name in names]
        leaves, structure = jax.tree.flatten([*parts, scenario.deadlines])
        return structure, tuple(map(np.ndim, leaves))

    def padded(self, scenario: Scenario, shape: Shape) -> Scenario:
        return padding.padded(scenario, shape)
