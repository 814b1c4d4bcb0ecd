import warnings

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import stochepi_jax as se
from stochepi_jax._io.examples import example_text
from stochepi_jax._model.syntax.evaluate import Expressions
from stochepi_jax._model.syntax.parser import parse
from stochepi_jax._model.syntax.scope import Scope
from stochepi_jax._model.syntax.text import text_of

VALUES = {"x": np.float64(0.7), "y": np.float64(-1.3), "t": np.float64(2.5)}
NUMPY = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")},
    **{"abs": np.abs, "floor": np.floor, "min": np.minimum, "max": np.maximum, "mod": np.mod},
    **{"where": np.where, "pi": np.float64(np.pi), "two": np.float64(2), "half": np.float64(0.5)},
}


def grown(part):
    def written(form, *parts):
        return st.builds(form.format, *parts)

    def one_of(words):
        return st.sampled_from(words.split())

    return st.one_of(
        written("{} {} {}", part, one_of("+ - * / **"), part),
        written("-{}", part),
        written("({})", part),
        written("{}({})", one_of("exp log sqrt sin cos tan tanh abs floor"), part),
        written("{}({}, {})", one_of("min max mod"), part, part),
        written("where({} {} {}, {}, {})", part, one_of("< <= > >= == !="), part, part, part),
    )


def ours(text):
    node = parse(text, Scope({"x": "parameter", "y": "parameter"}))
    with jax.enable_x64():
        named = {name: jnp.asarray(value) for name, value in VALUES.items()}
        return float(Expressions(node)(named["t"], {}, named)), node


@settings(max_examples=300, suppress_health_check=[HealthCheck.filter_too_much])
@given(st.recursive(st.sampled_from(["x", "y", "t", "pi", "two", "half"]), grown, max_leaves=10))
def test_random_expressions_agree_with_numpy(text):
    try:
        with np.errstate(all="raise"):
            expected = float(eval(text, {**NUMPY, **VALUES}))
    except FloatingPointError:
        assume(False)
    value, node = ours(text.replace("two", "2").replace("half", ".5"))
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(ours(text_of(node))[0], expected, rtol=1e-9, atol=1e-9)


def model_or_clear_error(load, content):
    try:
        with warnings.catch_warnings(action="ignore", category=se.ModelWarning):
            model = load(content)
    except se.InputError as error:
        message = str(error)
    else:
        assert model.about.equations
        return model._repr_latex_()
    assert "mine.toml: " in message
    assert len(message) < 1000
    return None


anywhere = settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
PIECES = [*"SI()[]{}+-*/^<>=,.:'\"#\\\n 019eβ²½", "dt", " dB", "beta", "where", "->", "not ", "t"]


@anywhere
@given(st.binary() | st.text().map(str.encode))
def test_arbitrary_bytes(load, content):
    model_or_clear_error(load, content)


@anywhere
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_arbitrary_equations(load, text):
    head = "[parameters]\nbeta = 1\n[initial]\nS = 1\nI = 1\n[equations]\ndS = 0\n"
    model_or_clear_error(load, f"{head}dI = '''({text}) dt'''")


@anywhere
@given(st.sampled_from(["equations", "lockdown"]), st.data())
def test_damaged_files(load, name, data):
    lines = example_text(name).splitlines()
    place = data.draw(st.sampled_from([i for i, line in enumerate(lines) if "=" in line[:12]]))
    key, _, value = lines[place].partition("=")
    odd = ["[]", "{}", "[1]", "{ a = 1 }", "true", "1979-05-27", '""', "-1", "inf", "9" * 400]
    text = st.sampled_from(odd) | st.lists(st.sampled_from(PIECES), max_size=4).map("".join)
    lines[place] = data.draw(st.sampled_from([f"{key}= @", f"@ = {value}", "[@]"]))
    lines[place] = lines[place].replace("@", data.draw(text))
    model_or_clear_error(load, "\n".join(lines))
