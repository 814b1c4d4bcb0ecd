"""Judge generated models: `python -m checks.generated 0:300`, or some seeds, such as `7 12`.

With `--show` it prints their files instead. It exits with 1 if any answer is silently wrong.
"""

import collections
import sys
import time

import jax

from .judge import OUTCOMES, judge
from .models import generate, text_of


def seeds_in(words):
    for word in words:
        ends = list(map(int, word.split(":")))
        yield from range(*ends) if len(ends) > 1 else ends


def main(*words):
    seeds, counts = seeds_in(x for x in words if x != "--show"), collections.Counter()
    if "--show" in words:
        print(*(text_of(generate(seed)) for seed in seeds), sep="\n")
        return False
    for seed in seeds:
        started = time.perf_counter()
        spec, outcome, reason = judge(seed)
        counts[outcome] += 1
        kind = f"{spec.question}, {', '.join([spec.noise, *spec.traits])}"
        print(
            f"{seed:5} {time.perf_counter() - started:4.0f} s  {outcome}: {kind}. {reason}",
            flush=True,
        )
        jax.clear_caches()
    print(", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES))
    return bool(counts[OUTCOMES[-1]])


sys.exit(main(*sys.argv[1:]))
