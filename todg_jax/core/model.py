"""The protocol of models. A model says what a slot does; the engine and the tools do the rest."""

import abc
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, NamedTuple

from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._types import Numbers, Tree
from todg_jax.core.catalogue import Catalogue
from todg_jax.core.episode import Episode
from todg_jax.core.job import Job
from todg_jax.core.policy import BasePolicy
from todg_jax.core.reporting import Reporting
from todg_jax.core.result import BaseResult
from todg_jax.core.run import Run
from todg_jax.world.world import Shape, World

_MODELS: dict[str | None, "Model"] = {}
"""Every model that has been defined, by its key."""


class Trial(NamedTuple):
    """A short simulation whose results show whether a device works."""

    scenario: World
    policy: BasePolicy
    tolerances: Mapping[str, float]
    """How far each of some measures may be from the CPU's in a run, as a share."""


class Probes(NamedTuple):
    """The measures by which slopes and their steps are judged. Each is one number for a run."""

    headlines: tuple[str, ...]
    """Those that a user is taken to want, when nothing shows which are wanted."""
    of_effect: tuple[str, ...]
    """A step that changes none of these has had no effect, and a wider one is tried."""
    of_bends: tuple[str, ...]
    """A step over which one of these bends is too long for the small entries of an array."""


class SlotWork(NamedTuple):
    """The work for one device in a slot, as a multiple of that in the default model."""

    on_a_core: float = 1.0
    in_a_batch: float = 1.0
    matches: bool = True
    """Whether the slot also holds a matching of channels to devices."""


class Model(abc.ABC):
    """A kind of system that can be simulated. Defining a subclass makes it known to the engine."""

    name: ClassVar[str]
    """What errors call it, as in "the fluid model"."""
    key: ClassVar[str | None]
    """The key by which a scenario chooses this model. The model with None serves all others."""
    scenario_type: ClassVar[type[World]]
    policy_type: ClassVar[type[BasePolicy]]
    result_type: ClassVar[type[BaseResult]]
    run_type: ClassVar[type[Run]]
    episode_type: ClassVar[type[Episode]]
    reporting: ClassVar[Reporting] = Reporting()
    given_fields: ClassVar[tuple[str, ...]] = ()
    """The fields of a policy that are limits for it to keep, and so are not trained by default."""

    def __init_subclass__(cls) -> None:
        _MODELS[cls.key] = cls()

    @property
    def catalogue(self) -> Catalogue:
        """The description of the model's measures."""
        return self.result_type.catalogue

    @abc.abstractmethod
    def build(self, keys: Mapping[str, Any]) -> World:
        """Check a scenario's keys, and build it."""

    def network(self, scenario: Any, loops: Loops = PLAIN_LOOPS) -> Tree:
        """Return what policies and measures may know of a scenario in advance."""
        return scenario

    def unit(self, network: Tree) -> Numbers:
        """Return the scale of what moves in a slot, for the steps of parameters near 0."""
        return 1.0

    def probes(self) -> Probes:
        """Choose the measures that judge slopes. By default, all with a good direction."""
        score = self.catalogue.score
        # Measures by device or type are arrays, and their wholes are among the others.
        others = [
            name
            for name in self.result_type.always_measured()
            if name != score and self.aim_of(name) and not name.startswith(("device_", "type_"))
        ]
        return Probes(headlines=(score,), of_effect=(score, *others), of_bends=(score, *others))

    def aim_of(self, measure: str) -> str | None:
        """Say whether training makes a built-in measure "higher" or "lower", if either."""
        quantity = self.catalogue.find(measure)
        if quantity is None:
            return None
        return quantity.better

    def flaw_of(self, scenario: Any, result: Any) -> str:
        """Say which rule of the scenario a trained policy has broken, or return "" if none."""
        return ""

    @abc.abstractmethod
    def numbers_held(self, job: Job, loops: Loops) -> float:
        """Estimate the most numbers that one run of a job holds in memory at a time."""

    def slot_work(self, job: Job) -> SlotWork:
        """Estimate the work in a slot of a job, from which `backend="auto"` chooses."""
        return SlotWork()

    def first_batched_window(self, job: Job) -> int:
        """Return the window with which the batched backend first tries a job."""
        return job.program.window

    def longer_window(self, job: Job) -> int:
        """Return the window with which a job is run again after `Fault.WINDOW`."""
        return 4 * job.program.window

    def warn_of(self, job: Job, result: Any) -> None:
        """Warn of anything in a plain call's result that could mislead."""
        return

    def trial(self) -> Trial:
        """Return what a GPU must get right before it is used. Only the default model is asked."""
        raise NotImplementedError

    def padding_form(self, scenario: Any) -> Hashable | None:
        """Return what scenarios need in common to share padded arrays, or None if they cannot."""
        return None

    def padded(self, scenario: Any, shape: Shape) -> World:
        """Return a scenario inside larger arrays. Only one with a `padding_form` is asked."""
        raise NotImplementedError


def model_of(scenario: object) -> Model:
    """Return the model to which a scenario belongs."""
    for model in _MODELS.values():
        if isinstance(scenario, model.scenario_type):
            return model
    raise ValueError(f"scenario must come from todg_jax.scenario(...), got {scenario!r:.60}")


def model_for_keys(keys: Mapping[str, Any]) -> Model:
    """Return the model that a scenario's keys choose."""
    for key, model in _MODELS.items():
        if key is not None and keys.get(key) is not None:
            return model
    return _MODELS[None]


def require_policy_of(model: Model, policy: object) -> None:
    """Refuse anything but a policy of this model."""
    if isinstance(policy, model.policy_type):
        return
    for other in _MODELS.values():
        if isinstance(policy, other.policy_type):
            raise ValueError(
                f"{type(policy).__name__} is a policy of {other.name}, and the scenario is one of "
                f"{model.name}; choose a policy and a scenario of the same model"
            )
    if isinstance(policy, type) and issubclass(policy, BasePolicy):
        name = policy.__name__
        raise ValueError(f"policy must be an instance, and {name} is a class; write {name}()")
    raise ValueError(f"policy must be an instance of a todg_jax.Policy, got {policy!r:.60}")
