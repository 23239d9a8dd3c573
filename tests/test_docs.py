"""The manual's code runs, its links lead somewhere, and its API page matches the package."""

import inspect
import json
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import torchgpm as tg
from torchgpm.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
API = (ROOT / "docs/api.md").read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def commands(page):
    return [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("torchgpm ")]


def arguments_of(command):
    """What a shell hands to `torchgpm`, once it has dealt with quotes and substitutions."""
    script = f"torchgpm() {{ printf '%s\\n' \"$@\"; }}; {command}"
    return subprocess.check_output(script, shell=True, text=True).splitlines()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    """A page's blocks continue one another. One that starts with a file's name is that file, for its commands."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))  # a command adds the folder of its problem file
    scope = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        if name := re.match(r"# (\w+\.py)\n", block):
            Path(name[1]).write_text(block, encoding="utf-8")
        exec(compile(block, page.name, "exec"), scope)
    for command in commands(page):
        assert main(arguments_of(command)) == 0, command


def test_the_installed_command_runs(tmp_path):
    """From a fresh interpreter to the exit code. The pages' commands skip that start, which takes seconds."""
    program = shutil.which("torchgpm", path=Path(sys.executable).parent)
    command = [program, "run", ROOT / "scripts/my_problem.py", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads(done.stdout)["status"] == "reached"


def test_the_shown_pulse_file_is_what_is_written(tmp_path):
    tg.save_pulse(tmp_path / "pulse.csv", [[0.1, 0.2], [0.0, -0.3]], tg.Grid(1, 2, "constant"))
    assert blocks(ROOT / "docs/file-formats.md", "text") == [(tmp_path / "pulse.csv").read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_api_page_names_everything_public():
    modules = [getattr(tg, name) for name in tg.__all__ if inspect.ismodule(getattr(tg, name))]
    names = [*tg.__all__, *(name for module in modules for name in module.__all__)]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(.]", API)] == []


@pytest.mark.parametrize(("name", "arguments"), re.findall(r"^\| `([\w.]+)\((.*?)\)` ", API, re.MULTILINE))
def test_the_api_page_has_the_true_signatures(name, arguments):
    """The page may leave out a default."""
    path = "Problem.__call__" if name == "problem" else name.replace("problem.", "Problem.")
    parameters = [p for p in inspect.signature(eval(f"tg.{path}")).parameters.values() if p.name != "self"]
    shown = inspect.signature(eval(f"lambda {arguments}: None")).parameters.values()
    assert [(p.name, p.kind) for p in shown] == [(p.name, p.kind) for p in parameters]
    for own, parameter in zip(shown, parameters, strict=True):
        assert own.default is own.empty or repr(own.default) == repr(parameter.default)


def test_the_attributes_on_the_api_page_exist(tmp_path):
    system = tg.ClosedSystem(tg.operators.Z, [tg.operators.X])
    problem = tg.Problem(system, tg.Grid(1, 2), tg.GateInfidelity(tg.operators.X), constraint=tg.Box(-1, 1))
    result = tg.optimize(problem, stop=tg.Stop(iterations=0))
    check, logger = tg.verify(problem, result), tg.Logger(tmp_path, problem)
    logger.close()
    lists = {  # by the words that come before them
        r"`Grid\(.*Has ": problem.grid,
        r"`ClosedSystem\(.*Has ": system,
        r"`Logger\(.*Has ": logger,
        r"`experiments\.load\(.*Has ": tg.experiments.load("hadamard"),
        r"a `DurationSearch`: ": tg.shortest_gate(problem, 1e-9, longest=1, starts=1, stop=tg.Stop(iterations=0)),
        r"an `Export`: ": tg.export(problem, result, tmp_path / "pulse.csv"),
        r"a `Verification`: ": check,
        r"Each margin has ": check.margins[0],
        r"#statuses\): ": tg.Status,
        r"Per member: ": result,
        r"`history`\. Also ": result,
    }
    for lead, owner in lists.items():
        names = re.findall(r"`(?:Result\.)?(\w+)[^`]*`", re.search(rf"{lead}(.*?)\. ", API)[1])
        assert len(names) > 3 and [name for name in names if not hasattr(owner, name)] == [], lead
    assert [name for name in inspect.signature(tg.Problem).parameters if not hasattr(problem, name)] == []


def test_the_gallery_has_each_how_tos_pictures_and_links_to_the_code_that_saves_them():
    drawing = runpy.run_path(str(ROOT / "docs/figures/draw.py"))
    gallery = drawing["gallery"]()
    for page in (ROOT / "docs/howto").glob("*.md"):
        assert set(re.findall(r"\(\.\./figures/(.+?)\)", page.read_text(encoding="utf-8"))) <= set(gallery), page
    assert [picture for picture, source in gallery.items() if picture not in drawing["code_of"](source)] == []


def test_the_readme_lists_every_page_and_extra():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["optional-dependencies"]
    assert [extra for extra in extras if f"| `{extra}` |" not in readme] == []
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []
