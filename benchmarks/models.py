"""Each of the five papers' models, by solver and precision."""

import stochepi_jax as se

from .timing import ours, print_machine, race

PAPERS = ("siqs", "sir_saturated", "sir_mutation", "sir_proportional", "siri")
SETTINGS = {
    "euler": {"solver": "euler", "saves": 2},
    "milstein": {"solver": "milstein", "saves": 2},
    "weak2": {"solver": "weak2", "saves": 2},
    "default": {},
    "euler f64": {"solver": "euler", "saves": 2, "float64": True},
    "default f64": {"float64": True},
}


def main():
    print_machine()
    print(f"{'M path-steps/s':18}" + "".join(f"{name:>13}" for name in SETTINGS))
    for paper in PAPERS:
        model = se.load_model(paper)
        contenders = [ours(name, model, 2**18, **options) for name, options in SETTINGS.items()]
        speeds, _ = race(contenders, rounds=2)
        print(f"{paper:18}" + "".join(f"{speed:13.0f}" for speed in speeds.values()), flush=True)


if __name__ == "__main__":
    main()
