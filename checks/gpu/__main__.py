"""Compile the kernels for GPUs that are not here, and check the optimised code. Nothing is run.

Words on the command line choose the cases whose names hold them.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import resources

from stochepi_jax import load_model

from . import kernels
from .cards import A100, H100
from .hlo import Module, rough_products

PAPERS = ("siqs", "sir_saturated", "sir_mutation", "sir_proportional", "siri")
EXAMPLES = {"ages": "auto", "places": "auto", "counts": "exact", "events": "auto"}
LEAST_STEPS_A_KERNEL = 8
LEAST_VALUES_IN_A_LAUNCH = 100_000
# A loop's counter and test, the values that the paths share, and a few for a model's matrices.
MOST_TINY_KERNELS_A_LOOP = 8
# Reverse mode also keeps the books of its stack, once in each block of steps.
MORE_IN_REVERSE = 4


def examined(card, name, lowered, paths=None, steps=None):
    """A line for the table, and any faults."""
    compiled = lowered.compile()
    module, memory = Module(compiled.as_text()), compiled.memory_analysis()
    parts = ("argument", "output", "temp")
    needed = sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)
    faults = [
        f"{each.kind} inside a loop"
        for loop in module.loops
        for each in module.inside(loop)
        if each.leaves_the_device
    ]
    faults += ["no time loop was found"] * (not module.time_loops())
    faults += [f"it needs {needed:,} bytes"] * (not 0 < needed < card.memory * 3 // 4)
    faults += ["a matrix product may be in TF32"] * bool(rough_products(lowered.as_text()))
    values = min(map(module.width, module.time_loops()), default=0)
    waits = max(map(module.waits, module.time_loops()), default=0)
    faults += [f"a launch has only {values:,} values"] * (values < LEAST_VALUES_IN_A_LAUNCH)
    tiny = max(
        (module.tiny_kernels(x) / module.loops_in(x) for x in module.time_loops()), default=0
    )
    allowed = MOST_TINY_KERNELS_A_LOOP + MORE_IN_REVERSE * ("reverse" in name)
    faults += [f"a pass has {tiny:g} tiny kernels"] * (tiny > allowed)
    faults += [f"a pass waits for the host {waits} times"] * (waits > 1)
    line = f"{card.name:6}{name:28}{needed / 2**20:7.0f}{values:11,}{waits:7}{tiny:6.0f}"
    if steps and module.time_loops():
        (launched,) = (module.kernels(loop, paths) for loop in module.time_loops())
        most = len(launched)
        if not 0 < most * LEAST_STEPS_A_KERNEL <= steps:
            faults.append(f"{most} path-sized kernels for {steps} steps")
        operations = sum(module.operations(each, paths) for each in launched) / paths / steps
        moved = sum(map(module.bytes_moved, launched)) / paths / steps
        # An integer or a float operation takes one unit a cycle, at best.
        limit = min(card.bandwidth / moved, card.operations_a_second / operations)
        line += f"{most / steps:9.3f}{moved:7.1f}{operations:12.0f}{limit / 1e9:14.0f}"
    return line, faults


def cases(card):
    """Each case's name, and a way to lower its kernel, with its paths and steps if those count.

    The second card repeats only the plainest kernels, since the rest take long to compile.
    """
    examples = resources.files("stochepi_jax") / "examples"

    def by_euler(name, devices=1):
        return lambda: kernels.simulation(card, name, "euler", devices)

    def of(source, solver):
        return lambda: kernels.simulation(card, str(source), solver)[:1]

    for name in PAPERS:
        yield f"{name}, euler", by_euler(name)
    yield "siqs, auto", of("siqs", "auto")
    if card is not A100:
        return
    for name, solver in EXAMPLES.items():
        yield f"{name}, {solver}", of(examples / f"{name}.toml", solver)
    yield "study", lambda: [kernels.study(card, load_model(examples / "study.toml"))]
    yield "siqs, euler, 8 devices", by_euler("siqs", 8)
    yield from kernels.others(card)


def main(*words):
    print(f"{'':34}{'MiB':>7}{'values':>11}{'waits':>7}{'tiny':>6}", end="")
    print(f"{'kernels':>9}{'bytes':>7}{'operations':>12}{'roofline, G/s':>14}")
    with ThreadPoolExecutor(2) as pool:
        found = [
            pool.submit(examined, card, name, *lower())
            for card in (A100, H100)
            for name, lower in cases(card)
            if not words or any(word in name for word in words)
        ]
        for each in found:
            line, faults = each.result()
            print(line, *(f"\n  FAULT: {fault}" for fault in faults), flush=True)
    failed = sum(bool(each.result()[1]) for each in found)
    print(f"{len(found) - failed} passed, {failed} failed")
    sys.exit(bool(failed))


main(*sys.argv[1:])
