"""Compiles for an H100, and reads the kernels off the result."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.experimental import topologies

MEMORY = 80 * 2**30
_DESCRIPTION = f"""
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: {MEMORY}
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability {{ major: 9 }}
}}
platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 7 }} device_description_str: "H100"
"""
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
_OPERATION = re.compile(r" = (?:\(.*?\)|\S+) ([\w-]+)\(")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def compile_for_it(function: Callable[..., Any], *arguments: Any) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(_device())
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding) for each in arguments]
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})


@functools.cache
def _device() -> Any:
    gpu = topologies.get_topology_desc(
        platform="cuda", target_config=_DESCRIPTION, topology="1x1x1"
    )
    return gpu.devices[0]


class Kernels:
    """Those of a compiled program, from its text."""

    def __init__(self, text: str) -> None:
        found = _COMPUTATION.findall(text)
        self.lines = {name: body.splitlines() for _, name, body in found}
        (self.entry,) = (name for is_entry, name, _ in found if is_entry)

    def count(self) -> int:
        return self._launches(self.entry, 1, None)

    def launches(self, calls: int, trips: Mapping[int, int]) -> int:
        """In so many calls, during which each numbered loop made these trips in all."""
        return self._launches(self.entry, calls, trips)

    def _launches(self, computation: str, runs: int, trips: Mapping[int, int] | None) -> int:
        """With no trips, every kernel counts once."""
        total = 0
        for line in self.lines[computation]:
            found = _OPERATION.search(line)
            if found is None or found[1] in _NO_KERNEL:
                continue
            if found[1] == "while":
                total += self._of_a_loop(line, runs, trips)
            elif found[1] in ("call", "conditional"):
                callees = re.findall(
                    r"%([\w.-]+)", re.split("to_apply|_computations?=", line, maxsplit=1)[1]
                )
                each = [self._launches(name, runs, trips) for name in callees]
                total += sum(each) if trips is None else max(each)
            else:
                total += runs
        return total

    def _of_a_loop(self, line: str, runs: int, trips: Mapping[int, int] | None) -> int:
        body, test = (re.findall(rf"{part}=%([\w.-]+)", line)[0] for part in ("body", "condition"))
        if trips is None:
            return self._launches(body, 1, None) + self._launches(test, 1, None)
        if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
            return self._launches(body, runs * int(known[1]), trips)
        (number,) = re.findall(r'loop-(\d+)/while"', line)
        made = trips.get(int(number), 0)
        # The host fetches the result of each test, which counts as a launch too.
        tests = runs + made
        return self._launches(body, made, trips) + self._launches(test, tests, trips) + tests
