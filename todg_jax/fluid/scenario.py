"""A scenario of the fluid model, and its way to and from arrays."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from todg_jax._checks import amount, is_traced, shaped
from todg_jax._types import Numbers, Table
from todg_jax.fluid.export import export
from todg_jax.fluid.utility import Utility
from todg_jax.world.power import Processor, in_unit
from todg_jax.world.processes import Replay
from todg_jax.world.world import SCALES, World

WATTS = ("transmit_power", "power_budget")
_AXES = dict(arrivals="TN", capacity="TNLM", service="TMK", device_type="N", send_limit="TN")


class Scenario(World):
    """A network and its traffic. `todg_jax.scenario` and `Scenario.from_arrays` make one.

    It is a frozen pytree, so `replace` gives a changed copy, and `jit`, `vmap` and `grad` take it.

    Attributes:
        devices: The number of devices, N. `channels`, `servers` and `types` are L, M and K.
        stations: Whether each server has so many channels of its own.
        arrival_scale: A factor on all arrivals, as one number or as an array (N,).
        capacity_scale: A factor on all links, as one number or as an array (N,).
        service_scale: A factor on all service, as one number or as an array (M, K).

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> busier = scenario.replace(arrival_scale=2.0)
    >>> busier.devices, busier.arrival_scale
    (9, 2.0)
    """

    adjustable = (*SCALES, *WATTS)

    utility: Utility = Utility()
    local: Processor | None = None
    transmit_power: Numbers | None = None
    power_budget: Numbers | None = None
    deadline_table: Table | None = None
    """The deadlines as an array, in a copy that is made for a compiled program."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.local is not None:
            self._set(local=Processor.of(self.local, self._over_devices))
        for name in WATTS:
            value = getattr(self, name)
            if value is not None:
                spread = functools.partial(self._over_devices, name)
                self._set(**{name: in_unit(name, value, spread)})

    def _over_devices(self, name: str, value: Numbers) -> Numbers:
        """Spread values by task type over the devices. Other values stay as they are."""
        shaped(name, value, (self.devices,), (self.types,))
        if np.shape(value) in ((), (self.devices,)):
            return value
        return value[np.array(self.device_type)]  # type: ignore[index]

    @property
    def uses_energy(self) -> bool:
        """Whether anything that a device does costs energy."""
        return self.local is not None or self.transmit_power is not None

    @property
    def deadlines(self) -> Table | None:
        """Each device's deadline in slots, in whichever form this copy has them."""
        if self.deadline is None:
            return self.deadline_table
        return np.minimum(self.deadline, np.iinfo(np.int32).max).astype(np.int32)

    def for_compilation(self) -> Self:
        shared = super().for_compilation()
        vars(shared)["deadline_table"] = self.deadlines
        return shared

    def require_policy(self, policy: Any) -> None:
        """Refuse a policy whose fields do not suit this scenario. One buffer serves all queues."""
        shaped("buffer", getattr(policy, "buffer", 0))
        super().require_policy(policy)

    @classmethod
    def from_arrays(
        cls,
        arrivals: ArrayLike,
        capacity: ArrayLike,
        service: ArrayLike,
        device_type: ArrayLike,
        send_limit: ArrayLike | None = None,
        *,
        local: Mapping[str, ArrayLike] | None = None,
        transmit_power: ArrayLike | None = None,
        power_budget: ArrayLike | None = None,
        slot: float = 1.0,
        stations: bool = False,
    ) -> "Scenario":
        """Build a scenario that replays your own values for T slots, in Mbit per slot.

        Args:
            arrivals: What arrives at each device, (T, N).
            capacity: What each device can send on each channel to each server, (T, N, L, M).
            service: What each server can serve of each task type, (T, M, K).
            device_type: Each device's task type, from 0 to K - 1, (N,).
            send_limit: The most that each device may send, (T, N). It may be infinite.
            local: The devices' processors, as the key of a scenario file gives them.
            transmit_power: The watts that a device draws while it sends.
            power_budget: The watts that a device may draw on average.
            slot: The seconds in a slot. It converts only the last three arguments.
            stations: Whether each server has the L channels for itself.

        >>> arrays = np.ones((5, 2)), np.ones((5, 2, 3, 1)), np.ones((5, 1, 1))
        >>> scenario = Scenario.from_arrays(*arrays, device_type=[0, 0])
        >>> scenario.devices, scenario.channels, scenario.horizon
        (2, 3, 5)
        """
        values = {
            "arrivals": amount("arrivals", arrivals),
            "capacity": amount("capacity", capacity),
            "service": amount("service", service),
            "device_type": amount("device_type", device_type),
        }
        if send_limit is not None:
            values["send_limit"] = amount("send_limit", send_limit, infinite=True)
        shaped("slot", slot)
        sizes = _common_sizes(values)
        kinds = values["device_type"]
        if is_traced(kinds) or not np.isin(kinds, np.arange(sizes["K"])).all():
            raise ValueError(
                f"device_type must hold plain whole numbers from 0 to {sizes['K'] - 1}, "
                f"since service has {sizes['K']} types"
            )
        return cls(
            channels=sizes["L"],
            servers=sizes["M"],
            types=sizes["K"],
            device_type=tuple(int(kind) for kind in kinds),
            arrivals=Replay(values["arrivals"]),
            # A process has the devices on its last axis, so that they fill the vector lanes.
            capacity=Replay(values["capacity"].transpose(0, 3, 2, 1)),
            service=Replay(values["service"]),
            send_limit=None if send_limit is None else Replay(values["send_limit"]),
            stations=bool(stations),
            horizon=sizes["T"],
            local=local,  # type: ignore[arg-type]
            transmit_power=transmit_power,  # type: ignore[arg-type]
            power_budget=power_budget,  # type: ignore[arg-type]
            slot_seconds=amount("slot", slot, positive=True),
        )

    def to_arrays(self, slots: int, seed: int = 0) -> dict[str, Any]:
        """Draw all that happens to the network in one run, as the arguments of `from_arrays`.

        Args:
            slots: The number of slots to draw.
            seed: The run's seed, as in `simulate`.

        >>> import todg_jax as todg
        >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
        >>> scenario.to_arrays(slots=4)["capacity"].shape
        (4, 9, 4, 2)
        """
        arrays = export(self, slots, seed)
        if not self.uses_energy:
            return arrays
        keys = {name: getattr(self, name) for name in WATTS} | {"slot": self.slot_seconds}
        keys["local"] = self.local and dict(vars(self.local))
        return arrays | {name: value for name, value in keys.items() if value is not None}


def _common_sizes(arrays: dict[str, ArrayLike]) -> dict[str, int]:
    """Return the size of each named axis, on which all arrays must agree."""
    sizes: dict[str, int] = {}
    for name, array in arrays.items():
        axes = _AXES[name]
        shape = np.shape(array)
        known = ", ".join(f"{axis}={sizes[axis]}" for axis in axes if axis in sizes)
        sizes = dict(zip(axes, shape, strict=False)) | sizes
        if shape != tuple(map(sizes.get, axes)):
            given = f" with {known}" if known else ""
            raise ValueError(f"{name} must have shape ({','.join(axes)}){given}, got {shape}")
    return sizes
