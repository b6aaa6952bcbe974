"""Which faces an entry takes, and what overlapping entries mean."""

import numpy as np
import pytest
from support.cases import COMM, report, report_on, shaped, total
from support.meshes import distorted

from qopt_mpi import InputError
from qopt_mpi.driver.conditions import select_conditions
from qopt_mpi.driver.selection import support_pieces
from qopt_mpi.mesh.box import box_mesh
from qopt_mpi.mesh.tags import Tags

pytestmark = pytest.mark.mpi
AIR = {"type": "convection", "coefficient": 1}
SPRING = {"type": "spring", "stiffness": 1}
SOLID = {"problem": "elasticity", "material": {"young": 1, "poisson": 0}, "load": []}


def counts(*entries, **keys):
    """How many faces each entry has for each component, and the notes."""
    mesh, notes = distorted(COMM, 2, 4, scatter=True), []
    case = shaped(mesh, boundary=list(entries), **keys)
    conditions = select_conditions(case.boundaries, mesh, notes)
    return [COMM.allreduce(c.owned(mesh).acts.sum(axis=0)).tolist() for c in conditions], notes


@pytest.mark.parametrize("name", ["All", "all"])
def test_the_meshs_own_tag_called_all_wins(name):
    mesh = box_mesh(COMM, [2, 2])
    mesh.face_tags = Tags.disjoint([name, "b", "c", "d"])
    keys = {"method": {"degree": 2}, "output": {"probes": [[0.5, 0.5]]}}
    own, whole = (report_on(mesh, boundary=[{"on": on}], **keys) for on in (name, "ALL"))
    assert own["probes"][0]["value"] == pytest.approx(0.375)
    assert "is a tag of this mesh" in own["notes"][0]
    assert whole["probes"][0]["value"] < 0.1
    assert not whole["notes"]


def test_the_report_shows_what_where_took():
    line = "abs(x - 0.5) < 1e-9"
    found = report(
        boundary=[{"where": f"x < 1e-9 or {line}"}],
        load=[{"type": "face", "where": line, "value": 1}],
    )["where"]
    assert found == {
        "boundary[0]": {"faces": 4, "inner": 0, "measure": 1, "lower": [0, 0], "upper": [0, 1]},
        "load[0]": {"faces": 4, "inner": 4, "measure": 1, "lower": [0.5, 0], "upper": [0.5, 1]},
    }


def test_inner_faces_are_taken_on_request():
    middle = {"where": "abs(x - 0.5) < 1e-9"}
    assert counts(middle | {"inner": True})[0] == [[8]]
    with pytest.raises(InputError, match="add inner = true"):
        counts(middle)


def test_convection_gives_way_to_held_faces_and_adds_to_itself():
    found, notes = counts(AIR | {"on": "all"}, {"on": "xmin"}, AIR | {"on": "ymax"})
    assert found == [[12], [4], [4]]
    assert ["add up" in note for note in notes] == [True]


def test_a_spring_keeps_what_is_not_held():
    held = [{"on": "xmin", "components": "x"}, {"on": "xmax", "type": "roller"}]
    assert counts(SPRING | {"on": "all"}, *held, **SOLID)[0][0] == [12, 16]
    assert counts(SPRING | {"on": "all", "components": "normal"}, *held, **SOLID)[0][0] == [12, 12]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([{"on": "all"}, AIR | {"on": "xmin"}], "would act on no face"),
        ([AIR | {"on": "all"}, {"on": "xmin", "type": "insulated"}], "different types"),
        ([{"on": "xmin"}, {"on": "ymin"}, {"on": "all", "value": "x"}], r"\[1\] and .* values"),
    ],
)
def test_conflicts(entries, message):
    with pytest.raises(InputError, match=message):
        counts(*entries)


@pytest.mark.parametrize(
    ("place", "sources", "measure"),
    [
        ({"at": [[0.5, 0.5], [0.1, 1]]}, 2, 2),
        ({"points": [[0, 0], [0.3, 0.4], [0.3, 1]]}, 2, 1.1),
        ({"on": "xmax"}, 3, 1),
    ],
)
def test_the_pieces_of_supports(place, sources, measure):
    mesh = distorted(COMM, 2, scatter=True)
    pieces, count = support_pieces(mesh, shaped(mesh, support=place, **SOLID).supports[0])
    assert count == sources
    np.testing.assert_allclose(total(pieces.measure), measure)


def strips(count, entry):
    """An entry for each face of the unit square's side x = 1."""
    return [
        {"where": f"x > 0.999 and abs(y - {(k + 0.5) / count}) < 1e-9", **entry(k)}
        for k in range(count)
    ]


@pytest.mark.parametrize(
    ("keys", "shape"),
    [
        ({}, lambda v: {"value": v}),
        (SOLID, lambda v: {"value": [v, 1]}),
        (SOLID, lambda v: {"type": "roller", "value": v}),
        ({"problem": "plate"}, lambda v: {"type": "clamped", "slope": v}),
    ],
)
def test_many_entries_with_numbers_act_like_formulas_for_them(keys, shape):
    """Numbers are looked up in one table, and formulas are evaluated one by one."""
    fixed, probes = [{"on": "xmin"}], {"probes": [[0.8, 0.3], [0.6, 0.9]]}
    if keys.get("problem") == "plate":
        fixed[0]["type"] = "clamped"
    numbers, formulas = (
        report(boundary=fixed + strips(4, entry), output=probes, **keys)["probes"]
        for entry in (lambda k: shape(k**2), lambda k: shape(f"{k**2} * (x > 0.5)"))
    )
    for one, other in zip(numbers, formulas, strict=True):
        np.testing.assert_allclose(one["value"], other["value"], rtol=1e-5)
        assert np.abs(one["value"]).max() > 0.01
