import codecs

import numpy as np
import pytest

import stochepi_jax as se
from tests.support import coefficients

HEAD = "[parameters]\nβ = 0.5\nlambda = 0.25\nσ1 = 0.125\n[initial]\nS = 3\nI = 2\n[equations]\n"
# dI = (0.5*3*2 - 0.25*2^2) dt + 0.125*2 dB
EXPECTED = [[0, 2], [0, 0.25]]
CLEAN = HEAD + 'dS = "0"\ndI = "(β*S*I - lambda*I^2) dt + σ1*I dB1"  # naïve\n'


@pytest.mark.parametrize(
    "line",
    [
        'dI = "(β·S×I − lambda⋅I**2) dt + σ1*I dB_1"',
        'dI = "[β*S(t)*I(t) - lambda*I(t)^2]*dt + σ1*I(t)*dW(t)"',
        'dI = "{β S I – lambda I²}dt + σ₁ I dB₁(t)"',
        'dI = """(β*S*I   # infection\n  - lambda*I^2) dt\n  + σ1*I dB_{1}"""',
        'dI = "I*(β*S dt + σ1 dW_t) - lambda*I*I dt"',
        'dI = "β*S*I dt - 2 lambda I^2/2 dt + σ1*I/2 dB1 + σ1*I/2 dB_1"',
        'dI = "(𝛽*𝑆*𝐼 - lambda*√(I^4)) dt + dB*σ1*I"',
        "dI = “(β*S*I - lambda*I^2) dt + σ1*I dB”",
        "dI = (β*S*I - lambda*I^2) dt + σ1*I dB  # no quotes",
        '"dI(t)"\u00a0=\u00a0"(β*S*I - lambda*I^2) dt + σ1*I dB"',
        'dI = "where(t < 5, β*S*I dt, 0) + (-lambda*I^2) dt + σ1*I dB"',
    ],
)
def test_pasted_forms(load, line):
    np.testing.assert_allclose(coefficients(load(f'{HEAD}dS = "0"\n{line}\n')), EXPECTED)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode().replace("ï".encode(), b"\xef"),
        CLEAN.replace("0.5", "1/2").replace("0.25", ".25").replace("β =", '"β" =').encode(),
    ],
)
def test_files_as_people_save_them(load, content):
    np.testing.assert_allclose(coefficients(load(content)), EXPECTED)


@pytest.mark.parametrize("key", ["dI/dt", "I'", '"dI(t)/dt"'])
def test_an_ordinary_differential_equation(load, key):
    model = load(f'{HEAD}dS = 0\n{key} = "β*S*I - lambda*I^2 + 0*σ1"')
    np.testing.assert_allclose(coefficients(model), EXPECTED[:1])


def test_greek_and_spelt_names_differ(load):
    model = load('[parameters]\nβ = 2\nbeta = 3\n[initial]\nI = 1\n[equations]\ndI = "β^beta dt"')
    assert coefficients(model).item() == 8


def test_a_compartment_may_be_called_b_or_w(load):
    model = load('[initial]\nB = 2\nW = 3\n[equations]\ndB = "W dt + B dW"\ndW = "B*W dB"')
    assert model.noises == ("B", "W")
    assert coefficients(model).tolist() == [[3, 0], [0, 6], [2, 0]]


def test_noises_are_sorted_and_then_follow_the_noise_table(load):
    model = load(
        "[parameters]\nz = 1\na = 1\n[initial]\nI = 1\n[equations]\n"
        'dI = "(z + a)*I dt + I dW + I dB2 + I dB1"\n[noise]\nz = 0.1\na = 0.2'
    )
    assert model.noises == ("B1", "B2", "W", "B_z", "B_a")


def test_initial_values_follow_the_parameters(load):
    model = load(
        '[parameters]\nN = 100\nshare = 0.1\n[define]\nI0 = "share*N"\n'
        '[initial]\nS = "N - I0"\nI = "I0"\n[flows]\nf = "S -> I: S*I/N"\n'
        '[run]\ndt = "1/240"\ntime_unit = "years"'
    )
    assert dict(model.with_parameters(N=50).initial) == {"S": 45, "I": 5}
    assert (model.run.dt, model.run.time_unit) == (1 / 240, "year")


def test_an_unused_parameter_is_a_warning(load):
    with pytest.warns(se.ModelWarning, match=r"mine.toml: \[parameters\] σ1 is never used"):
        load(f'{HEAD}dS = 0\ndI = "β*lambda dt"')


def test_latex(load):
    shown = load(CLEAN.replace("β*S*I", "β*S*I/(1 + I)"))._repr_latex_()
    assert r"\mathrm{d}I &= \left(\frac{\beta\,S\,I}{1 + I} - \lambda\,{I}^{2}\right)" in shown
    assert r"\sigma_{1}\,I\,\mathrm{d}B_{1}" in shown


@pytest.mark.parametrize("name", se.models.__all__)
def test_built_in_models_display_as_latex(name):
    model = se.load_model(name)
    assert model._repr_latex_().count(r"&=") >= len(model.compartments)
