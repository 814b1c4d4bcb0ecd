"""The default run as a share of Euler's speed, on the models that people bring.

Names on the command line choose among the runs.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import stochepi_jax as se

from . import group_models
from .models import PAPERS
from .timing import STEPS, Contender, print_machine, race

PATHS = 2**20
EIGHT = Path(__file__).parents[1] / "tests/engine/eight_compartments.toml"
SEIR = """
infected = ["E", "I"]
[parameters]
N = 100000
beta = 0.5
kappa = 0.2
gamma = 0.2
{hill}
[initial]
S = "N - {first}"
E = 0
I = {first}
R = 0
{hospital}
[flows]
infection = "S -> E: beta*S*I/N{response}"
onset = "E -> I: kappa*E"
recovery = "I -> R: gamma*I"
{admissions}
[noise]
beta = 0.1
{noise}
"""
ADMISSIONS = 'admission = "I -> H: 0.05*gamma*I"\ndischarge = "H -> R: 0.1*H"'
RESPONSE = "*(1 - most + most/(1 + (I/K)^h))"


def seir(first, hospital=False, noise="", hill=False):
    parts = {"hospital": "H = 0" * hospital, "admissions": ADMISSIONS * hospital}
    parts |= {"hill": "K = 5000\nh = 2.5\nmost = 0.9" * hill, "response": RESPONSE * hill}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "seir.toml").write_text(
            SEIR.format(first=first, noise=noise, **parts)
        )
        return se.load_model(file)


def runs():
    """Each one's model, its length, and the share that it should keep."""
    return {
        "seir": (seir(1000), 100, 1 / 2),
        "hospital": (seir(10, hospital=True), 100, 1 / 2),
        "two_noises": (seir(10, hospital=True, noise="gamma = 0.05"), 100, 1 / 2),
        "hill": (seir(1000, hill=True), 100, 1 / 2),
        "eight_compartments": (se.load_model(EIGHT), 100, 1 / 2),
        "sixteen_ages": (group_models.seir("one noise", 16), 100, 1 / 2),
        **{name: (se.load_model(name), 10, 1 / 2) for name in PAPERS},
        "siqs_large": (se.load_model("siqs").with_parameters(sigma=1), 10, 1 / 3),
        "sis_large": (se.load_model("sis").with_parameters(sigma=0.035), 10, 1 / 3),
    }


def contender(name, model, t_end, **options):
    def run():
        with warnings.catch_warnings(action="ignore"):
            return se.simulate(model, t_end=t_end, dt=t_end / STEPS, paths=PATHS, **options)

    return Contender(name, run, PATHS * STEPS)


def main():
    print_machine()
    print("| Run | Euler | Default | Share | Target |\n|---|---|---|---|---|")
    for name, (model, t_end, target) in runs().items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            euler = contender("euler", model, t_end, solver="euler", saves=2)
            speeds, found = race([euler, contender("default", model, t_end)], rounds=2)
            own, plain = speeds["default"], speeds["euler"]
            shorter = found["euler"].dt / found["default"].dt
            note = f", at 1/{shorter:.0f} of the step" * (shorter > 1)
            shown = f"{plain:.0f} | {own:.0f}{note} | {own / plain:.2f} | {target:.2f}"
            print(f"| {name} | {shown} |", flush=True)


if __name__ == "__main__":
    main()
