"""`siqs`, 1,000 Euler steps, final state summarised: our engine beside its peers, on all cores."""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np

import stochepi_jax as se

from .timing import DT, STEPS, T_END, Contender, ours, print_machine, race

CORES = len(os.sched_getaffinity(0))
# The peers get a CPU device a core. Our engine gains nothing from that, and does not need it.
jax.config.update("jax_num_cpu_devices", CORES)
MODEL = se.models.siqs()
PARAMETERS = np.array(list(MODEL.parameters.values()))
START = np.array(list(MODEL.initial.values()))


class ScalarNoise(diffrax.ControlTerm):
    def prod(self, vf, control):
        return jax.tree.map(lambda coefficient: coefficient * control, vf)


def diffeqsolve(name, brownian, adjoint, tile, tiles):
    """`vmap(diffeqsolve)` with a scalar a compartment, in tiles, sharded over the cores."""
    p = {key: np.float32(value) for key, value in MODEL.parameters.items()}

    def noise(t, y, p):
        return {"Q": jnp.zeros(()), **MODEL.equations.diffusion(t, y, p)["B"]}

    def one_path(key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(MODEL.equations.drift), ScalarNoise(noise, brownian(key))
        )
        y0 = {key: jnp.float32(value) for key, value in MODEL.initial.items()}
        solution = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, T_END, DT, y0, p, adjoint=adjoint, max_steps=STEPS + 8
        )
        return solution.ys["I"][0]

    mesh = jax.sharding.Mesh(jax.devices(), "cores")
    shards = jax.P("cores")
    on_each = jax.shard_map(
        lambda keys: jax.lax.map(jax.vmap(one_path), keys),
        mesh=mesh,
        in_specs=shards,
        out_specs=shards,
        check_vma=False,
    )
    run = jax.jit(on_each, compiler_options={"xla_cpu_prefer_vector_width": 512})
    keys = jax.random.split(jax.random.key(0), (tiles * CORES, tile))
    return Contender(name, lambda: float(run(keys).mean()), keys.size * STEPS)


@numba.njit(parallel=True, fastmath=True)
def numba_paths(p, start, paths):
    """Several paths advance together, so that one's square root does not stall the next."""
    A, mu, beta, b, gamma, rho, mu1, delta, mu2, sigma = p
    group, final = 64, np.empty(paths)
    for index in numba.prange(paths // group):
        S, I, Q = np.full(group, start[0]), np.full(group, start[1]), np.full(group, start[2])
        z = np.empty(group)
        for _ in range(STEPS):
            for k in range(group):
                z[k] = np.random.standard_normal()
            for k in range(group):
                s, i, q = S[k], I[k], Q[k]
                bN = b * (s + i + q)
                new = s * i / (1 + bN + np.sqrt(1 + 2 * bN)) * (beta * DT + sigma * DT**0.5 * z[k])
                S[k] = s + (A - mu * s + gamma * i + rho * q) * DT - new
                I[k] = i + new - (mu + mu1 + delta + gamma) * i * DT
                Q[k] = q + (delta * i - (mu + mu2 + rho) * q) * DT
        final[index * group : (index + 1) * group] = I
    return final.mean()


def simd_c(folder, paths):
    source, built = Path(__file__).with_name("siqs_limit.c"), Path(folder)
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]
    subprocess.run(["cc", *flags, "-fPIC", "-c", source, "-o", built / "c.o"], check=True)
    subprocess.run(["cc", "-shared", "-fopenmp", built / "c.o", "-o", built / "c.so"], check=True)
    library = ctypes.CDLL(str(built / "c.so"))
    p, start, sums = np.float32(PARAMETERS), np.float32(START), np.zeros(2)

    def run():
        library.siqs(p.ctypes, start.ctypes, ctypes.c_float(DT), STEPS, paths, 0, sums.ctypes)
        return sums[0] / paths

    return Contender("SIMD C", run, paths * STEPS)


def main():
    print_machine()

    def unsafe(key):
        return diffrax.UnsafeBrownianPath((), key)

    def tree(key):
        return diffrax.VirtualBrownianTree(0, T_END, DT, (), key)

    with tempfile.TemporaryDirectory() as folder:
        peers = {
            7: diffeqsolve("UnsafeBrownianPath", unsafe, diffrax.ForwardMode(), 4096, 8),
            150: diffeqsolve("VirtualBrownianTree", tree, diffrax.ForwardMode(), 1024, 1),
            6: Contender("numba", lambda: numba_paths(PARAMETERS, START, 64_000), 64_000 * STEPS),
            0.4: simd_c(folder, 1_000_000),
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
