"""Judge generated models: `python -m checks.generated 0:300`, or some seeds, such as `7 12`.

With `--threshold` they are those for `threshold`, with `--groups` those with groups, and with
`--events` those with events. With `--show` it prints their files instead. It exits with 1 if any
answer is silently wrong.
"""

import collections
import sys
import time

import jax

from .events import generate_eventful
from .groups import generate_grouped
from .invasions import generate_invasion
from .judge import OUTCOMES, file_of, judge
from .models import generate


def seeds_in(words):
    for word in words:
        ends = list(map(int, word.split(":")))
        yield from range(*ends) if len(ends) > 1 else ends


def main(*words):
    seeds, counts = seeds_in(x for x in words if x[0] != "-"), collections.Counter()
    make = generate_invasion if "--threshold" in words else generate
    make = generate_grouped if "--groups" in words else make
    make = generate_eventful if "--events" in words else make
    if "--show" in words:
        print(*(file_of(make(seed)) for seed in seeds), sep="\n")
        return False
    for seed in seeds:
        started = time.perf_counter()
        outcome, reason = judge(spec := make(seed))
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
