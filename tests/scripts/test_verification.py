"""The bundled cases and the jobs give their known answers, as the manual says."""

import re
from math import hypot

import pytest
from support.cases import ROOT

import qopt_mpi
from qopt_mpi.cli.examples import bundled
from scripts.evidence import gallery, verification
from scripts.evidence.answers import example

RUNS = {f"{run.job}: {run.answers[0].what}": run for run in verification.runs()}


def rows(text):
    lines = [line for line in text.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def check(answer, result, reference, ours):
    assert answer.difference(result) < answer.tolerance
    assert reference == answer.columns(result)["Reference"]
    # Another PETSc may take the refinement another way.
    shown = [float(number) for number in ours.split(",")]
    assert shown == pytest.approx(answer.ours(result), rel=2 * answer.tolerance)


def test_the_gallery_has_every_bundled_case():
    assert set(gallery.examples()) == set(bundled())


@pytest.mark.parametrize("name", gallery.examples())
def test_an_example(name):
    if name == "shaft":
        pytest.importorskip("gmsh")
    section = re.search(rf"(?ms)^## {name}\n.*?\|\n\n", (ROOT / "docs/gallery.md").read_text())
    ours, reference, *_ = rows(section[0])[-1]
    check(gallery.examples()[name].answer, gallery.solved(name), reference, ours)
    assert not [note for note in gallery.solved(name).report["notes"] if "far off" in note]


@pytest.mark.parametrize("name", RUNS)
def test_a_job(name):
    run = RUNS[name]
    table = {tuple(row[:2]): row for row in rows((ROOT / "docs/verification.md").read_text())}
    result = run.solve()
    assert "shortfall" not in result.report
    for answer in run.answers:
        assert answer.tolerance <= 5e-3
        check(answer, result, *table[run.job, answer.what][3:5])


@pytest.mark.parametrize(
    ("name", "key", "tag", "expected"),
    [
        ("cable", "boundary_flux", "edge", 12 * 13),
        ("well", "boundary_flux", "rim", -1000),
        ("le1", "reactions", "left", [-10e6 * 2.75, 0]),
        ("le1", "reactions", "bottom", [0, -10e6 * 3.25]),
        ("bracket", "reactions", "wall", [0, 0, 1000]),
        ("rubber", "reactions", "ymin", [0, -2e5 * hypot(0.04, 0.015)]),
    ],
)
def test_the_load_of_an_example_arrives(name, key, tag, expected):
    assert gallery.solved(name).report[key][tag] == pytest.approx(expected, rel=1e-5, abs=0.01)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["le1", "capacitance"])
def test_an_example_on_any_number_of_ranks(name):
    answer = gallery.examples()[name].answer
    assert answer.difference(gallery.solved(name)) < answer.tolerance


def test_the_l_shape_converges_at_two_thirds():
    last = qopt_mpi.study(example("l-shape"), 4)["levels"][-1]
    assert last["rates"]["energy"] == pytest.approx(2 / 3, abs=0.015)
