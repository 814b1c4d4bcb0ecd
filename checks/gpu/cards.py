"""Two cards, as devices that XLA can compile for and cannot run on. Figures are NVIDIA's."""

from typing import NamedTuple

import jax
from jax.experimental import topologies


class Card(NamedTuple):
    name: str
    capability: int
    cores: int
    units_a_core: int
    gigahertz: float
    shared_memory: int
    cache: int
    bandwidth: int
    memory: int

    @property
    def operations_a_second(self):
        return self.cores * self.units_a_core * self.gigahertz * 1e9

    def devices(self, count=1):
        jax.devices()
        limits = {
            "threads_per_block_limit": 1024,
            "threads_per_warp": 32,
            "threads_per_core_limit": 2048,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 65535,
            "block_dim_limit_z": 65535,
            "registers_per_core_limit": 65536,
            "registers_per_block_limit": 65536,
            "shared_memory_per_block": 49152,
            "shared_memory_per_block_optin": self.shared_memory - 1024,
            "shared_memory_per_core": self.shared_memory,
            "l2_cache_size": self.cache,
            "memory_bandwidth": self.bandwidth,
            "device_memory_size": self.memory,
            "core_count": self.cores,
            "fpus_per_core": self.units_a_core,
            "clock_rate_ghz": self.gigahertz,
        }
        listed = " ".join(f"{key}: {value}" for key, value in limits.items())
        target = f"""
            gpu_device_info {{ {listed} cuda_compute_capability {{ major: {self.capability} }} }}
            platform_name: "CUDA"
            device_description_str: "{self.name}"
            dnn_version_info {{ major: 9 minor: 7 }}
            runtime_version {{ major: 12 minor: 9 }}
        """
        layout = {1: "1x1x1", 8: "1x2x4"}[count]
        found = topologies.get_topology_desc(
            self.name, "cuda", target_config=target, topology=layout
        )
        return tuple(found.devices)


A100 = Card("A100", 8, 108, 64, 1.41, 167_936, 40 * 2**20, 1_555_200_000_000, 42_331_013_120)
H100 = Card("H100", 9, 132, 128, 1.98, 233_472, 50 * 2**20, 3_352_320_000_000, 84_978_434_048)
