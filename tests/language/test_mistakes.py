import ast
from pathlib import Path

import pytest

import stochepi_jax as se

GOOD = """\
infected = ["I"]
[parameters]
beta = 0.5
sigma = 0.1
[initial]
S = 0.9
I = 0.1
[define]
N = "S + I"
[equations]
dS = "-beta*S*I/N dt"
dI = "beta*S*I/N dt + sigma*I dB"
[run]
dt = 0.01
"""
DI = '"beta*S*I/N dt + sigma*I dB"'
EQUATIONS = GOOD[GOOD.index("[equations]") : GOOD.index("[run]")]


def message(load, old, new):
    assert old in GOOD
    with pytest.raises(se.InputError) as caught:
        load(GOOD.replace(old, new))
    assert "mine.toml: " in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("written", "advice"),
    [
        ("bta*S*I dt", "did you mean 'beta'?"),
        ("β*S*I dt", "did you mean 'beta'?"),
        ("beta SI dt", "write S*I"),
        ("sigmaIdB", "write sigma*I*dB"),
        ("beta/N S dt", "write /(N*S) or /N*S"),
        ("1/2S dt", "write /(2*S) or /2*S"),
        ("S^2I dt", "bracket the whole exponent"),
        ("S 2 dt", "write S*2, S^2"),
        ("N(S) dt", "write N*(...) for a product"),
        ("S(t - 1) dt", "S alone for its present value"),
        ("S (t - 1) dt", "S alone for its present value"),
        ("beta(t) dt", "beta is a constant"),
        ("beta*S - I dt", "the term 'beta*S' has no dt or dB"),
        ("beta*S*I", "has no dt or dB"),
        ("I dt dB", "exactly one of them"),
        ("I/dt", "exactly one of them"),
        ("sqrt(dt)", "exactly one of them"),
        ("(I dt", "add its ')'"),
        ("(I] dt", "check the brackets"),
        ("I + ", "finish the expression"),
        ("0,5*I dt", "decimals with a point"),
        ("e^I dt", "write exp(x)"),
        ("ln(I) dt", "write log"),
        ("mod(I) dt", "mod takes 2 arguments"),
        ("I/0 dt", "divides by zero"),
        ("9^9^9^9 dt", "make it a finite number"),
        ("1e999 dt", "too large"),
        (r"\beta*I dt", "LaTeX is not read"),
        ("I.real dt", "no attributes"),
        ("__import__('os') dt", "a name starts with a letter"),
        ("eval(I) dt", "unknown function 'eval'"),
        ("(" * 41 + "I" + ")" * 41, "more than 40 deep"),
        ("-" * 5000 + "I", "more than 40 deep"),
        ("I^" * 5000 + "I", "more than 40 deep"),
        ("0<(0<(0<I<1)<1)<1", "move it to [define]"),
        ("I+" * 10_001, "the limit is 20,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_expression_names_its_key_and_the_fix(load, written, advice):
    text = message(load, DI, f'"{written}"')
    assert "[equations] dI: " in text
    assert advice in text


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('dS = "-beta*S*I/N dt"', "", "[initial] S: it has no equation; add dS"),
        ("[run]", 'dR = "I dt"\n[run]', "[equations] dR: R has no initial value; add it"),
        ("dS =", "S =", "[equations] S: a key here is d and a compartment; write dS"),
        ('N = "S + I"', 'N = "M"\nM = "2*N"', "circular (N uses M uses N)"),
        ("[parameters]", "[paramters]", "unknown table [paramters]; did you mean 'parameters'?"),
        ("infected", "infectd", "unknown key 'infectd'; did you mean 'infected'?"),
        ('["I"]', '["E"]', "infected: E has no initial value"),
        ("dt = 0.01", "t_ned = 5", "[run]: unknown key 't_ned'; did you mean 't_end'?"),
        ("dt = 0.01", "dt = 0", "[run] dt: it is 0; make it greater than 0"),
        ("dt = 0.01", 'solver = "eulr"', "[run] solver: 'eulr' is not known; did you mean 'euler'"),
        ("dt = 0.01", 'signed = ["S"]', "[run] signed: move it to the top"),
        ("beta = 0.5", "beta = 0,5", "[parameters] beta: a comma is out of place"),
        ("beta = 0.5", "beta = nan", "[parameters] beta: it must be a finite number"),
        ("beta = 0.5", "beta = true", "[parameters] beta: it needs a number"),
        ("beta = 0.5", 'beta = "2*sigma"', "[parameters] beta: it must be a number"),
        ("beta = 0.5", "beta = { value = 2, max = 1 }", "beta is 2.0, with bounds from -inf to 1"),
        ("beta = 0.5", "beta = 0.5\nbeta = 1", "line 4, 'beta = 1', is not TOML"),
        ("beta = 0.5", "beta = 0.5\nS = 1", "[initial] S: S is already a parameter"),
        ("beta = 0.5", "beta = 0.5\ndt = 1", "the step belongs in [run]"),
        ("S = 0.9", "S = -1", "[initial] S: it is -1; make it 0 or more"),
        ("S = 0.9", 'S = "1 - I"', "[initial] S: it may use parameters and covariates alone"),
        (DI, '"beta*I dt\n + I dB"', "between three quotes"),
        (DI, '"""beta*I dt', "opens three quotes; close them"),
        ("[run]", '[flows]\nf = "S -> I: 1"\n[run]', "either [equations] or [flows]"),
        (EQUATIONS, '[flows]\nf = "S to I: beta"\n', '[flows] f: write "SOURCE -> TARGET: RATE"'),
        (EQUATIONS, '[flows]\nf = "S -> J: beta"\n', "[flows] f: J has no initial value"),
        (EQUATIONS, '[flows]\nf = "S -> I: beta dt"\n', "[flows] f: dt has no place here"),
        ("[run]", '[noise]\nbta = "sigma"\n[run]', "[noise] bta: bta is unknown"),
        ("[run]", '[noise]\nN = "sigma"\n[run]', "[noise] N: N does not enter dI linearly"),
        ("[run]", "[noise]\nsigma = 1\n[run]", "[noise] sigma: sigma multiplies dB in dI"),
        ("[run]", '[covariates]\nfile = "no.csv"\n[run]', "no.csv: cannot read it"),
        ("infected", "format_version = 2\ninfected", "upgrade stochepi-jax"),
        ("[run]", "#" * 1_000_000, "larger than the limit of 1 MB"),
        ('["I"]', "[" * 5000, "nests too deep"),
        ("[run]", "[" + "a." * 100_000 + "a]", "more than 20 keys deep"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_names_its_key_and_the_fix(load, old, new, expected):
    assert expected in message(load, old, new)


@pytest.mark.parametrize(
    "rate", ["beta^2*S", "exp(beta)*S", "S/beta", "max(beta, 0)*S", "(beta > 0)*S", "beta*sigma*S"]
)
def test_white_noise_needs_a_parameter_that_enters_linearly(load, rate):
    noise = "beta = 0.1\n" + "sigma = 0.1\n" * ("sigma" in rate)
    text = message(load, EQUATIONS, f'[flows]\nf = "S -> I: {rate}"\n[noise]\n{noise}')
    assert "[noise] beta: " in text
    assert "not enter flow 'f' linearly" in text


def test_text_in_a_code_page_is_not_guessed(load):
    with pytest.raises(se.InputError, match="line 12 is not UTF-8 text; save the file as UTF-8"):
        load(GOOD.replace("sigma*I", "sigma·I").encode("cp1252"))


def test_the_package_never_evaluates_text():
    sources = [file.read_text(encoding="utf-8") for file in Path(se.__file__).parent.rglob("*.py")]
    used = {
        node.id for s in sources for node in ast.walk(ast.parse(s)) if isinstance(node, ast.Name)
    }
    assert "parse" in used
    assert not used & {"eval", "exec", "compile", "sympify", "__import__"}
