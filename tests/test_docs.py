import inspect
import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import stochepi_jax as se

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if examples(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.slow
@pages_with("python")
def test_python_examples_run_without_error_or_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(examples(page, "python")), names)
    pyplot.close("all")
    assert "se" in names


@pytest.mark.slow
@pages_with("sh")
def test_commands_run(page, stochepi):
    text = "".join(examples(page, "sh")).replace("\\\n", "").replace("&& ", "\n")
    lines = [line for line in text.splitlines() if line.startswith("stochepi ")]
    assert lines
    for line in lines:
        command, _, file = line.partition("#")[0].partition(">")
        done = stochepi("", *shlex.split(command)[1:])
        assert done.status == 0, done.err
        if file:
            Path(file.strip()).write_text(done.out, encoding="utf-8")


@pytest.mark.slow
@pages_with("toml")
def test_the_first_model_file_runs(page, load):
    run = se.simulate(load(examples(page, "toml")[0]), t_end=1, paths=256, float64=True)
    assert run.failed_paths == 0 < run.sd["I"][-1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


@pytest.mark.parametrize("name", [x for x in se.__all__ if inspect.isfunction(getattr(se, x))])
def test_help_shows_and_explains_every_argument(name):
    function = getattr(se, name)
    parameters = inspect.signature(function).parameters.values()
    assert all(each.kind != each.VAR_KEYWORD for each in parameters)
    entries = re.findall(r"^    ([\w, ]+): (?!None)", inspect.getdoc(function), re.MULTILINE)
    assert {each.name for each in parameters} <= set(", ".join(entries).split(", "))


def test_the_reference_page_has_every_public_name():
    listed = re.findall(r"::: stochepi_jax\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert sorted([*listed, "__version__"]) == sorted(se.__all__)
