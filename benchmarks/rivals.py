"""The mean of I in `siqs` by Euler's scheme, as others would compute it, on all cores."""

import ctypes
import os
import subprocess
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np

import stochepi_jax as se

from .timing import STEPS, T_END, Contender

CORES = len(os.sched_getaffinity(0))
# The peers get a CPU device a core. Our engine gains nothing from that, and does not need it.
jax.config.update("jax_num_cpu_devices", CORES)
MODEL = se.models.siqs()
PARAMETERS = np.array(list(MODEL.parameters.values()))
START = np.array(list(MODEL.initial.values()))


class ScalarNoise(diffrax.ControlTerm):
    def prod(self, vf, control):
        return jax.tree.map(lambda coefficient: coefficient * control, vf)


def unsafe_path(key, dt):
    return diffrax.UnsafeBrownianPath((), key)


def virtual_tree(key, dt):
    return diffrax.VirtualBrownianTree(0, T_END, dt, (), key)


def diffeqsolve(name, brownian, tile, tiles, steps=STEPS):
    """`vmap(diffeqsolve)` with a scalar a compartment, in tiles, sharded over the cores."""
    p = {key: np.float32(value) for key, value in MODEL.parameters.items()}
    dt, options = T_END / steps, {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 8}

    def noise(t, y, p):
        return {"Q": jnp.zeros(()), **MODEL.equations.diffusion(t, y, p)["B"]}

    def one_path(key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(MODEL.equations.drift), ScalarNoise(noise, brownian(key, dt))
        )
        y0 = {key: jnp.float32(value) for key, value in MODEL.initial.items()}
        solution = diffrax.diffeqsolve(terms, diffrax.Euler(), 0, T_END, dt, y0, p, **options)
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
    return Contender(name, lambda: float(run(keys).mean()), keys.size * steps)


@numba.njit(parallel=True, fastmath=True)
def _numba_paths(p, start, paths, steps):
    """Several paths advance together, so that one's square root does not stall the next."""
    A, mu, beta, b, gamma, rho, mu1, delta, mu2, sigma = p
    group, final, dt = 64, np.empty(paths), T_END / steps
    for index in numba.prange(paths // group):
        S, I, Q = np.full(group, start[0]), np.full(group, start[1]), np.full(group, start[2])
        z = np.empty(group)
        for _ in range(steps):
            for k in range(group):
                z[k] = np.random.standard_normal()
            for k in range(group):
                s, i, q = S[k], I[k], Q[k]
                bN = b * (s + i + q)
                new = s * i / (1 + bN + np.sqrt(1 + 2 * bN)) * (beta * dt + sigma * dt**0.5 * z[k])
                S[k] = s + (A - mu * s + gamma * i + rho * q) * dt - new
                I[k] = i + new - (mu + mu1 + delta + gamma) * i * dt
                Q[k] = q + (delta * i - (mu + mu2 + rho) * q) * dt
        final[index * group : (index + 1) * group] = I
    return final.mean()


def numba_loop(paths, steps=STEPS):
    paths += -paths % 64
    return Contender("numba", lambda: _numba_paths(PARAMETERS, START, paths, steps), paths * steps)


def simd_c(folder, paths, steps=STEPS):
    source, built = Path(__file__).with_name("siqs_limit.c"), Path(folder)
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]
    subprocess.run(["cc", *flags, "-fPIC", "-c", source, "-o", built / "c.o"], check=True)
    subprocess.run(["cc", "-shared", "-fopenmp", built / "c.o", "-o", built / "c.so"], check=True)
    library = ctypes.CDLL(str(built / "c.so"))
    p, start, sums = np.float32(PARAMETERS), np.float32(START), np.zeros(2)

    def run():
        library.siqs(
            p.ctypes, start.ctypes, ctypes.c_float(T_END / steps), steps, paths, 0, sums.ctypes
        )
        return sums[0] / paths

    return Contender("SIMD C", run, paths * steps)
