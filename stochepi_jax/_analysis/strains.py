"""Where the infected are several strains: each one's exponent alone, and against the others."""

import itertools

import jax
import numpy as np

from .._base.errors import InputError
from .._base.graphs import eagerly
from .._base.types import Record
from .._deterministic.attractor import uninfected_start
from .._deterministic.disease_free import DiseaseFree
from .._deterministic.reproduction import links
from .._model.groups.layout import total
from .._model.model import Model
from .._montecarlo.plan import Plan
from .lyapunov import Exponent, measure_exponent
from .reproduction import Reproduction

MOST_STRAINS, _PATHS = 6, 512
# A resident that starts with nobody is brought in at this share of the population.
_SEED = 1e-6


def invasions(plan: Plan, question: Reproduction) -> tuple[list[Record], list[str]]:
    """An entry for each strain, if there are several, and notes on any that are left out."""
    model, free, strains = plan.model, question.free, strains_of(question)
    if len(strains) < 2:
        return [], []
    if len(strains) > MOST_STRAINS:
        return [], [f"there are {len(strains)} strains; name one with --infected for its exponent"]
    start, p = model.start(), dict(model.parameters)
    with eagerly():
        others = (
            np.asarray(uninfected_start(free, free.season(model), p, start)) if free.others else []
        )
    layout = free.layout
    none = layout.split(np.asarray(others, float), free.others) | layout.filled(free.infected)
    size = total(map(abs, start.values())) / model.equations.cells
    unseen = [names for names in strains if not any(np.any(start[name]) for name in names)]
    seeded = start | layout.filled(
        itertools.chain(*unseen), 1 if model.equations.counts else _SEED * size
    )
    if model.equations.counts:
        none = {name: np.round(x) for name, x in none.items()}
    if not (plan.tolerance or "paths" in plan.given):
        plan = plan.but(paths=_PATHS, given={**plan.given, "paths": _PATHS})
    entries, notes = [], []
    for names in strains:
        own, rivals = model.with_infected(*names), tuple(k for k in free.infected if k not in names)
        try:
            against, absent = _invasion(plan, question, own.with_initial(seeded)), ()
        except InputError:
            against, absent = (None, None), rivals
            notes.append(f"{'+'.join(names)} arises from another strain, so it need not invade")
        alone = _invasion(plan, question, own.with_initial(none), absent)
        keys = ("alone", "r0_alone", "against_others", "r0_against_others")
        entries.append({"infected": list(names), **dict(zip(keys, alone + against, strict=True))})
    return entries, notes


def _invasion(
    plan: Plan, whole: Reproduction, model: Model, absent: tuple[str, ...] = ()
) -> tuple[Record, float | None]:
    question = Reproduction(model, DiseaseFree.of(model, plan.grid.t_start, absent), whole.stated)
    exponent = measure_exponent(plan.but(model=model), absent).estimate(Exponent)
    value = float(question.known(model).r0)
    return exponent.to_dict(), value if np.isfinite(value) else None


def strains_of(question: Reproduction) -> list[tuple[str, ...]]:
    """The sets of the infected that each keep up an infection of their own.

    A compartment outside them, such as the hospitalised or the doubly infected, joins each that it
    passes infection to, and any that alone fills it.
    """
    infected, model = question.free.infected, question.model
    if len(infected) < 2:
        return []
    # It is slow to import, and many models have one infected compartment.
    from scipy.sparse.csgraph import connected_components, floyd_warshall

    with eagerly():
        given = dict(model.parameters), model.start()
        acts, infects = jax.device_get(
            links(question.free, question.stated, question.free.season(model), *given)
        )
    count, labels = connected_components(acts, connection="strong")
    cores = [labels == k for k in range(count) if infects[labels == k][:, labels == k].any()]
    cores.sort(key=np.argmax)
    if len(cores) < 2:
        return [infected]
    # Entry (i, j) says whether j leads to i.
    leads, outside = np.isfinite(floyd_warshall(acts)), ~np.any(cores, axis=0)
    filled = [leads[:, core].any(axis=1) & outside for core in cores]
    feeding = [leads[core].any(axis=0) & outside for core in cores]
    alone = np.sum(filled, axis=0) == 1
    masks = (a | b | (c & alone) for a, b, c in zip(cores, feeding, filled, strict=True))
    return [tuple(itertools.compress(infected, mask)) for mask in masks]
