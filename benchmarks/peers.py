"""`siqs`, 1,000 Euler steps, final state summarised: our engine beside its peers, on all cores."""

import tempfile

from .rivals import MODEL, diffeqsolve, numba_loop, simd_c, unsafe_path, virtual_tree
from .timing import ours, print_machine, race


def main():
    print_machine()

    with tempfile.TemporaryDirectory() as folder:
        peers = {
            10: diffeqsolve("UnsafeBrownianPath", unsafe_path, 4096, 8),
            150: diffeqsolve("VirtualBrownianTree", virtual_tree, 1024, 1),
            6: numba_loop(64_000),
            0.75: simd_c(folder, 1_000_000),
        }
        euler = ours("euler", MODEL, 1_000_000, solver="euler", saves=2)
        default = ours("default run", MODEL, 1_000_000)
        speeds, results = race([euler, default, *peers.values()], rounds=7)

    print(f"{'':22}{'M steps/s':>10}{'mean I':>9}{'euler is':>10}{'target':>8}")
    for name in ("euler", "default run"):
        print(f"{name:22}{speeds[name]:10.1f}{results[name].mean['I'][-1]:9.3f}")
    for target, peer in peers.items():
        speed, ratio = speeds[peer.name], speeds["euler"] / speeds[peer.name]
        print(f"{peer.name:22}{speed:10.1f}{results[peer.name]:9.3f}{ratio:9.2f}x{target:8}")
    print(f"\nThe default run keeps {speeds['default run'] / speeds['euler']:.2f} (target 0.5).")


if __name__ == "__main__":
    main()
