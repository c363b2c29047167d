"""Compiling with XLA's GPU compiler for a GPU that is not there, and reading the program."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

_TARGET = """platform_name: "CUDA" device_description_str: "{name}"
dnn_version_info {{ major: 9 minor: 7 }} runtime_version {{ major: 12 minor: 9 }}
gpu_device_info {{
  cuda_compute_capability {{ major: {major} minor: 0 }} driver_version: "12.9.0"
  runtime_version: "12.9.0" core_count: {cores} fpus_per_core: 64 clock_rate_ghz: 1.4
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536 shared_memory_per_block: 49152
  shared_memory_per_block_optin: {shared} shared_memory_per_core: {shared}
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  device_memory_size: {memory} l2_cache_size: {cache} memory_bandwidth: {bandwidth} }}"""
GPUS = {
    "A100": dict(
        major=8, cores=108, shared=166912, memory=40 << 30, cache=40 << 20, bandwidth=1555 * 10**9
    ),
    "V100": dict(
        major=7, cores=80, shared=98304, memory=16 << 30, cache=6 << 20, bandwidth=900 * 10**9
    ),
}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_LOOKUPS = {"gather", "dynamic-slice", "slice"}
_IN_PLACE = {"dynamic-update-slice": 1, "scatter": 2}
"""With the place of the operand that holds the new values."""
_MOVES = {"broadcast", "copy", "reshape", "transpose", "slice", "dynamic-update-slice", "iota"}
"""Steps that only say where numbers come from or go to."""
SECTOR = 32
"""The bytes that a GPU reads or writes for one scattered number, if no neighbour shares them."""


def placed_on(name: str, arrays: object) -> object:
    """Stand-ins for some arrays, on a GPU of this kind."""
    jax.devices()
    target = _TARGET.format(name=name, **GPUS[name])
    gpu = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.NamedSharding(jax.sharding.Mesh(gpu.devices, "gpu"), jax.P())
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arrays)


class _Step(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    rest: str

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """The numbers in each of its outputs, and the bytes in a number."""
        return [
            (math.prod(map(int, filter(None, dims.split(",")))), max(1, int(bits or 8) // 8))
            for bits, dims in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        ]

    @property
    def bytes(self) -> int:
        return sum(count * size for count, size in self.sizes)


class Cost(NamedTuple):
    kernels: float = 0
    trips: float = 0
    stops: float = 0
    """For the host to learn whether a loop goes on, or which branch is taken."""
    bytes: float = 0
    operations: float = 0


class Compiled:
    """A compiled program's text, as computations made of steps."""

    def __init__(self, text: str, scattered: int = SECTOR) -> None:
        """A number that is gathered or scattered is charged `scattered` bytes."""
        self._scattered = scattered
        self._entry = re.search(r"^ENTRY %([\w.\-]+)", text, re.M)[1]
        self._steps = {
            name: {step.name: step for step in self._parse(body)}
            for name, body in re.findall(
                r"^(?:ENTRY )?%([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M
            )
        }

    @staticmethod
    def _parse(body: str) -> Iterator[_Step]:
        pattern = r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z\-]+)\((.*?)\)(.*)"
        for name, shape, kind, operands, rest in re.findall(pattern, body, re.M):
            yield _Step(name, shape, kind, re.findall(r"%([\w.\-]+)", operands), rest)

    def cost(self, trips: Mapping[str, float], name: str | None = None) -> Cost:
        """Of one pass. `trips` gives those of each data-dependent loop by its scope's name."""
        total, steps = np.zeros(len(Cost._fields)), self._steps[name or self._entry]
        for step in steps.values():
            called = re.findall(r"%([\w.\-]+)", step.rest)
            if step.kind == "while":
                counted = re.search(r'known_trip_count":\{"n":"(\d+)', step.rest)
                count = (
                    int(counted[1]) if counted else trips[re.findall(r"loop_\w+", step.rest)[-1]]
                )
                test, body = (np.array(self.cost(trips, part)) for part in called[:2])
                total += count * (body + Cost(trips=1))
                total += 0 if counted else (count + 1) * (test + Cost(stops=1))
            elif step.kind == "conditional":
                total += np.add(max(self.cost(trips, branch) for branch in called), Cost(stops=1))
            elif step.kind == "call":
                total += self.cost(trips, called[0])
            elif step.kind not in _FREE and not step.kind.endswith("-done"):
                traffic = self._traffic(step, steps)
                total += Cost(kernels=1, bytes=traffic, operations=self._operations(step, steps))
        return Cost(*total)

    def _operations(self, step: _Step, steps: Mapping[str, _Step]) -> int:
        """Count a kernel's arithmetic from above: each step as often as the kernel's widest.

        A fused kernel computes a small operand anew for each number that it is broadcast to.
        """
        if step.kind == "fusion":
            inner = self._steps[re.search(r"calls=%([\w.\-]+)", step.rest)[1]]
            return self._arithmetic(list(inner.values()), inner)
        return self._arithmetic([step], steps)

    def _arithmetic(self, kernel: list[_Step], steps: Mapping[str, _Step]) -> int:
        operations = 0
        width = 0
        for step in kernel:
            if step.kind in _FREE | _MOVES:
                continue
            # A reduction, a sort or a scatter applies a function to each number of an operand.
            applied = re.search(r"to_apply=%([\w.\-]+)", step.rest)
            if not applied:
                operations += 1
                width = max(width, step.sizes[0][0])
                continue
            each = sum(inner.kind not in _FREE for inner in self._steps[applied[1]].values())
            count = steps[step.operands[_IN_PLACE.get(step.kind, 0)]].sizes[0][0]
            if step.kind == "sort":
                # A bitonic sort of rows of this length makes so many passes.
                length = max(2, int(re.search(r"(\d+)\]", step.shape)[1]))
                each *= math.ceil(math.log2(length) ** 2 / 2)
            operations += each
            width = max(width, count)
        return operations * width

    def _traffic(self, step: _Step, steps: Mapping[str, _Step]) -> int:
        """What a kernel reads and writes. Of a table that is only what it touches."""
        if step.kind != "fusion":
            return step.bytes + sum(steps[name].bytes for name in step.operands)
        inner = self._steps[re.search(r"calls=%([\w.\-]+)", step.rest)[1]]

        def moved(name: str, user: _Step) -> int:
            """The bytes of `name` that `user` reads."""
            whole = inner[name].bytes
            if user.kind == "bitcast":
                return max(read(user.name), 0) or whole
            if user.operands[0] == name and user.kind in _LOOKUPS:
                return min(
                    whole,
                    user.sizes[0][0] * self._scattered if user.kind == "gather" else user.bytes,
                )
            return written(user) if user.operands[0] == name and user.kind in _IN_PLACE else whole

        def read(name: str) -> int:
            uses = sum(moved(name, user) for user in inner.values() if name in user.operands)
            return min(uses, inner[name].bytes)

        def written(root: _Step) -> int:
            if root.kind in ("tuple", "bitcast"):
                return sum(written(inner[name]) for name in root.operands)
            if root.kind not in _IN_PLACE:
                return root.bytes
            new = inner[root.operands[_IN_PLACE[root.kind]]]
            return min(
                root.bytes,
                new.sizes[0][0] * self._scattered if root.kind == "scatter" else new.bytes,
            )

        inputs = [name for name, each in inner.items() if each.kind == "parameter"]
        return sum(map(read, inputs)) + written(list(inner.values())[-1])
