"""The parameters of each paper's examples, and of ours where it has none."""

from .. import models
from .._analysis.claims.exact import Exact
from .._model.claim import Statement
from .._model.model import Model
from .._model.syntax.tree import Name

SIQS_6_1 = {"rho": 0.2, "mu1": 0.2, "delta": 0.15, "mu2": 0.15}
MUTATION_FADING = {
    **{"A": 0.9, "beta1": 0.7, "beta2": 0.8, "gamma1": 0.5, "gamma2": 0.6},
    **{"mu": 0.9, "epsilon": 0.02, "sigma1": 0.05, "sigma2": 0.2},
}
# For Tan and Guo's theorems: where each holds, and where it fails.
SATURATED_1_HOLDS = {"sigma2": 1.0, "sigma3": 0.5, "sigma4": 0.5}
SATURATED_1_FAILS = {
    **{"A": 0.1, "mu_S": 0.1, "mu_I": 0.3, "mu_R": 0.5, "alpha": 0.2, "gamma": 0.1},
    **{"alpha1": 4.0, "alpha2": 1.0, "beta": 20.0, "amplitude": 0.0},
    **{"sigma1": 0.05, "sigma2": 10.0, "sigma3": 1.0, "sigma4": 1.0},
}
SATURATED_2_HOLDS = {
    **{"alpha1": 1.0, "beta": 0.6},
    **{"sigma1": 0.02, "sigma2": 0.02, "sigma3": 0.02, "sigma4": 0.02},
}
SATURATED_2_FAILS = {
    **{"A": 10.0, "alpha1": 0.001, "alpha2": 0.001, "beta": 0.01, "amplitude": 0.0},
    **{"sigma1": 0.01, "sigma2": 0.02, "sigma3": 0.01, "sigma4": 0.01},
}


def siqs_examples() -> dict[str, Model]:
    first = models.siqs(**SIQS_6_1).with_initial(S=3, I=3, Q=3)
    return {
        "6.1a": first.with_parameters(mu=0.09, sigma=0),
        "6.1b": first.with_parameters(mu=0.09, sigma=0.3),
        "6.1c": first.with_parameters(mu=0.05, sigma=0.7),
        "6.2a": models.siqs(sigma=0.05),
        "6.2b": models.siqs(sigma=0.1),
    }


def mutation_figures() -> dict[int, Model]:
    fading = models.sir_mutation(**MUTATION_FADING).with_initial(S=0.5, I1=0.4, I2=0.3, R=0.3)
    endemic, calm = models.sir_mutation(), {"sigma1": 0, "sigma2": 0}
    return {
        1: fading.with_parameters(calm),
        2: endemic.with_parameters(calm),
        3: fading,
        4: endemic,
    }


def named_in(model: Model, claim: str, name: str) -> float:
    """The value of a name in one of the model's claims."""
    (found,) = (each for each in model.claims if each.name.startswith(claim))
    statement = Statement(found, model.equations)
    return Exact(model, {}, model.run.t_start).evaluator(statement)(Name(name)).item()
