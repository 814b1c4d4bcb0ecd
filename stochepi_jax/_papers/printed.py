"""Each number that the papers print, beside ours."""

from collections.abc import Iterator
from typing import NamedTuple

from .._analysis.reproduction import r0
from .._deterministic.equilibria import equilibria
from .cases import mutation_figures, named_in, siqs_examples

_XU, _MUTATION = "Xu and Zhang 2019", "Virus mutation"
_R0S = "The printed value follows if mu^2 h^2 multiplies, where it should divide"


class Printed(NamedTuple):
    paper: str
    example: str
    quantity: str
    printed: float
    ours: float
    remark: str = ""

    @property
    def agrees(self) -> bool:
        """To the four decimals that are printed."""
        return abs(self.printed - self.ours) <= 0.5e-4


def printed_numbers() -> Iterator[Printed]:
    cases = siqs_examples()
    for case, printed in {"6.1a": 0.9938, "6.2a": 1.5670, "6.2b": 1.5670}.items():
        yield Printed(_XU, case, "R0", printed, r0(cases[case]))
    for case, printed in {"6.1b": 0.9488, "6.2a": 1.5649, "6.2b": 1.5588}.items():
        yield Printed(_XU, case, "R0s", printed, named_in(cases[case], "Theorem 5.1", "R0s"), _R0S)
    for case, printed in {"6.1b": -0.3758, "6.1c": 0.0911}.items():
        p, x = cases[case].parameters, named_in(cases[case], "Theorem 5.1", "x")
        yield Printed(_XU, case, "sigma^2 - beta/x", printed, p.sigma**2 - p.beta / x)
    p, k = cases["6.1c"].parameters, named_in(cases["6.1c"], "Theorem 5.1", "k")
    remark = "The printed value follows if k multiplies, where it should divide"
    ours = p.sigma**2 - p.beta**2 / (2 * k)
    yield Printed(_XU, "6.1c", "sigma^2 - beta^2/(2k)", 0.4275, ours, remark)

    (stable,) = (each.state for each in equilibria(mutation_figures()[2]) if each.stable)
    remark = "The printed state is not an equilibrium; ours is the stable one"
    for name, printed in {"S": 0.6842, "I1": 0.0458, "I2": 0.0364, "R": 0.2471}.items():
        yield Printed(_MUTATION, "Figure 2", f"endemic {name}", printed, stable[name], remark)
