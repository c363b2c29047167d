"""A JAX simulator of delay-guaranteed task offloading in edge computing.

The names in `__all__` and the commands are the public interface. Other modules are private.
"""

from todg_jax import envs, tasks
from todg_jax._node import static
from todg_jax._version import __version__ as __version__
from todg_jax.analysis.sensitivity import sensitivity
from todg_jax.analysis.training import load_policy
from todg_jax.core.measure import Measure
from todg_jax.engine.match import match
from todg_jax.engine.simulate import simulate
from todg_jax.files import read_trace
from todg_jax.fluid import model as _fluid  # noqa: F401 (Defining a model makes it known.)
from todg_jax.fluid.bounds.optimum import optimum
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation, Policy
from todg_jax.fluid.policies.deadline import Deadline
from todg_jax.fluid.policies.energy_aware import EnergyAware
from todg_jax.fluid.policies.expiry import Expiry
from todg_jax.fluid.policies.greedy import Greedy
from todg_jax.fluid.policies.learned import Learned
from todg_jax.fluid.policies.local import Local
from todg_jax.fluid.policies.sca import SCA
from todg_jax.fluid.policies.todg import TODG
from todg_jax.fluid.record import Slot
from todg_jax.fluid.result import Result
from todg_jax.fluid.scenario import Scenario
from todg_jax.fluid.stepping import reset, step, step_specs
from todg_jax.maps import draw_map
from todg_jax.matching.matchers import Distributed
from todg_jax.specs.scenario import scenario
from todg_jax.sweep import sweep
from todg_jax.sweeps.results import load
from todg_jax.train import train
from todg_jax.tune import tune
from todg_jax.world.processes import Process

__all__ = [
    "SCA",
    "TODG",
    "Deadline",
    "Decision",
    "Distributed",
    "EnergyAware",
    "Expiry",
    "Flows",
    "Greedy",
    "Learned",
    "Link",
    "Local",
    "Measure",
    "Network",
    "Observation",
    "Policy",
    "Process",
    "Result",
    "Scenario",
    "Slot",
    "draw_map",
    "envs",
    "load",
    "load_policy",
    "match",
    "optimum",
    "read_trace",
    "reset",
    "scenario",
    "sensitivity",
    "simulate",
    "static",
    "step",
    "step_specs",
    "sweep",
    "tasks",
    "train",
    "tune",
]
