"""The Hungarian method, run by servers that each know only their own devices' weights.

Every server keeps a copy of the method's state and a counter of the steps applied to it. In each
round it sends its state to its neighbours and merges theirs: the highest counter wins, and the
candidate edges at that counter are pooled. It adds the edge of least slack from its own uncovered
rows. Once every server's candidate is in the pool, it takes the Hungarian step and raises the
counter. Steps are deterministic, so servers with equal counters hold equal matchings and labels.

The scheme follows Chopra, Notarstefano, Rice and Egerstedt, "A Distributed Version of the
Hungarian Method for Multi-Robot Assignment" (arXiv 1805.08712). Only the abstract and part of the
notation table were available to us, not the pseudocode, the stopping rule or the proofs. The
details here are therefore our own, and the round counts are no reproduction of theirs. The
departures that we know of:

- An agent is a server with any number of rows, not a robot with one. It offers one candidate for
  all of them, and a step waits for every server instead of every uncovered row.
- Weight is maximised on a rectangular matrix, and devices may stay unmatched.
- The lean graph of equality edges is held as a matching and its alternating forest, from which the
  vertex cover is read off. A step adds one edge to it, so a pool keeps only its best candidate.
- Only the channels' labels are sent, and a tree's label updates are applied when it augments.
- Rounds are synchronous, and the graph is fixed and undirected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax.matching.result import Matching

NO_EDGE = np.iinfo(np.int32).max


class Rows(NamedTuple):
    """What one server alone knows. Servers with fewer than R devices are padded."""

    server: Array
    """(M,) bool: true at this server's own index."""
    devices: Array
    """(R,) int32: the devices that report to it; padding is N."""
    weights: Array
    """(R, L): their weights; -inf for padding and for edges that may not be matched."""


class Forest(NamedTuple):
    """A matching, its labels, and the alternating trees grown from the unmatched devices.

    Every field has shape (L,). All unmatched devices share one label, which falls as the method
    runs; the *level* of an edge is the value of that label at which the edge's slack is zero.
    The highest level is thus the least slack, and the matching is optimal once no level is
    positive. Levels, unlike slacks, keep a tiny weight from being rounded away beside a huge one.
    """

    owner: Array
    """The device that holds the channel, or -1."""
    price: Array
    """The channel's label. Its owner's label is the weight between them less this price."""
    level: Array
    """The level at which the channel joined a tree, or 0 if it is in none."""
    parent: Array
    """The device through which it joined."""
    root: Array
    """The unmatched device from which its tree grows."""


class Message(NamedTuple):
    """A server's state: all that it remembers, which is also what it sends."""

    counter: Array
    """Hungarian steps taken."""
    done: Array
    """True once the matching is optimal."""
    forest: Forest
    heard: Array
    """(M,) bool: the servers whose candidates for the next step are in the pool."""
    level: Array
    """The highest level in the pool, or -inf."""
    edge: Array
    """The edge at that level, as device * L + channel."""


def distributed(weights: Array, home: np.ndarray, neighbours: np.ndarray) -> Matching:
    """Find a maximum-weight matching of devices to channels, by messages between servers.

    Args:
        weights: (N, L) floats. An edge whose weight is NaN or not positive is never matched.
        home: (N,) static: the server that each device reports to.
        neighbours: (M, M) static: the adjacency matrix of the servers, from `graph.adjacency`.

    Returns:
        Each device's channel, as its own server sees it. `rounds` counts exchanges until the last
        server is done: at most H (K (K + 1) / 2 + 1) for a graph of diameter H and K = min(N, L),
        and 0 for a lone server. In each, one whole `Message` of 5 L + M + 4 numbers crosses every
        link in both directions; `volume` is their total. Devices' reports are not counted.

    >>> from todg_jax.matching.graph import adjacency
    >>> weights = jnp.array([[3.0, 2.0], [3.0, 1.0], [1.0, 1.0]])
    >>> distributed(weights, np.arange(3), adjacency("line", 3)).channel
    Array([ 1,  0, -1], dtype=int32)
    """
    servers = len(neighbours)
    rows = split(weights, home, servers)
    size = min(weights.shape)
    limit = max(servers - 1, 1) * (size * (size + 1) // 2 + 1)

    def unfinished(carry: tuple[Array, Message]) -> Array:
        rounds, states = carry
        return (rounds < limit) & ~states.done.all()

    def one_round(carry: tuple[Array, Message]) -> tuple[Array, Message]:
        rounds, states = carry
        return rounds + 1, exchange(rows, states, neighbours)

    rounds, states = lax.while_loop(unfinished, one_round, (jnp.int32(0), jax.vmap(start)(rows)))

    holds = states.forest.owner[home] == jnp.arange(len(home))[:, None]
    channel = jnp.where(holds, jnp.arange(weights.shape[1], dtype=jnp.int32), -1).max(axis=1)
    rounds = rounds.astype(float) * (servers > 1)
    message = sum(field[0].size for field in jax.tree.leaves(states))
    volume = rounds * float(message * np.count_nonzero(neighbours))
    return Matching(channel, states.done.all(), rounds, volume)


def split(weights: Array, home: np.ndarray, servers: int) -> Rows:
    """Deal the rows of `weights` out to their servers, stacked along a leading axis."""
    count = len(weights)
    if np.shape(home) != (count,) or not np.isin(home, range(servers)).all():
        raise ValueError(
            f"home must give each of the {count} devices a server from 0 to {servers - 1}, "
            f"got {home}."
        )
    mine = np.arange(servers)[:, None] == home
    devices = np.sort(np.where(mine, np.arange(count), count))[:, : mine.sum(axis=1).max()]
    usable = jnp.where(weights > 0, jnp.nan_to_num(weights), -jnp.inf)
    padded = jnp.pad(usable, ((0, 1), (0, 0)), constant_values=-jnp.inf)
    return Rows(jnp.eye(servers, dtype=bool), jnp.asarray(devices, jnp.int32), padded[devices])


def start(rows: Rows) -> Message:
    """Return a server's first state: an empty matching, and its own heaviest edge."""
    zero = jnp.zeros_like(rows.weights[0])
    nobody = jnp.full(zero.shape, -1, jnp.int32)
    forest = Forest(owner=nobody, price=zero, level=zero, parent=nobody, root=nobody)
    return Message(jnp.int32(0), jnp.bool_(False), forest, rows.server, *_candidate(rows, forest))


def exchange(rows: Rows, states: Message, neighbours: np.ndarray) -> Message:
    """Play one round: deliver each state to the neighbours, then let each server step."""
    # A short inbox is filled up with the server's own state, which merging ignores.
    width = np.count_nonzero(neighbours, axis=1).max()
    senders = np.repeat(np.arange(len(neighbours))[:, None], width, axis=1)
    for server, linked in enumerate(neighbours):
        senders[server, : np.count_nonzero(linked)] = np.flatnonzero(linked)
    inboxes = jax.tree.map(lambda field: field[senders], states)
    return jax.vmap(step)(rows, states, inboxes)


def step(rows: Rows, state: Message, inbox: Message) -> Message:
    """Play one server's round, from its own rows and state, and its neighbours' stacked states."""
    known = jax.tree.map(lambda own, sent: jnp.concatenate([own[None], sent]), state, inbox)
    return _offer(rows, _advance(_merge(known)))


def _merge(states: Message) -> Message:
    """Adopt the state with the highest counter, and pool the candidates at that counter."""
    newest = states.counter.argmax()
    state = jax.tree.map(lambda field: field[newest], states)
    current = states.counter == state.counter
    level, edge = _best(jnp.where(current, states.level, -jnp.inf), states.edge)
    heard = (states.heard & current[:, None]).any(axis=0)
    return state._replace(heard=heard, level=level, edge=edge)


def _advance(state: Message) -> Message:
    """If every server has been heard, take the Hungarian step and empty the pool."""
    ready = state.heard.all() & ~state.done
    gains = state.level > 0
    channels = len(state.forest.owner)
    target = ready & gains & (jnp.arange(channels) == state.edge % channels)
    forest = _grow(state.forest, state.edge // channels, target, state.level)
    forest = _augment(forest, target & (forest.owner < 0), state.level)
    return Message(
        counter=state.counter + ready,
        done=state.done | (ready & ~gains) | (forest.owner >= 0).all(),
        forest=forest,
        heard=state.heard & ~ready,
        level=jnp.where(ready, -jnp.inf, state.level),
        edge=state.edge,
    )


def _offer(rows: Rows, state: Message) -> Message:
    """Add the server's own candidate to the pool."""
    level, edge = _candidate(rows, state.forest)
    level, edge = _best(jnp.stack([level, state.level]), jnp.stack([edge, state.edge]))
    return state._replace(heard=state.heard | rows.server, level=level, edge=edge)


def _candidate(rows: Rows, forest: Forest) -> tuple[Array, Array]:
    """Find the least-slack edge from one of these devices in a tree to a channel in none."""
    channels = len(forest.owner)
    in_tree = forest.level > 0
    surplus = rows.weights - forest.price
    holds = rows.devices[:, None] == forest.owner
    # How far each device's label lies above the shared one; inf for a device in no tree.
    excess = jnp.where(holds, jnp.where(in_tree, surplus - forest.level, jnp.inf), 0).sum(axis=1)
    levels = jnp.where(in_tree, -jnp.inf, surplus - excess[:, None])
    return _best(levels, rows.devices[:, None] * channels + jnp.arange(channels, dtype=jnp.int32))


def _best(levels: Array, edges: Array) -> tuple[Array, Array]:
    """Return the highest level and its edge. Ties go to the lowest edge, so all servers agree."""
    level = levels.max()
    return level, jnp.where(levels == level, edges, NO_EDGE).min()


def _grow(forest: Forest, device: Array, target: Array, level: Array) -> Forest:
    """Hang the channel marked in `target`, if any, on the tree of `device`."""
    root = jnp.where(forest.owner == device, forest.root, -1).max()
    return forest._replace(
        level=jnp.where(target, level, forest.level),
        parent=jnp.where(target, device, forest.parent),
        root=jnp.where(target, jnp.where(root < 0, device, root), forest.root),
    )


def _augment(forest: Forest, end: Array, level: Array) -> Forest:
    """Flip the path to the free channel marked in `end`, if any; reprice and remove its tree."""

    def flip(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        owner, at = carry
        device = jnp.where(at, forest.parent, -1).max()
        return jnp.where(at, device, owner), forest.owner == device

    owner, _ = lax.while_loop(lambda carry: carry[1].any(), flip, (forest.owner, end))
    tree = (forest.level > 0) & (forest.root == jnp.where(end, forest.root, -1).max())
    return forest._replace(
        owner=owner,
        price=forest.price + jnp.where(tree, forest.level - level, 0),
        level=jnp.where(tree, 0, forest.level),
    )
