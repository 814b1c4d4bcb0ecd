"""All that a run's answer depends on, so that a checkpoint serves that run alone."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._base.errors import InputError, warn
from .._base.graphs import OpaqueError
from .._base.types import Json, PyTree, Record
from .._model.fingerprint import fingerprint, parts_of
from .._model.model import Model
from .._model.structure import capped_bounds
from . import hosts
from .checkpoint import START_AFRESH, Checkpoint, open_checkpoint
from .format_1 import recorded_of_model, why_not_told_apart

Place = str | os.PathLike[str] | None
# Raise it when work that was saved no longer adds up with new work.
METHOD = 1
SPEED_ONLY = ("tile", "devices", "progress")
LABELS = ("name", "about", "claims")


def unlisted(given: Mapping[str, Json], listed: Mapping[str, Json]) -> Record:
    """Those of the user's options that decide the answer, and that `listed` does not hold."""
    found = {k: x for k, x in given.items() if x is not None and k not in (*SPEED_ONLY, *listed)}
    solver = given.get("solver")
    return found | ({} if isinstance(solver, str | None) else {"solver": solver})


@contextlib.contextmanager
def checkpoint_for(
    path: Place,
    model: Model,
    settings: Mapping[str, Json],
    objects: Mapping[str, Json],
    unmarked: Callable[[Record], tuple[Record, bool]] = lambda then: ({}, True),
) -> Iterator[Checkpoint]:
    """The checkpoint of a run, or one that keeps nothing if `path` is None.

    Args:
        settings: plain data, which is kept as it is so that a refusal can say what changed.
        objects: all else that decides the answer, beside the model. Fingerprints of it are kept.
        unmarked: from the record of a checkpoint without fingerprints, what that record would
            hold of `objects`, and whether its work is still of use.
    """
    if path is None:
        yield Checkpoint()
        return
    listed = {
        "command": settings["command"],
        "compartments": model.compartments,
        **{f"parameter {name}": value for name, value in model.parameters.items()},
        **{f"initial {name}": [value] for name, value in model.initial.items()},
        "infected": model.infected,
        "signed": model.signed,
        **settings,
    }
    try:
        marks = fingerprints_of(model, objects)
    except OpaqueError as error:
        _without_checkpoint(path, error)
        yield Checkpoint()
        return

    own_method = _method_for(model)

    def is_of_use(then: Record) -> bool:
        then, useful = dict(then), True
        method, earlier_marks = then.pop("method of work", 1), then.pop("fingerprints", None)
        if method > own_method:
            raise InputError(
                f"the checkpoint '{path}' is from a later release; upgrade stochepi-jax"
            )
        outdated = method < own_method
        if earlier_marks is not None:
            _check_same(then, listed, path)
            _check_same(marks if outdated else earlier_marks, marks, path)
        elif reason := why_not_told_apart(model, objects):
            raise InputError(
                f"the checkpoint '{path}' is from a release that kept too little to tell one "
                f"Python model from another: {reason}; finish it with that release, "
                f"or {START_AFRESH}"
            )
        else:
            own, useful = unmarked(then)
            _check_same(then, listed | recorded_of_model(model) | own, path)
        if not (useful := useful and not outdated):
            warn(
                f"the method has changed since '{path}' was saved, so the run starts again",
                UserWarning,
            )
        return useful

    record = _as_stored(listed) | {"method of work": own_method, "fingerprints": marks}
    with open_checkpoint(path, record, is_of_use) as checkpoint:
        yield checkpoint


def _method_for(model: Model) -> int:
    """Demographic diffusion, and outflows that stop abruptly, have had one more method."""
    equations = model.equations
    return METHOD + bool(equations.demographic == "diffusion" or capped_bounds(equations))


def fingerprints_of(model: Model, objects: Mapping[str, Json]) -> dict[str, str]:
    """One for each part, so that a refusal can name the part that changed."""
    parts = (parts_of(model.equations) or {}) | (parts_of(model) or {})
    named = {
        f"model's {name.strip('_').removeprefix('user_').replace('_', ' ')}"
        + " (values)" * (name == "_parameters"): part
        for name, part in parts.items()
        if name not in ("equations", *LABELS)
    }
    return {
        name: fingerprint(part, model.equations) for name, part in (named | dict(objects)).items()
    }


def digest_of(*arrays: PyTree) -> str:
    """A key for the work that was done at these numbers."""
    return hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in arrays)).hexdigest()


def _without_checkpoint(path: str | os.PathLike[str], error: OpaqueError) -> None:
    reason = f"this run cannot be told from another, since {error}"
    if hosts.gather(os.path.exists(os.path.expanduser(path)), "checkpoint")[0]:
        raise InputError(f"'{path}' cannot be resumed: {reason}; run without a checkpoint")
    warn(f"no checkpoint is kept: {reason}", UserWarning)


def _as_stored(record: Mapping[str, Json]) -> Record:
    return json.loads(json.dumps(record, default=lambda x: np.asarray(x).tolist()))


def _check_same(then: Record, now: Mapping[str, Json], path: Place) -> None:
    now = _as_stored(now)
    for name in dict.fromkeys([*now, *then]):
        old, new = then.get(name), now.get(name)
        if not _same(old, new):
            short = all(len(str(x)) < 50 and "\n" not in str(x) for x in (old, new))
            change = f"{name} was {old}, and is now {new}" if short else f"the {name} changed"
            raise InputError(
                f"the checkpoint '{path}' is from other settings: {change}; {START_AFRESH}"
            )


def _same(old: Json, new: Json) -> bool:
    """Computed numbers may differ by rounding from one machine to the next."""
    numbers = all(isinstance(x, list) and all(type(y) is float for y in x) for x in (old, new))
    if numbers and len(old) == len(new):
        return np.allclose(old, new, rtol=1e-9, atol=0, equal_nan=True)
    return old == new
