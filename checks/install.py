"""Install as a stranger would, and run some commands: `python -m checks.install wheel` or `git`.

The environment is new, outside the checkout, in a path with a space, and has no compiler in reach.
With `tutorials` as a further word, it follows each of those too.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def source(kind, folder):
    if kind == "git":
        return f"git+{ROOT.as_uri()}"
    build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, ROOT]
    subprocess.run(build, check=True)
    (wheel,) = folder.glob("*.whl")
    return wheel


def check(kind, folder):
    tools = folder / "env" / "bin"
    venv.create(tools.parent, with_pip=True)
    (tools / "git").symlink_to(shutil.which("git"))
    bare = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    bare |= {"PATH": str(tools), "STOCHEPI_CACHE_DIR": str(folder / "cache")}

    def run(*words):
        return subprocess.check_output(words, cwd=folder, env=bare, text=True)

    def stochepi(line, *more):
        return run("stochepi", *line.split(), *more)

    run("pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt", source(kind, folder))
    ensemble = json.loads(stochepi("simulate siqs --t-end 10 --json --out a.nc --plot a.png"))
    assert abs(ensemble["mean"]["I"][-1] - 1.0740) < 4 * ensemble["stderr"]["I"][-1]
    (folder / "flu.csv").write_text(stochepi("example boarding_school"))
    line = "fit sir flu.csv --set sigma=0 --free beta,gamma,k --json --observe"
    fit = json.loads(stochepi(line, "in_bed ~ negbin(I, k)"))
    assert abs(fit["loglik"]["value"] + 60.835) < 0.01
    (folder / "mine.toml").write_text(stochepi("example equations"))
    stochepi("report mine.toml --paths 256 --out report.html")
    assert (folder / "report.html").read_text().count("<img") == 3
    if "tutorials" in sys.argv:
        follow_tutorials(run)


def follow_tutorials(run):
    for page in sorted((ROOT / "docs" / "tutorials").glob("*.md")):
        for language, text in re.findall("```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S):
            run(*(["python", "-c"] if language == "python" else ["/bin/sh", "-ec"]), text)


def main():
    kind = sys.argv[1]
    with tempfile.TemporaryDirectory(prefix="new user ") as folder:
        check(kind, Path(folder))
    print(f"Installed from {kind}: simulate, example, fit and report work")


main()
