"""Model files with groups give the values that NumPy does, or an error with its place."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._model.groups.given import layout_of
from stochepi_jax._model.syntax.align import Alignment
from stochepi_jax._model.syntax.evaluate import evaluate
from stochepi_jax._model.syntax.latex import latex_sides
from stochepi_jax._model.syntax.parser import parse
from stochepi_jax._model.syntax.scope import Scope
from stochepi_jax._model.syntax.text import text_of

pytestmark = pytest.mark.filterwarnings("ignore:.*is never used")

C = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 10]])
M = np.array([[0.0, 2], [4, 0]])
W = np.array([[1.0], [2], [5]])
S = np.array([[100.0, 200], [300, 400], [500, 700]])
SICK = np.array([[1.0, 2], [3, 5], [8, 13]])
GROUPS = 'age = ["0-4", "5-9", "10+"]\nplace = ["n", "s"]'
PARAMETERS = f"""
b = 2
C = {{ over = ["age", "age"], value = {C.tolist()} }}
M = {{ over = ["place", "place"], value = {M.tolist()} }}
w = {{ over = "age", value = [1, 2, 5] }}
"""
INITIAL = f"S = {S.tolist()}\nI = {SICK.tolist()}"
SMALL = {"parameters": "", "initial": "S = 1\nI = 1"}


def file(rate="S", *, groups=GROUPS, parameters=PARAMETERS, x=None, initial=INITIAL, **more):
    moves = f'[flows]\nf = """S -> I: {rate}"""\n' + more.get("flow", "")
    if "dI" in more:
        moves = f'[equations]\ndS = "-S dt"\ndI = "{more["dI"]}"'
    parameters += f"\nx = {x}" if x else ""
    return (
        f"[groups]\n{groups}\n[parameters]\n{parameters}\n[initial]\n{initial}\n{moves}\n"
        + more.get("more", "")
    )


def rates(model):
    with jax.enable_x64():
        y = {name: jnp.asarray(x) for name, x in model.initial.items()}
        return jax.tree.map(np.asarray, model.equations.rates(0.0, y, dict(model.parameters)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (file("b*S*C @ (M @ (I/w))"), 2 * S * (C @ (SICK / W) @ M.T)),
        (file("b S C @ I"), 2 * S * (C @ SICK)),
        (file("(I @ C)/w + transpose(C) @ I"), (C.T @ SICK) * (1 / W + 1)),
        (file("(w*C) @ I*2"), 2 * (W * C) @ SICK),
        (file("sum(I) + sum(S, age)"), SICK.sum() + S.sum(0)),
        (file("I['10+'] + I['s', '0-4'] + C['0-4', '5-9']"), SICK[2] + 2 + 2),
        (file("('0-4' < age <= '5-9') + 2*(place != 'n')"), [[0, 2], [1, 3], [0, 2]]),
        (file("spectral_radius(w*C)"), abs(np.linalg.eigvals(W * C)).max()),
        (file("C @ delay(I, 2)"), C @ SICK),
        (file("x", x=f'{{ over = ["place", "age"], value = {S.T.tolist()} }}'), S),
        (file("x", x='{ over = "age", value = { "10+" = 5, "0-4" = 1, "5-9" = "4/2" } }'), W),
        (file("age + (age == 2)", groups="age = 3", **SMALL), [1, 3, 3]),
        (file("age == '5'", groups="age = [0, 5, 10]", **SMALL), [0, 1, 0]),
        (file("(age == 'km²') + 2*I['a#1']", groups='age = ["km²", "a#1"]', **SMALL), [3, 2]),
        (file("sum(I)", groups="age = 100000", **SMALL), 100_000),
    ],
    ids=itertools.count(),
)
def test_a_rate_is_what_numpy_gives(load, text, expected):
    model = load(text)
    found = rates(model)["f"]
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=1e-9)
    assert latex_sides(model.about.equations) or "delay" in text or "spectral" in text


def test_people_move_to_the_next_label_and_along_a_matrix(load):
    flows = 'g = { flow = "S -> S: S/w", next = "age" }\nh = { flow = "I -> I: I", along = "M" }'
    found, leave = rates(load(file("0", flow=flows))), (S / W)[:2]
    np.testing.assert_allclose(found["S"], [-leave[0], leave[0] - leave[1], leave[1]])
    np.testing.assert_allclose(found["I"], SICK @ M - SICK * M.sum(1))


def test_initial_values_follow_the_order_that_is_stated(load, tmp_path):
    rows = "x,y,n\n1,1,1\n1,2,2\n2,1,3\n2,2,4\n"
    (tmp_path / "start.csv").write_text(rows)
    initial = """
    S = { over = ["place", "age"], value = [[1, 2], [3, 4]] }
    I = { over = ["place", "age"], file = "start.csv", labels = ["x", "y"], column = "n" }
    """
    model = load(file(groups="age = 2\nplace = 2", parameters="", initial=initial))
    assert model.initial["S"].tolist() == model.initial["I"].tolist() == [[1, 3], [2, 4]]


def test_a_motion_is_the_same_in_any_order_of_its_groups(load):
    model = load(file(dI="I dB[place,age] + S dB[age, place] + I dB[age] + I dB"))
    assert model.noises == ("B", "B[age,place]", "B[age]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            file(x='{ over = "age", value = [1, 2] }'),
            "[parameters] x: it has 2 values, and needs 3",
        ),
        (file(x='{ over = "age", value = [1] }'), "x: it has 1 value, and needs 3 (age)"),
        (file(x='{ over = ["age", "age"], value = [[1, 2, 3]] }'), "has 1 by 3 values"),
        (file(x='{ over = ["place", "place"], value = [[1, 2], [3]] }'), "rows of one length"),
        (file(x="[1, 2, 3]"), 'x: several values need a group; write { over = "age"'),
        (file(x="[[1, 2], [3, 4]]"), 'over = ["age", "age"]'),
        (file(x='{ over = "ages", value = 1 }'), "no group 'ages' in [groups]; did you mean 'age'"),
        (file(x='{ "0-4" = 1 }'), 'x: write { over = "age", value = { "0-4" = ... } }'),
        (file(x='{ over = "age", value = { "0-4" = 1, "10+" = 1 } }'), "'5-9' of age stands now"),
        (file(x='{ over = "age", value = [1, nan, 3] }'), "is nan at [5-9]"),
        (file(x='{ over = "age",\nvalue = 1 }'), "close the { on this line"),
        (file(groups="age = [0-4, 5-9]"), "put each label or name in quotes"),
        (file(groups='age = ["a", "a"]'), "[groups]: age has the label 'a' twice"),
        (file(groups="a = 2000\nc = 2000"), "4,000,000 cells, and the limit is 1,000,000"),
        (file(groups="age = 6000\nplace = 2"), "[parameters] C: it has 36,000,000 entries"),
        (file(groups="\n".join(f"g{k} = 2" for k in range(7))), "7 groups, and the limit is 6"),
        (file("I[0-4]"), "[flows] f: write a label in quotes"),
        (file("C[i,j]*I[j]"), "write C without [i]"),
        (file("I['0-5']"), "no label '0-5' in age; did you mean '0-4'?"),
        (file("place == north"), "as in place == 'north'"),
        (file("age == 0", groups="age = 3", **SMALL), "no label '0' in age"),
        (file("C*I"), "as in x*(C @ I)"),
        (file("C"), "'C' is a matrix; apply it"),
        (file("S*C @ I/w"), "write C @ (I/w) or (C @ I)/w"),
        (file("-C @ w*I"), "write C @ (w*I) or (C @ w)*I"),
        (file("I/w @ C"), "write (I/w) @ C or I/(w @ C)"),
        (file("w*I @ C"), "write (w*I) @ C or w*(I @ C)"),
        (file("sum(I, S)"), "write sum(x) for all cells"),
        (file("sum(C, age)"), "write C @ 1"),
        (file("spectral_radius(w)"), "needs a matrix"),
        (file("delay(I, w)"), "the lag of a delay: 'w' has a value for each label"),
        (file(dI="I dB[ages]"), "[equations] dI: no group 'ages' in [groups]"),
        (file(dI="C @ (I dB[age])"), "put the noise on that in [noise]"),
        (file(more='[noise]\nb = "w"'), 'add over = "age" to draw it for each label'),
        (file(more='[[jump]]\nrate = "w"\nchange = { I = "I" }'), 'add over = "age" for jumps'),
        (file(more='[ceilings]\nI = "w"'), "I[0-4,s] in mine is 2; make it no more than"),
        (file(flow='g = "S -> S: S"'), 'write { flow = "...", next = "age" }'),
        (file(flow="g = \"-> S['0-4']: 1\""), "a factor such as (age == '0-4')"),
        (file(flow='g = { flow = "S -> S: S", along = "w" }'), "[flows] g: w is no matrix"),
        (file(flow='g = { flow = "S -> S: S", along = "2*M" }'), "name this one in [define]"),
        (
            file(
                x='{ over = ["place", "place"], value = [[-1, 1], [-2, 0]] }',
                flow='g = { flow = "S -> S: S", along = "x" }',
            ),
            "[flows] g: x[s,n] is -2",
        ),
        (file(initial='S = 1\nI = 0\n"I[0-4]" = 3'), "write I for all its cells"),
        (
            file(initial="S = [1, 2, 3]\nI = 0"),
            "[initial] S: it has 3 values, and needs 3 (age) by",
        ),
        (file(initial='S = { over = "place", value = "w" }\nI = 0'), "sum(..., age)"),
    ],
    ids=itertools.count(),
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(se.InputError) as error:
        load(text)
    assert message in str(error.value)


def _any_expression(random, leaves, sizes, depth):
    """A text, its value, and a letter for each axis of that."""
    if not depth:
        name = random.choice([name for name, (_, axes) in leaves.items() if name.islower()])
        return name, *leaves[name]
    text, value, axes = _any_expression(random, leaves, sizes, depth - 1)
    group, kind = random.choice(list(sizes)), random.integers(5)
    others, joined = axes.replace(group, ""), "".join(sorted({*axes, group}))
    spread = np.einsum(f"{axes},{group}->{joined}", value, np.ones(sizes[group]))
    if kind == 0:
        return f"sum({text}, {group})", np.einsum(f"{joined}->{others}", spread), others
    if kind in (1, 2):
        matrix, own = group.upper(), f"{group}z" if kind == 1 else f"z{group}"
        script = f"{own},{joined.replace(group, 'z')}->{joined}"
        text = f"({matrix} @ {text})" if kind == 1 else f"({text} @ {matrix})"
        return text, np.einsum(script, leaves[matrix][0], spread), joined
    if kind == 3 and group in axes:
        return f"{text}['{group}1']", value.take(1, axes.index(group)), others
    more, other, own = _any_expression(random, leaves, sizes, random.integers(depth))
    both = "".join(sorted({*axes, *own}))
    return f"({text}*{more})", np.einsum(f"{axes},{own}->{both}", value, other), both


@pytest.mark.parametrize("lengths", [(3, 3, 3), (2, 3, 4)])
def test_alignment_agrees_with_einsum(lengths):
    random, sizes = np.random.default_rng(0), dict(zip("abc", lengths, strict=True))
    layout = layout_of({group: [f"{group}{k}" for k in range(n)] for group, n in sizes.items()})
    overs = ["".join(x) for count in range(4) for x in itertools.permutations("abc", count)]
    named = {f"x{over}": over for over in overs} | {group.upper(): group * 2 for group in sizes}
    leaves = {
        k: (random.uniform(1, 2, [sizes[x] for x in over]), over) for k, over in named.items()
    }
    for name, over in named.items():
        layout = layout.with_name(name, tuple(over))
    scope = Scope(dict.fromkeys(sizes, "group") | dict.fromkeys(named, "parameter"))
    for _ in range(300):
        text, value, axes = _any_expression(random, leaves, sizes, random.integers(1, 6))
        node = parse(text, scope)
        aligned = Alignment.of(layout)(parse(text_of(node), scope))
        assert aligned.over == tuple(sorted(axes)), text
        found = evaluate(aligned.node, lambda name: leaves[name][0], np)
        expected = np.einsum(f"{axes}->{''.join(sorted(axes))}", value)
        np.testing.assert_allclose(found, expected, rtol=1e-12, err_msg=text)
