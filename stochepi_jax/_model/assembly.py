"""Check the parts of a model against each other, and put its `Equations` together."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping

from .._base.errors import InputError, known, within
from .._base.types import Numeric
from .about import DEMOGRAPHIC
from .components import demography
from .components.covariates import Covariates
from .components.delays import Delay
from .components.inventory import Drift, NewInfections, own_value
from .components.jumps import Jump
from .components.parameter_noise import with_parameter_noise
from .components.random_rates import Noise, RandomRate
from .components.regimes import REGIME, Chain
from .components.sizes import SIZE
from .components.stages import Sums, shared_out
from .equations import Equations
from .groups.directions import direction_of
from .groups.given import GivenOver, check_has_groups, checked_over, over_of_shape
from .groups.layout import Layout, Over
from .groups.routes import Route
from .inspection import check_drift, check_value, noises_of, shape_of, trial
from .quantities import Hidden, Quantity, function_of
from .structure import fixed_outflows

MOST_JUMPS = 100
GivenNoise = str | float | Quantity | Noise | Mapping[str, Numeric]


def assemble(
    bare: Equations,
    define: Mapping[str, Quantity],
    covariates: Covariates | None,
    noise: Mapping[str, GivenNoise],
    demographic: str | None,
    regimes: Chain | None,
    jumps: Iterable[Jump],
    over: Mapping[str, GivenOver],
) -> Equations:
    """Check a bare drift and diffusion, and add a model's other parts to them.

    Args:
        bare: its layout holds the compartments, the parameters and the regime.
        over: the groups of any other names, as the user stated them.
    """
    drift, diffusion = bare.user_drift, bare.user_diffusion
    compartments, parameters, flows = bare.visible, bare.parameters, bare.flows
    if bare.calculus not in ("ito", "stratonovich"):
        raise InputError(f"calculus must be 'ito' or 'stratonovich', not {bare.calculus!r}")
    if covariates is not None and not isinstance(covariates, Covariates):
        raise InputError("covariates must be given as stochepi_jax.Covariates(table, time='time')")
    names = [*parameters, *(covariates.names if covariates else ())]
    if regimes:
        regimes = regimes.numbered([*names, *define, *compartments, *flows])
        names += dict(regimes.values)
    define = {
        name: Delay(x.of, function_of(x.by, f"the lag of {name}", parameters))
        if isinstance(x, Delay)
        else x
        for name, x in define.items()
    }
    _check_distinct([*names, *define])
    _check_distinct([*compartments, *flows, *define, *names[len(parameters) :]])
    if bare.groups:
        _check_distinct([*compartments, *flows, *define, *names, *map(str, bare.layout.whole)])
    noise = {on: _as_noise(on, given) for on, given in noise.items()}
    scope = _Scope(bare, {k: checked_over(bare.layout, x.over, k) for k, x in noise.items()}, over)
    switched = dict(regimes.values) if regimes else {}
    tabled = covariates.checked_groups(bare.layout) if covariates else {}
    for name in names:
        own = tabled.get(name, bare.layout.over(name))
        scope.add(name, scope.switched(name) if name in switched else own)
    for name, quantity in define.items():
        scope.define(name, quantity)
    names = scope.names
    for name, flow in flows.items():
        ends = [end for end in flow[:2] if end is not None]
        known(ends, compartments, "compartment", f"the initial values, for flow '{name}'")
        route = Route.of(scope.layout, *flow)
        with within(f"flow '{name}'"):
            route.check()
        scope.check(flow.rate, f"the rate of flow '{name}'", route.over)
        scope.hold(name, route.over)
        if demographic == "diffusion":
            scope.hold(direction_of(demography.noise_of(name)), route.links_over)
    if not flows:
        check_drift(drift, compartments, names, scope.layout, bare.switches)
    known(noise, names, "parameter or defined name", "noise")
    rates = [scope.random_rate(on, given) for on, given in noise.items()]
    jumps = [jumps] if isinstance(jumps, Jump) else list(jumps)
    if len(jumps) > MOST_JUMPS or not all(isinstance(jump, Jump) for jump in jumps):
        raise InputError(f"jumps must be a list of up to {MOST_JUMPS} stochepi_jax.Jump")
    jumps = tuple(scope.jump(jump, bare.sums) for jump in jumps)
    for name, parts in bare.sums:
        if name not in compartments:
            scope.hold(name, scope.layout.over(parts[0]))
    own_noises = noises_of(diffusion, compartments, names, scope.layout) if diffusion else {}
    for name, moved in own_noises.items():
        groups = checked_over(scope.layout, over.get(name, ()), f"noise '{name}'")
        check_has_groups(scope.layout, moved, groups, f"noise '{name}'")
        scope.hold(direction_of(name), groups)
    known(over, [*compartments, *parameters, *switched, *define, *own_noises], "name", "over")
    equations = dataclasses.replace(
        bare,
        own_noises=tuple(sorted(own_noises)),
        definitions=tuple(define.items()),
        covariates=covariates,
        random_rates=tuple(rate for rate in rates if rate.kind != "white"),
        regimes=regimes,
        jumps=jumps,
        groups=scope.layout or None,
    )
    white = {rate.on: rate.intensity for rate in rates if rate.kind == "white"}
    equations = _with_demography(with_parameter_noise(equations, white), demographic)
    _check_distinct(list(equations.noises))
    return dataclasses.replace(equations, fixed_outflows=fixed_outflows(equations))


class _Scope:
    """The `names` in `p` so far, and their `layout`, in which a user's functions are tried."""

    def __init__(
        self, bare: Equations, noises: Mapping[str, Over], stated: Mapping[str, GivenOver]
    ) -> None:
        self.compartments, self.noises, self.stated = bare.visible, noises, stated
        self.names: list[str] = []
        self.layout = Layout(bare.layout.groups)
        for name in (*bare.visible, REGIME):
            self.hold(name, bare.layout.over(name))
        for name in bare.parameters:
            self.hold(own_value(name), bare.layout.over(name))

    def hold(self, name: str, over: Over) -> None:
        self.layout = self.layout.with_name(name, over)

    def add(self, name: str, over: Over) -> None:
        self.layout = self.layout.with_name(name, over, self.noises.get(name, ()))
        self.names.append(name)

    def switched(self, name: str) -> Over:
        """The groups of a value that the regimes set."""
        own = checked_over(self.layout, self.stated.get(name, ()), name, ordered=False)
        chain = self.layout.over(REGIME)
        return own if set(chain) <= set(own) else self.layout.union(own, chain)

    def check(self, quantity: Quantity, what: str, over: Over) -> None:
        value = trial(quantity, what, self.compartments, self.names, self.layout)
        check_value(value, what, self.layout, over)

    def define(self, name: str, quantity: Quantity) -> None:
        what, over = f"the definition of {name}", ()
        value = trial(quantity, what, self.compartments, self.names, self.layout)
        if name in self.stated:
            over = checked_over(self.layout, self.stated[name], name, ordered=False)
        elif self.layout:
            over = over_of_shape(self.layout, shape_of(value, what))
        check_value(value, what, self.layout, over)
        if isinstance(quantity, Delay):
            self.hold(Hidden(name), over)
        self.add(name, over)

    def jump(self, given: Jump, sums: Sums) -> Jump:
        jump, what = (
            given.resolved(self.compartments, self.names, self.layout),
            "a jump's rate or change",
        )
        self.check(jump.rate, what, jump.over)
        for argument in jump.size.arguments if jump.size else ():
            self.check(argument, "an argument of a jump's size", ())
        names, layout = self.names, self.layout
        if jump.size:
            names, layout = [*names, SIZE], layout.with_name(SIZE, jump.over)
        for name, change in jump.change:
            check_value(
                trial(change, what, self.compartments, names, layout),
                what,
                layout,
                layout.over(name),
            )
        change = shared_out(dict(jump.change), sums, "change")
        return Jump(jump.rate, change, jump.over, jump.size, jump.compensated)

    def random_rate(self, on: str, noise: Noise) -> RandomRate:
        what, names = f"the noise on {on}", self.names
        reversion = None if noise.reversion is None else function_of(noise.reversion, what, names)
        rate = RandomRate(on, noise.kind, function_of(noise.sigma, what, names), reversion)
        over = self.layout.over(on) if rate.kind == "white" else self.noises[on]
        for quantity in filter(None, (rate.intensity, rate.reversion)):
            self.check(quantity, what, over)
        self.hold(direction_of(rate.name), self.noises[on])
        self.hold(rate.state, self.noises[on])
        return rate


def _as_noise(on: str, given: GivenNoise) -> Noise:
    with within(f"the noise on {on}"):
        if isinstance(given, Mapping):
            known(given, ("kind", "sigma", "reversion", "over"), "key", "it")
            given = Noise(**given)
        return given if isinstance(given, Noise) else Noise("white", given)


def _with_demography(equations: Equations, kind: str | None) -> Equations:
    if kind is None:
        return equations
    known(str(kind), DEMOGRAPHIC, "kind", "demographic")
    if not equations.flows:
        raise InputError(
            "demographic noise comes from who moves where; write the model as flows, "
            "in place of equations"
        )
    if kind == "counts" and any(jump.compensated for jump in equations.jumps):
        raise InputError(
            "a compensated jump takes its mean out of the drift, and counts have no drift; write "
            "that mean as a flow"
        )
    if set(equations.signed) - set(equations.switches):
        raise InputError("with demographic noise a compartment holds people; remove signed")
    if kind == "counts" and (equations.own_noises or equations.parameter_noises):
        raise InputError(
            "white noise would move a negative or fractional number of people; with counts, "
            'write the noise as { kind = "gamma", sigma = ... }, or use "log-ou"'
        )
    return dataclasses.replace(equations, demographic=kind)


def checked_new_infections(
    given: Iterable[str] | Drift | None, equations: Equations, infected: tuple[str, ...]
) -> NewInfections:
    if given is None:
        return None
    if not callable(given):
        names = equations.parts_of(known(given, equations.written_flows, "flow", "new_infections"))
        targets = [equations.flows[name].target or "" for name in names]
        known(targets, infected, "infected compartment", "new_infections")
        return names
    rates = trial(given, "new_infections", equations.visible, equations.named, equations.layout)
    if not isinstance(rates, Mapping):
        raise InputError("new_infections must return a dict, such as {'I': p.beta * y.S * y.I}")
    known(rates, infected, "infected compartment", "new_infections")
    return given


def _check_distinct(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"'{name}' names two things in the model; rename one")
