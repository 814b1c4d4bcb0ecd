"""An SEIR model by age and by place, with invented numbers, and the same in numba and epydemix."""

import numba
import numpy as np

import stochepi_jax as se

BETA, SIGMA, ONSET, RECOVERY, FIRST = 0.035, 0.003, 0.5, 0.25, 1e-3
NOISES = {"one noise": None, "diffusion": "diffusion", "counts": "counts"}


def tables(ages):
    """The people of each age, and contacts that are most common between like ages."""
    rng, age = np.random.default_rng(0), np.arange(ages) / ages
    contacts = np.exp(-5 * abs(age[:, None] - age)) * rng.uniform(0.5, 1.5, (ages, ages))
    return rng.integers(30_000, 60_000, ages), contacts * 14.4 / contacts.sum(axis=1).mean()


def commuting(places):
    away = np.random.default_rng(1).uniform(0, 1, (places, places)) ** 4
    return 0.95 * np.eye(places) + 0.05 * away / away.sum(axis=1, keepdims=True)


def seir(noise, ages=0, places=0):
    """With no ages it has no groups, and with no places only ages."""
    people, contacts = tables(max(ages, 1))
    groups = {name: count for name, count in (("age", ages), ("place", places)) if count}
    parameters = {"beta": BETA, "N": people.squeeze(), "C": contacts.squeeze()}
    if places:
        parameters |= {"N": np.outer(people, np.ones(places)), "M": commuting(places)}

    def infection(t, y, p):
        met = (y.I / p.N) @ p.M.T if places else y.I / p.N
        return p.beta * y.S * (p.C @ met if ages else p.C * met)

    flows = {
        "infection": se.Flow("S", "E", infection),
        "onset": se.Flow("E", "I", lambda t, y, p: ONSET * y.E),
        "recovery": se.Flow("I", "R", lambda t, y, p: RECOVERY * y.I),
    }
    first = np.round(FIRST * parameters["N"])
    return se.Model.from_flows(
        flows,
        parameters,
        {"S": parameters["N"] - 2 * first, "E": first, "I": first, "R": 0},
        groups=groups,
        infected=["E", "I"],
        demographic=NOISES[noise],
        noise=None if NOISES[noise] else {"beta": SIGMA},
    )


def in_numba(noise, ages, dt):
    """A function of the paths and the steps that gives the mean of R at the end.

    Each core takes whole paths, in float32. The noise and the sizes are known when it is compiled,
    so that the loops over ages are vectorised.
    """
    people, contacts = tables(ages)
    met_by = np.ascontiguousarray((contacts / people).T, np.float32)
    first, kind = np.round(FIRST * people).astype(np.float32), list(NOISES).index(noise)
    healthy, (onset, recovery) = people - 2 * first, np.float32([ONSET * dt, RECOVERY * dt])

    @numba.njit(parallel=True, fastmath=True)
    def run(paths, steps):
        total = np.zeros(paths)
        for path in numba.prange(paths):
            total[path] = one_path(steps)
        return total.mean()

    @numba.njit(fastmath=True, error_model="numpy")
    def one_path(steps):
        S, E, I, force = healthy.astype(np.float32), first.copy(), first.copy(), first.copy()
        for _ in range(steps):
            shock = SIGMA * dt**0.5 * np.random.standard_normal() if kind == 0 else 0.0
            beta = np.float32(BETA * dt + shock)
            for i in range(ages):
                force[i] = 0
            for j in range(ages):
                infectious = beta * I[j]
                for i in range(ages):
                    force[i] += met_by[j, i] * infectious
            for i in range(ages):
                new, ill, well = S[i] * force[i], onset * E[i], recovery * I[i]
                if kind == 1:
                    new += np.float32(np.sqrt(max(new, 0)) * np.random.standard_normal())
                    ill += np.float32(np.sqrt(max(ill, 0)) * np.random.standard_normal())
                    well += np.float32(np.sqrt(max(well, 0)) * np.random.standard_normal())
                elif kind == 2:
                    new = np.float32(np.random.binomial(int(S[i]), -np.expm1(-force[i])))
                    ill = np.float32(np.random.binomial(int(E[i]), -np.expm1(-onset)))
                    well = np.float32(np.random.binomial(int(I[i]), -np.expm1(-recovery)))
                S[i] -= new
                E[i] += new - ill
                I[i] += ill - well
        return people.sum() - (S + E + I).sum()

    return run


def by_epydemix(people, contacts, paths, days, dt):
    """The mean of R at the end, in whole people. It runs on one core."""
    from epydemix import EpiModel
    from epydemix.population import Population

    population = Population()
    population.add_population(people)
    population.add_contact_matrix(contacts)
    model = EpiModel(compartments=list("SEIR"))
    model.set_population(population)
    model.add_transition("S", "E", params=(BETA, "I"), kind="mediated")
    model.add_transition("E", "I", params=ONSET, kind="spontaneous")
    model.add_transition("I", "R", params=RECOVERY, kind="spontaneous")
    first, start = np.round(FIRST * people), np.datetime64("2020-01-01")
    initial = {"S": people - 2 * first, "E": first, "I": first, "R": 0 * first}
    found = model.run_simulations(str(start), str(start + days), initial, paths, dt=dt)
    return found.get_stacked_compartments()["R_total"][:, -1].mean()
