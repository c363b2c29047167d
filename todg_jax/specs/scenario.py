"""From a scenario file and its overrides to a `Scenario`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from todg_jax.core.model import model_for_keys
from todg_jax.specs.bounds import require_bounded
from todg_jax.specs.keys import anchored, load, merge, with_base
from todg_jax.world.world import World


def scenario(name: str | Path | Mapping[str, Any], **overrides: Any) -> Any:
    """Build the network that policies are simulated in: its sizes, arrivals, links and servers.

    Args:
        name: A packaged scenario such as "paper", the path of a YAML file, or a mapping with the
            keys of such a file. Paths in a mapping start from the current folder.
        overrides: Keys that replace the scenario's own. A mapping is merged key by key.

    >>> scenario("paper", devices=30, capacity={"high": 0.5}).devices
    30
    >>> keys = {"devices": 4, "channels": 2, "servers": 1}
    >>> scenario(keys, arrivals=0.5, capacity=1.0, service=2.0).channels
    2
    """
    require_bounded("the scenario", [name, overrides])
    changes = anchored(overrides, Path.cwd())
    if not isinstance(name, Mapping):
        return build(merge(load(name, Path.cwd()), changes), str(name))
    keys = with_base(name, Path.cwd())
    # In a sweep a mapping may carry a name, and the same mapping should serve here.
    title = keys.pop("name", "custom")
    return build(merge(keys, changes), str(title))


def build(keys: Mapping[str, Any], name: str) -> World:
    """Check the keys and convert them from seconds to slots."""
    try:
        return model_for_keys(keys).build(keys)
    except ValueError as error:
        raise ValueError(f"scenario {name}: {error}") from None
