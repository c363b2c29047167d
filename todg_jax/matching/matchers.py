"""Choosing a matcher."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._checks import one_of, whole
from todg_jax._types import Weights
from todg_jax.matching.auction import parallel_auction
from todg_jax.matching.distributed import distributed
from todg_jax.matching.graph import adjacency
from todg_jax.matching.hungarian import hungarian
from todg_jax.matching.result import Matching, device_indices, legal_matching
from todg_jax.matching.stations import StationWeights, parallel_station_auction

MATCHERS = ("auction", "hungarian", "distributed")
_SERVERS_OUTSIDE_A_SCENARIO = 3


@dataclasses.dataclass(frozen=True)
class Distributed:
    """A matcher in which the servers find the best matching by sending messages to each other.

    It is exact. A simulation that uses it also reports the rounds and the volume of the messages.

    Args:
        graph: Which servers are linked: "line", "ring", "complete", or pairs of server indices.
        home: The server that each device reports to. By default device n reports to n mod M.
        servers: Their number M, for `match`. A simulation takes it from its scenario.

    >>> import todg_jax as todg
    >>> todg.match([[3.0, 2.0], [2.0, 0.0]], Distributed("line", servers=2)).tolist()
    [1, 0]
    """

    graph: str | Sequence[Sequence[int]] = "ring"
    home: Sequence[int] | None = None
    servers: int | None = None

    def __post_init__(self) -> None:
        # Lists become tuples, because a static argument of `jit` must be hashable.
        try:
            if not isinstance(self.graph, str):
                vars(self)["graph"] = tuple(map(tuple, self.graph))
            if self.home is not None:
                vars(self)["home"] = tuple(whole("home", server, 0) for server in self.home)
        except TypeError:
            raise ValueError(
                "graph must be a name or a list of pairs of servers, and home a list of servers"
            ) from None


Matcher = str | Distributed | Callable[[Array], Array]
"""A name, or a user's function from weights (N, L) to each device's channel (N,), or -1."""
Solve = Callable[[Weights | StationWeights], Matching]
_SolveTable = Callable[[Weights], Matching]


class Solvers:
    """The central matchers in plain XLA. A backend may override them with faster forms."""

    def auction(self, weights: Weights) -> Matching:
        return parallel_auction(weights)

    def hungarian(self, weights: Weights) -> Matching:
        return hungarian(weights)

    def station_auction(self, weights: StationWeights) -> Matching:
        return parallel_station_auction(weights)


def solver(matcher: Matcher, servers: int | None, forms: Solvers) -> Solve:
    """Check a matcher, and return the function that matches non-negative weights with it."""
    on_table = _table_solver(matcher, servers, forms)

    def solve(weights: Weights | StationWeights) -> Matching:
        if not isinstance(weights, StationWeights):
            return on_table(weights)
        if matcher == "auction":
            return forms.station_auction(weights)
        return on_table(weights.as_table())

    return solve


def _table_solver(matcher: Matcher, servers: int | None, forms: Solvers) -> _SolveTable:
    if isinstance(matcher, Distributed):
        return _on_graph(matcher, servers)
    if callable(matcher):
        if isinstance(matcher, type) or not isinstance(matcher, Hashable):
            raise ValueError(
                f"matcher must be a function or a hashable object, got {matcher!r:.60}"
            )
        return functools.partial(_held_to_the_rules, matcher)
    central = {"auction": forms.auction, "hungarian": forms.hungarian}
    return central.get(one_of("matcher", matcher, MATCHERS)) or _on_graph(Distributed(), servers)


def _held_to_the_rules(matcher: Callable[[Array], Array], weights: Weights) -> Matching:
    """Call a user's matcher, and void claims on channels that are absent, taken or worthless."""
    channels, devices = weights.shape
    channel = device_indices("a matcher's channels", matcher(weights.T), devices)
    usable = weights[channel, jnp.arange(devices)] > 0
    return legal_matching(jnp.where(usable, channel, -1), channels)


def _on_graph(matcher: Distributed, servers: int | None) -> _SolveTable:
    if servers and matcher.servers not in (None, servers):
        raise ValueError(f"the matcher has {matcher.servers} servers but the scenario {servers}")
    count = whole("servers", servers or matcher.servers or _SERVERS_OUTSIDE_A_SCENARIO)
    neighbours = adjacency(matcher.graph, count)

    def solve(weights: Weights) -> Matching:
        home = np.arange(weights.shape[1]) % count if matcher.home is None else matcher.home
        return distributed(weights.T, np.array(home), neighbours)

    return solve
