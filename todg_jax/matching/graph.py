"""Which servers can send messages to which."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise

import numpy as np

Edges = Sequence[Sequence[int]]

GRAPHS: dict[str, Callable[[int], Edges]] = {
    "line": lambda servers: list(pairwise(range(servers))),
    "ring": lambda servers: list(pairwise([*range(servers), 0])),
    "complete": lambda servers: list(combinations(range(servers), 2)),
}


def adjacency(graph: str | Edges, servers: int) -> np.ndarray:
    """Return the (M, M) boolean adjacency matrix of a connected, undirected graph of servers.

    `graph` is "line", "ring", "complete" or a sequence of pairs of server indices. Repeated
    edges and edges from a server to itself are ignored.

    >>> adjacency([(0, 2), (1, 2)], 3).sum(axis=1)
    array([1, 1, 2])

    Raises:
        ValueError: if the name is unknown, an edge is malformed or the graph is disconnected.
    """
    if servers < 1:
        raise ValueError(f"A graph needs at least one server, got {servers}.")
    if isinstance(graph, str):
        if graph not in GRAPHS:
            raise ValueError(
                f"Unknown graph {graph!r}. Choose from {', '.join(GRAPHS)}, "
                "or give a list of edges such as [[0, 1], [1, 2]]."
            )
        graph = GRAPHS[graph](servers)
    linked = np.zeros((servers, servers), bool)
    for edge in graph:
        a, b = _ends(edge, servers)
        linked[a, b] = linked[b, a] = a != b
    _require_connected(linked)
    return linked


def _ends(edge: Sequence[int], servers: int) -> np.ndarray:
    ends = np.asarray(edge)
    if ends.shape != (2,) or ends.dtype.kind not in "iu" or ends.min() < 0 or ends.max() >= servers:
        raise ValueError(
            f"Edge {edge!r} does not join two of the {servers} servers. "
            f"Give each edge as a pair of integers from 0 to {servers - 1}."
        )
    return ends


def _require_connected(linked: np.ndarray) -> None:
    from scipy.sparse.csgraph import connected_components

    parts, part = connected_components(linked, directed=False)
    if parts > 1:
        cut_off = np.flatnonzero(part != part[0]).tolist()
        raise ValueError(
            f"The graph is disconnected: servers {cut_off} have no path to server 0, so they "
            f"cannot agree on a matching. Add edges that join its {parts} parts."
        )
