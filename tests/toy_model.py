"""A third model, as small as one can be. It is written against `todg_jax.core` alone.

Each device gets a whole task with the chance that `arrivals` gives. It sends its oldest task to be
served in a slot in which its policy says so, and otherwise the task waits.
"""

from typing import NamedTuple

import jax.numpy as jnp

from todg_jax.core.catalogue import Catalogue, Quantity
from todg_jax.core.episode import Episode
from todg_jax.core.measure import Measure
from todg_jax.core.model import Model
from todg_jax.core.policy import BasePolicy
from todg_jax.core.result import BaseResult
from todg_jax.core.run import Run
from todg_jax.core.warmup import Levels
from todg_jax.specs.worlds import WorldKeys
from todg_jax.world.draws import first_draws, next_draws
from todg_jax.world.noise import Noise, Stream
from todg_jax.world.processes import Constant
from todg_jax.world.world import World


class ToyScenario(World):
    pass


class Sends(BasePolicy):
    """Sends in a share of the slots."""

    share: float = 0.5


class ToySlot(NamedTuple):
    done: jnp.ndarray
    waiting: jnp.ndarray


class Flow(Measure):
    def sample(self, slot):
        return slot

    def report(self, combined, network, slots):
        return {"tasks_per_slot": combined.done.sum(), "waiting": combined.waiting.sum()}


class ToyRun(Run):
    built_in = (Flow(),)

    def start(self, seed):
        return first_draws(self.scenario, seed), jnp.zeros(self.scenario.devices)

    def step(self, state, now):
        draws, waiting = state
        noise = Noise(draws.seed, int(Stream.POLICY), now)
        done = (waiting > 0) & (noise.uniform(waiting.shape, 0) < self.policy.share)
        waiting = waiting - done + (noise.uniform(waiting.shape, 1) < draws.arrivals)
        return (next_draws(self.scenario, draws), waiting), ToySlot(done.astype(float), waiting)

    def levels(self, slot, progress):
        return Levels(slot.waiting.sum(), slot.done.sum(), slot.waiting.sum(), progress)


class ToyResult(BaseResult):
    catalogue = Catalogue(
        {
            "tasks_per_slot": Quantity("Tasks served", "per slot", "higher"),
            "waiting": Quantity("Tasks waiting", "tasks", "lower"),
            "warmup_slots": Quantity("Warm-up", "slots"),
        },
        score="tasks_per_slot",
        work="tasks_per_slot",
    )

    tasks_per_slot: jnp.ndarray
    waiting: jnp.ndarray
    warmup_slots: jnp.ndarray


class ToyEpisode(Episode):
    features = 1
    choices = 2

    def policy(self, network, actions):
        return Sends(actions.astype(float))

    def observe(self, run, at):
        return jnp.tanh(at.state[1])[:, None]

    def rewards(self, run, before, slot, after):
        return slot.done


class ToyModel(Model):
    name = "the toy model"
    key = "toy"
    scenario_type = ToyScenario
    policy_type = Sends
    result_type = ToyResult
    run_type = ToyRun
    episode_type = ToyEpisode

    def build(self, keys):
        world = WorldKeys.read(keys, "toy", channels=1, servers=1)
        nothing = Constant(0.0)
        fields = world.fields(arrivals=world.process("toy"), capacity=nothing, service=nothing)
        return ToyScenario(**fields)

    def numbers_held(self, job, loops):
        return job.inputs.scenario.devices * (10 + 2 * job.program.recorded_slots)
