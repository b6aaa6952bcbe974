"""The manual's examples run, and print what it says they do."""

import re
import shlex

import pytest
from support.cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = {
    "tutorial": ["roof.geo", "roof.toml"],
    "tutorial-part": ["shaft.toml"],
    "tutorial-slab": ["flat-slab.toml"],
}


def blocks(page, *languages):
    found = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"))
    return [text for language, text in found if language in languages]


CASES = {
    f"{page.stem}-{number}": text
    for page in PAGES
    if page.stem not in TUTORIALS
    for number, text in enumerate(blocks(page, "toml"))
    if re.search("^problem = ", text, re.MULTILINE)
}


def check_printed(shown, output):
    lines = [line for line in shown.splitlines() if line != "..." and not line.startswith("$")]
    assert set(lines) <= set(output.splitlines())


@pytest.mark.parametrize("name", CASES)
def test_a_case_solves(shell, name):
    shell.write("case.toml", CASES[name])
    report = shell.report("case.toml")
    assert all(each["energy_norm"] > 0 for each in report.get("sweep", [report]))


@pytest.mark.parametrize("page", [*TUTORIALS, "command-line", "results"])
def test_the_commands_of_a_page_work_in_turn(shell, page):
    if page == "tutorial-part":
        pytest.importorskip("gmsh")
    for block in blocks(ROOT / "docs" / f"{page}.md", "sh", "console"):
        for command in re.findall(r"(?m)^(?:\$ )?qopt-mpi (.*)", block):
            status, output = shell.run(*shlex.split(command))
            assert status == 0, output
        if block.startswith("$"):
            check_printed(block, output)


@pytest.mark.parametrize("page", TUTORIALS)
def test_a_tutorial_shows_the_bundled_files(page):
    shown = blocks(ROOT / "docs" / f"{page}.md", "geo", "toml")
    assert shown == [(ROOT / "meshes" / name).read_text() for name in TUTORIALS[page]]


def test_the_readme_shows_what_the_first_run_prints(shell):
    status, output = shell.launch(4)
    assert status == 0
    check_printed(blocks(PAGES[0], "console")[0], output)


def test_the_python_examples_run(shell):
    shell.run("case.toml", "--set", "output.file=part.vtkhdf")
    for page, name in (("api", "stored"), ("file-formats", "report")):
        names = {}
        for block in blocks(ROOT / "docs" / f"{page}.md", "python"):
            exec(block, names)  # noqa: S102
        assert name in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
