"""A smooth displacement without body force, and its data on the circles or cylinders of `ring`."""

R, MU = "hypot(x, y)", 1.0
# u = ∇(exp(x) sin y) + STRETCH x, so that div u is constant.
S, C = "exp(x)*sin(y)", "exp(x)*cos(y)"
# The data are those of u on the two circles only.
OFF = f"5*({R} - 1)*({R} - 2)"


def solid_case(kind, dim=2, lame=1.5):
    """The keys of a case in which the curved walls are of this kind."""
    stretch = 1 / (1 + lame)
    normal = (2 * MU + dim * lame) * stretch
    u = [f"{S} + {stretch}*x", f"{C} + {stretch}*y", f"{stretch}*z"][:dim]
    gradient = [[f"{S} + {stretch}", C, 0], [C, f"{stretch} - {S}", 0], [0, 0, stretch]]
    traction = [
        f"(({normal} + 2*{S})*x + 2*{C}*y)/{R}",
        f"(2*{C}*x + ({normal} - 2*{S})*y)/{R}",
        "0",
    ][:dim]
    radial, pull = (f"(({v[0]})*x + ({v[1]})*y)/{R}" for v in (u, traction))
    along = [f"{t} - {pull}*{x}/{R}" for t, x in zip(traction, ("x", "y", 0), strict=False)]
    boundary = [
        {"where": "abs(x*y*z*(z - 1)) < 1e-9" if dim == 3 else "abs(x*y) < 1e-9", "value": u}
    ]
    load = []
    for tag, sign in (("r0", -1), ("outer", 1)):

        def face(values, tag=tag, sign=sign):
            return {"type": "face", "on": tag, "value": [f"{sign}*({v}) + {OFF}" for v in values]}

        if kind == "held":
            boundary += [{"on": tag, "value": [f"{v} + {OFF}" for v in u]}]
        elif kind == "pressure":
            load += [face(along), {"type": "face", "on": tag, "pressure": f"{OFF} - {pull}"}]
        elif kind == "roller":
            boundary += [{"on": tag, "type": "roller", "value": f"{sign}*{radial} + {OFF}"}]
            load += [face(along)]
        elif kind == "spring":
            boundary += [{"on": tag, "type": "spring", "stiffness": 7, "components": ["normal"]}]
            load += [
                face(traction),
                {"type": "face", "on": tag, "pressure": f"{-7 * sign}*{radial}"},
            ]
        else:
            boundary += [{"on": tag, "components": ["x"], "value": f"{u[0]} + {OFF}"}]
            load += [face(["0", *traction[1:]])]
    return {
        "problem": "elasticity",
        "material": {"mu": MU, "lambda": lame},
        "boundary": boundary,
        "load": load,
        "exact": {"value": u, "gradient": [row[:dim] for row in gradient[:dim]]},
    }
