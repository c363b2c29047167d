"""The public face of a world, and its way to and from arrays."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from todg_jax._checks import amount, is_traced, shaped
from todg_jax._types import Numbers
from todg_jax.fluid.export import export
from todg_jax.fluid.utility import Utility
from todg_jax.world.power import Processor, in_unit
from todg_jax.world.processes import Replay
from todg_jax.world.world import SCALES, World

WATTS = ("transmit_power", "power_budget")


class Scenario(World):
    """A pytree, made by `todg_jax.scenario` or `Scenario.from_arrays`.

    The scales multiply every draw, and are the handles for sensitivity studies. `arrival_scale`
    and `capacity_scale` may be (N,) arrays, and `service_scale` an (M, K) array.
    """

    adjustable = (*SCALES, *WATTS)

    utility: Utility = Utility()
    local: Processor | None = None
    transmit_power: Numbers | None = None
    power_budget: Numbers | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.local is not None:
            self._set(local=Processor.of(self.local, self._over_devices))
        for name in WATTS:
            if (value := getattr(self, name)) is not None:
                spread = functools.partial(self._over_devices, name)
                self._set(**{name: in_unit(name, value, spread)})

    def _over_devices(self, name: str, value: Numbers) -> Numbers:
        shaped(name, value, (self.devices,), (self.types,))
        by_type = np.shape(value) not in ((), (self.devices,))
        return value[np.array(self.device_type)] if by_type else value  # type: ignore[index]

    @property
    def uses_energy(self) -> bool:
        return self.local is not None or self.transmit_power is not None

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
    ) -> "Scenario":
        """Replay values in Mbit per slot, of shapes (T,N), (T,N,L,M), (T,M,K), (N,) and (T,N).

        A send limit may be infinite. The last four are as the keys of a scenario file, and
        `slot` converts only them.
        """
        arrays = {
            "arrivals": (amount("arrivals", arrivals), "TN"),
            "capacity": (amount("capacity", capacity), "TNLM"),
            "service": (amount("service", service), "TMK"),
            "device_type": (amount("device_type", device_type), "N"),
        }
        if send_limit is not None:
            arrays["send_limit"] = amount("send_limit", send_limit, infinite=True), "TN"
        shaped("slot", slot)
        sizes = _common_sizes(arrays)
        values = {name: array for name, (array, _) in arrays.items()}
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
            capacity=Replay(values["capacity"].transpose(0, 3, 2, 1)),
            service=Replay(values["service"]),
            send_limit=None if send_limit is None else Replay(values["send_limit"]),
            horizon=sizes["T"],
            local=local,  # type: ignore[arg-type]
            transmit_power=transmit_power,  # type: ignore[arg-type]
            power_budget=power_budget,  # type: ignore[arg-type]
            slot_seconds=amount("slot", slot, positive=True),
        )

    def to_arrays(self, slots: int, seed: int = 0) -> dict[str, Any]:
        """The world of run `seed`, as the arguments of `from_arrays`."""
        arrays = export(self, slots, seed)
        if not self.uses_energy:
            return arrays
        keys = {name: getattr(self, name) for name in WATTS} | {"slot": self.slot_seconds}
        keys["local"] = self.local and dict(vars(self.local))
        return arrays | {name: value for name, value in keys.items() if value is not None}


def _common_sizes(arrays: dict[str, tuple[ArrayLike, str]]) -> dict[str, int]:
    """The size of each named axis, on which all arrays must agree."""
    sizes: dict[str, int] = {}
    for name, (array, axes) in arrays.items():
        shape, known = np.shape(array), [f"{a}={sizes[a]}" for a in axes if a in sizes]
        pairs = zip(axes, shape, strict=False)
        if len(shape) != len(axes) or any(sizes.setdefault(a, n) != n for a, n in pairs):
            given = f" with {', '.join(known)}" if known else ""
            raise ValueError(f"{name} must have shape ({','.join(axes)}){given}, got {shape}")
    return sizes
