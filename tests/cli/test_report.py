import base64
import html
import re
import shlex
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pandas
import pytest

NAME = r"=<script>alert(1)</script> $\x$ & 模型"
MODEL = f"""
name = '{NAME}'
title = '<img src="x" onerror="alert(1)">'
infected = ["I"]
parameters = {{ r = 0.1, s = 0.5 }}
initial = {{ I = 1 }}
equations = {{ dI = "(r + 1)*I dt - I dt + s*I dB" }}
run = {{ t_end = 2, dt = 0.05, solver = "euler" }}
[[claim]]
name = '{NAME}'
note = "</table><iframe>"
if = "r < s"
then = "lyapunov > 1"
"""


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.addresses = set(), []
        self.source = Path(file).read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]


@pytest.mark.slow
def test_the_page_is_whole_and_inert_and_its_command_makes_it_again(stochepi):
    Path("my model.toml").write_text(MODEL, encoding="utf-8")
    done = stochepi(
        "report --out a.html --paths 256 --set s=0.6 --level 0.5 --json", "my model.toml"
    )
    page = Page("a.html")
    assert page.tags.isdisjoint({"script", "iframe", "link"})
    assert {"math", "table"} <= page.tags
    pictures = [x for x in page.addresses if not x.startswith("#")]
    assert len(pictures) == 3
    for address in pictures:
        drawing = base64.b64decode(address.removeprefix("data:image/svg+xml;base64,"))
        assert NAME in "".join(ElementTree.fromstring(drawing).itertext())
    text = html.unescape(page.source)
    assert f"{NAME}: violated" in text
    assert "The infection dies out: when it is rare, it shrinks at the rate 0.08" in text
    assert done.json["extinction"]["level"] == 0.5

    command = html.unescape(re.search("<pre>(stochepi .*?)</pre>", page.source)[1])
    assert stochepi("", *shlex.split(command)[1:]).status == 0
    assert Page("report.html").source == page.source

    stochepi("check --paths 256 --out c.csv", "my model.toml")
    assert set(pandas.read_csv("c.csv")["claim"]) == {f"'{NAME}"}


def test_what_does_not_apply_is_said(stochepi):
    Path("m.toml").write_text(MODEL.replace('infected = ["I"]', ""), encoding="utf-8")
    assert "No threshold" in stochepi("report m.toml --paths 256").out
    assert "does not say which compartments carry" in Page("report.html").source


def test_another_format_is_refused_at_once(stochepi):
    done = stochepi("report siqs --paths 1e12 --out a.pdf")
    assert (done.status, "end it in .html" in done.err) == (2, True)
