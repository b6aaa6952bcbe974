"""Defaults, conversions, shapes and refusals of the keys of a case."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

from qopt_mpi.case import for_dimension, make_case, with_overrides, with_parameters
from qopt_mpi.case.text import parse_toml
from qopt_mpi.errors import InputError

MATERIALS = {"elasticity": {"young": 1, "poisson": 0.25}}
POINT = np.array([0.5, 0.25, 2.0])


def case(problem="poisson", dim=2, overrides=(), **tables):
    data = {"problem": problem, "mesh": {"box": [2] * dim}, "material": MATERIALS.get(problem)}
    return for_dimension(with_overrides(make_case(data | tables), overrides), dim)


def test_defaults():
    assert case().resolved() == {
        "problem": "poisson",
        "mesh": {"box": [2, 2], "lower": [0, 0], "upper": [1, 1], "refine": 0},
        "material": {"conductivity": 1},
        "method": {
            "degree": 1,
            "variant": "sip",
            "penalty": "auto",
            "smoother": "auto",
            "averaging": "mean",
        },
        "boundary": [],
        "load": [],
        "solver": {"rtol": 1e-8, "type": "auto"},
        "output": {"file": False, "probes": []},
    }
    assert case().output.probes.shape == (0, 2)
    assert case("plate").method.degree == 2


@pytest.mark.parametrize(
    ("plane", "lame", "lame_z"), [("strain", 0.4, 0.4), ("stress", 0.25 / (1 - 0.25**2), 0)]
)
def test_elastic_constants(plane, lame, lame_z):
    material = case("elasticity", overrides=[f"material.plane={plane}"]).material
    assert material.default == pytest.approx({"mu": 0.4, "lambda": lame, "lambda_z": lame_z})


def test_regions_inherit():
    regions = {"stiff": {"young": "2*E"}, 7: {"mu": 3, "lambda": 0}}
    table = {"young": "E", "poisson": 0.25, "regions": regions}
    found = case("elasticity", material=table, parameters={"E": 5}).material.regions
    assert found == {
        "stiff": {"mu": 4, "lambda": 4, "lambda_z": 4},
        "7": {"mu": 3, "lambda": 0, "lambda_z": 0},
    }


def test_plate_rigidity():
    table = {"young": 10.92, "poisson": 0.3, "regions": {"slab": {"thickness": 2}}}
    material = case("plate", material=table).material
    assert material.default is None
    assert material.regions["slab"]["rigidity"] == pytest.approx(8)
    assert math.isnan(case("plate").material.default["thickness"])


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (["x", 3], [0.5, 3]),
        (["x", 9, 3], [0.5, 3]),
        (0, [0, 0]),
        ([1, lambda x: x[1]], [1, 0.25]),
        (lambda x: [x[1], 4], [0.25, 4]),
        (lambda x: x, [0.5, 2]),
    ],
)
def test_values_of_fixed_components(value, expected):
    entry = {"on": "xmin", "components": ["x", "Z"], "value": value}
    (boundary,) = case("elasticity", 3, boundary=[entry]).boundaries
    assert boundary.components == (0, 2)
    assert boundary.value(POINT)[[0, 2]].tolist() == expected


@pytest.mark.parametrize(
    ("problem", "dim", "load", "shape"),
    [
        ("poisson", 1, {"type": "flux", "value": "x"}, (1, 1)),
        ("poisson", 3, {"type": "flux", "value": lambda x: x}, (1, 3)),
        ("poisson", 1, {"type": "point", "value": 1, "at": 0.5}, (1,)),
        ("elasticity", 2, {"type": "volume", "value": 0}, (2,)),
        ("elasticity", 2, {"type": "flux", "value": np.eye(2)}, (2, 2)),
        ("plate", 2, {"type": "moment", "value": ((1, "x"), ("x", 1))}, (1, 2, 2)),
    ],
)
def test_load_shapes(problem, dim, load, shape):
    assert case(problem, dim, load=[load]).loads[0].value(POINT[:dim]).shape == shape


@pytest.mark.parametrize("gradient", [None, lambda x: [2 * x[0] * x[1], x[0] ** 2]])
def test_exact_is_differentiated(gradient):
    exact = case("plate", exact={"value": "x^2*y", "gradient": gradient}).exact
    assert exact.gradient(POINT[:2]).tolist() == [[0.25, 0.25]]
    assert exact.hessian(POINT[:2]).tolist() == [[[0.5, 1], [1, 0]]]


def test_a_function_needs_its_gradient():
    with pytest.raises(InputError, match="give `gradient`"):
        case(exact={"value": lambda x: x[0]})


def test_resolved_makes_the_same_case():
    first = case(
        "elasticity",
        3,
        title="Block",
        parameters={"L": 2, "g": "L*x"},
        mesh={"file": Path("a b.msh"), "refine": np.int64(1)},
        material={"poisson": 0.3, "regions": {"steel": {"young": 2e11}}},
        boundary=[
            {"on": ["left", 3], "components": "y", "value": "g"},
            {"where": "x > L", "type": "Free"},
        ],
        load=[
            {"type": "face", "on": "ALL", "pressure": 1, "quadrature": 5},
            {"type": "volume", "value": [0, 0, "g"], "in": "steel"},
            {"type": "point", "value": [1, 0, 0], "at": ["L/2", 0, 0]},
            {"type": "line", "value": 0, "points": np.eye(3)},
            {"type": "surface", "value": 0, "triangles": [np.eye(3)]},
            {"type": "exact"},
        ],
        exact={"value": ["x", "y", "g"]},
        output={"file": "out.vtkhdf", "probes": [0, 0, 1]},
    )
    text = json.dumps(first.resolved(), allow_nan=False)
    second = pickle.loads(pickle.dumps(for_dimension(make_case(json.loads(text), "/other"), 3)))
    assert json.dumps(second.resolved()) == text
    assert (second.boundaries, second.exact, second.mesh) == (
        first.boundaries,
        first.exact,
        first.mesh,
    )
    assert second.boundaries[1].type == "natural"
    assert second.loads[0].on == ("ALL",)
    assert second.loads[2].points.tolist() == [[1, 0, 0]]


FULL = {
    "poisson": """
        mesh = {file = "a.step", size = 2, scale = 1e-3, merge = true, name = "rod", \
axisymmetric = true, shape = [{on = ["rim", 2], level = "hypot(x, y) - s"}]}
        method.variant = "continuous"
        boundary = [{on = 1, type = "Robin", coefficient = "1 + x", ambient = 20},
            {where = "x > 0", inner = true}]
        load = [{type = "dipole", at = [[0, 0], [1, "s"]], values = [[1, 2], [3, 4]]},
            {type = "point", at = [0, 0], values = [3], radius = 0.1},
            {type = "point", file = "wells.csv"}, {type = "line", on = "wire", total = 2},
            {type = "line", segments = [[0, 0], [1, 1]], values = 2},
            {type = "face", where = "x > 0", inner = false, total = "s"}]
        sweep = {s = {from = 1, to = 2, count = 3}, names = ["a", "b", "c"]}
        output = {bound = true, quantity = "head", csv = "v.csv", probes = [0, "s"], \
lines = [{from = [0, 0], to = [1, 1]}]}
    """,
    "elasticity": """
        mesh = {points = [[0, 0], [1, 0], [0, 1]], cells = [[0, 1, 2]], cell_tags = {a = [0]}, \
face_tags = {b = [0, 1]}}
        material = {young = 1, poisson = 0}
        boundary = [{on = 1, type = "roller", value = "s"},
            {on = 2, type = "spring", stiffness = 3, components = "normal"},
            {on = 3, type = "spring", stiffness = [3, 4]}]
        support = [{at = [0, 0], components = "y", value = 2, name = "pin"}, {at = [[0, 0]]},
            {points = [[0, 0], [1, 0]], stiffness = 5}, {on = "b"}]
        load = [{type = "gravity", value = [0, -9.81]},
            {type = "temperature", file = "t.vtkhdf", reference = 20}]
        adapt = {goal = "reactions", max_unknowns = 5e6}
    """,
}


@pytest.mark.parametrize("problem", FULL)
def test_every_table_survives_being_resolved(problem):
    first = case(problem, parameters={"s": 1}, **parse_toml(FULL[problem]))
    text = json.dumps(first.resolved(), allow_nan=False)
    second = for_dimension(make_case(json.loads(text), "/other"), 2)
    assert json.dumps(second.resolved()) == text
    assert (second.boundaries, second.adapt, second.sweep) == (
        first.boundaries,
        first.adapt,
        first.sweep,
    )
    if problem == "poisson":
        assert with_parameters(second, {"s": 2}).loads[0].points.tolist() == [[0, 0], [1, 2]]
        assert second.output.lines[0].points[50].tolist() == [0.5, 0.5]
    else:
        assert [support.is_list for support in second.supports] == [False, True, False, False]
        assert second.supports[0].value(POINT[:2]).tolist() == [0, 2]
        assert [b.coefficient.shape for b in second.boundaries[1:]] == [(1,), (2,)]
        assert second.mesh.arrays.face_tags["b"].tolist() == [[0, 1]]
        assert (second.adapt.tolerance, second.adapt.target) == (None, 0.01)


def test_a_long_array_is_resolved_to_its_shape():
    load = {"type": "line", "segments": np.arange(200_000.0).reshape(-1, 2, 2), "value": 1}
    with pytest.raises(InputError, match=r"shape \(50000, 2, 2\), which must be passed again"):
        make_case(case(load=load).resolved())


def test_a_function_is_resolved_to_its_name():
    resolved = case(load=[{"type": "volume", "value": np.sum}]).resolved()
    assert resolved["load"][0]["value"] == "<Python function sum>"
    with pytest.raises(InputError, match="passed again"):
        make_case(resolved)


def test_overrides():
    load = {"type": "volume", "value": 1}
    changed = case(
        load=load,
        overrides=[
            "method.degree = 3",
            "method.smoother=none",
            "load.value=x == 1",
            "load[1].type=volume",
            "load.1.value=2",
            'material.regions."a.b".conductivity=4',
            "mesh.file=part.msh",
        ],
    )
    assert (changed.method.degree, changed.method.smoother) == (3, "none")
    assert [entry.value.source for entry in changed.loads] == ["x == 1", 2]
    assert changed.material.regions == {"a.b": {"conductivity": 4}}
    assert changed.mesh.box is None
    assert load["value"] == 1


POISSON = [
    ("methods.degree=2", "Did you mean `method`"),
    ("degree=2", r"under \[method\]"),
    ("method.degre=2", "Did you mean `degree`"),
    ("method.degree=true", "not true"),
    ("method.degree=1.5", "whole number from 1 to 10"),
    ("method.smoother=ful", "Did you mean `full`"),
    ("method.smoother=hct", "does not have it"),
    ("method={degree=2, smoother='cell-moments'}", "needs degree 1"),
    ("method.penalty=0", "singular"),
    ("method.penalty=1e300", "at most"),
    ("method.penalty=-1", "positive"),
    ("method.penalty=atuo", '"auto"'),
    ("method.penalty=2,5", "decimal comma"),
    ("material.conductivity=-1", "positive"),
    ("material.conductivity=nan", "finite"),
    ("method.penalty=1+x", "depends on position"),
    ("material.young=1", 'not a key of problem = "poisson"'),
    ("material.copper.conductivity=1", r"material\.regions\.NAME"),
    ("mesh={}", "needs `file` or `box`"),
    ("mesh={file='a', box=[1]}", "not both"),
    ("mesh.box=[0, 1]", "positive whole"),
    ("mesh.box=[1e300, 1]", "too large"),
    ("mesh.refine=1000", "0 to 40"),
    ("mesh.upper=[1,5, 2]", "decimal comma"),
    ("mesh.upper=[0, 1]", "must exceed"),
    ("mesh.file=C:/part.msh", "Windows drive"),
    ("boundary={on='all', type='neumann'}", 'type = "face"'),
    ("boundary={on='all', type='natural', value=1}", 'type = "face"'),
    ("boundary={on='all', components=['x']}", "does not take it"),
    ("boundary={value=1}", "`on` or `where`"),
    ("boundary={on=1.5}", "names or numbers"),
    ("boundary={where='z < 0'}", "uses z"),
    ("load={value=1}", "type is missing"),
    ("load={typ='volume'}", "Did you mean `type`"),
    ("load={type='volume'}", "needs `value`"),
    ("load={type='volume', value=1, at=[0, 0]}", "type point"),
    ("load={type='volume', value=[1, 2]}", "single number"),
    ("load={type='flux', value=1}", "list of 2"),
    ("load={type='moment', value=1}", "only plates"),
    ("load={type='exact'}", r"\[exact\]"),
    ("load={type='point', value=1, at=[0,5, 0,5]}", "decimal comma"),
    ("load={type='point', value=1, at=[0, inf]}", "finite"),
    ("load={type='line', value=1, points=[[0, 0], [0, 0]]}", "two different"),
    ("load={type='line', value=1, points=[[0, 0], [1]]}", "different lengths"),
    ("load={type='surface', value=1, file='a.stl'}", "3D mesh"),
    ("load={type='surface', value=1, triangles=[[0, 0]]}", "3 corners"),
    ("exact={value=1, hessian=1}", "only plates"),
    ("solver.rtol=0", "between 0 and 1"),
    ("output.probes=[[0, 0, 0]]", "2 coordinates"),
    ("mesh.scale=2", "goes with `file`"),
    ("mesh={file='a.msh', scale=0}", "positive"),
    ("mesh={file='a.msh', size=1}", "STEP and BREP"),
    ("mesh={file='a.msh', merge='yes'}", "true or false"),
    ("mesh={points=[[0], [1]]}", "needs `cells`"),
    ("mesh={points=[[0], [1]], cells=[[1, 2]]}", "holds 2, .* from 0 to 1"),
    ("mesh={points=[0, 1], cells=[[0, 1]], cell_tags={a=[0.5]}}", r"cell_tags\.a holds 0.5"),
    ("mesh.shape={on='all', level=1}", "formula of position"),
    ("mesh.shape={on='all', level='z'}", r"shape\[0\]\.level uses z"),
    ("boundary={on=1, type='robin', ambient=1}", "needs `coefficient`"),
    ("boundary={on=1, type='convection', coefficient=-1}", "negative"),
    ("boundary={on=1, type='convection', coefficient=1, value=2}", "are .*ambient"),
    ("boundary={on=1, type='spring'}", "elasticity"),
    ("boundary={on=1, inner=true}", "goes with `where`"),
    ("support={at=[0, 0]}", "plates and elasticity"),
    ("load={type='gravity', value=1}", '"elasticity" or "plate"'),
    ("load={type='volume', value=1, total=1}", "not both"),
    ("load={type='volume', total='x'}", "constant"),
    ("load={type='point', at=[[0, 0], [1, 1]], value=[1, 2]}", "write `values`[^.]*$"),
    ("load={type='point', at=[[0, 0], [1, 1]], values=[1.5, 2, 3.5]}", "2 points[^.]*$"),
    ("load={type='point', at=[0, 0], values=[true]}", "not true"),
    ("load={type='point', on=1, values=[1]}", "no order"),
    ("load={type='point', at=[0, 0], value=1, radius=-1}", "positive"),
    ("load={type='point', at=[0.5, 0.5, 0], value=1}", "not 3$"),
    ("load={type='line', points=[[0, 0], [1, 1]], values=[1, 2]}", "each segment"),
    ("load={type='line', segments=[[0, 0], [1, 1], [2, 2]], value=1}", "pairs"),
    ("load={type='line', segments=[[0, 0], [1, 1]], value=1, radius=1}", "3D mesh"),
    ("load={type='dipole', at=[0, 0], value=1}", "list of 2"),
    ("method={variant='continuous', penalty=3}", "penalty does not apply"),
    ("adapt.tolerance=5", "relative"),
    ("adapt.goal=probes", "output.probes"),
    ("adapt.goal=reactions", "boundary or a support"),
    ("sweep={}", "needs a parameter"),
    ("sweep.degree=[1, 2]", "no formula uses it"),
    ("output.csv=a.csv", "empty"),
    ("output={bound=true, estimate=false}", "estimate = true"),
    ("output={file='a', csv='a', probes=[0, 0]}", "both"),
    ("output.lines={from=[0, 0], to=[1, 1, 1]}", r"lines\[0\]\.to.* 2 coordinates"),
    ("output.lines={from=[0, 0], to=[0, 0]}", "different"),
    ("title=3", "one line"),
    ("method.degree", "key=value"),
    ("method.degree=", "key=value"),
    ("load.3.value=1", "counting from 0"),
    ("problem.a=1", "has no `a`"),
    ("load.0.value=[x, y]", "quotes"),
]
ELASTICITY = [
    (2, "material.poisson=0.5", "0.4999"),
    (2, "material.mu=1", "mixture"),
    (2, "material={young=1}", "only young"),
    (2, "material={mu=1, lambda=-1}", "bulk modulus"),
    (2, "material.nu=0.3", "`poisson`"),
    (2, "material.regions.a.mu=1", r"regions\.a\] needs"),
    (2, "method.penalty=0", "Korn"),
    (2, "method.variant=nip", "does not have it"),
    (2, "boundary={on=1, value=1}", "list of 2"),
    (2, "boundary={on=1, components=['z']}", "mesh is 2D"),
    (2, "boundary={on=1, components=['y', 'x'], value=[1, 2]}", "order"),
    (3, "boundary={on=1, components=['x', 'y'], value=1}", "one entry for each"),
    (2, "load={type='face', on=1, value=0, pressure=1}", "not both"),
    (3, "material.plane=stress", "for 2D"),
    (3, "method.degree=5", "2D mesh"),
    (3, "mesh.axisymmetric=true", "2D mesh"),
    (3, "method={degree=2, penalty=0}", "cannot be 0 in 3D"),
    (2, "method={degree=3, smoother='divergence'}", "degree 1 or 2"),
    (2, "boundary={on=1, components='normal'}", "roller"),
    (2, "boundary={on=1, type='roller', value=[1, 2]}", "single number"),
    (2, "boundary={on=1, type='spring', stiffness=[1, 2], components='normal'}", "single"),
    (2, "support={at=[0, 0], points=[[0, 0], [1, 1]]}", "not both"),
    (2, "support={at=[0, 0], stiffness=0}", "rigid"),
    (2, "support=[{on=1, name='a'}, {on=2, name='a'}]", "same name"),
    (2, "load={type='point', at=[[0, 0], [1, 1]], values=[1, 2]}", "list of 2 for each"),
    (2, "load={type='temperature', value=1, file='a'}", "not both"),
    (2, "output.bound=true", "does not have it"),
    (1, "title=bar", "2D or 3D"),
]
PLATE = [
    (3, "title=slab", "2D mesh"),
    (2, "mesh.axisymmetric=true", "does not have it"),
    (2, "method.variant=continuous", "does not have it"),
    (2, "support={at=[0, 0], components='x'}", "deflection"),
    (2, "method.degree=1", "from 2 to 6"),
    (2, "material.thickness=0.1", "only thickness"),
    (2, "material={young=1, poisson=0, thickness=1e200}", "floating point"),
    (2, "boundary={on=1, type='dirichlet'}", "clamped or"),
    (2, "boundary={on=1, type='Simply supported', slope=1}", "does not take it"),
]


@pytest.mark.parametrize(
    ("problem", "dim", "override", "message"),
    [("poisson", 2, *row) for row in POISSON]
    + [("elasticity", *row) for row in ELASTICITY]
    + [("plate", *row) for row in PLATE],
)
def test_refusal(problem, dim, override, message):
    with pytest.raises(InputError, match=message):
        case(problem, dim, [override])


def test_zero_penalty_at_higher_degree():
    method = case("elasticity", method={"degree": 2, "penalty": 0}).resolved()["method"]
    assert method["penalty"] == 0


def test_classical_plate_refuses_moments():
    with pytest.raises(InputError, match="classical method"):
        case("plate", method={"smoother": "none"}, load={"type": "moment", "value": 0})
