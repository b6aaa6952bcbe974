"""The script that `cad.read` runs: mesh FOLDER/model.* with Gmsh, and say how that went."""

import json
import math
import sys
from collections import Counter
from pathlib import Path
from typing import Any

MAX_CELLS = 2e7
EDGES_ROUND_A_CIRCLE = 12


class _RefusalError(Exception):
    pass


def mesh(gmsh: Any, folder: Path, size: float) -> dict[str, Any]:
    """Write model.msh, with the numbers that Gmsh shows for the file as physical groups."""
    model = gmsh.model
    gmsh.initialize(readConfigFiles=False)
    for option, value in {
        "General.Terminal": 0,
        "General.NumThreads": 1,  # for the same mesh every time
        "Mesh.Binary": 1,
        "Mesh.ElementOrder": 2,
        "Mesh.MeshSizeFromCurvature": EDGES_ROUND_A_CIRCLE,
    }.items():
        gmsh.option.setNumber(option, value)
    model.occ.importShapes(str(next(folder.glob("model.*"))))
    model.occ.synchronize()
    dim, entities = model.getDimension(), model.getEntities()
    if dim < 1:
        raise _RefusalError("the model is empty")
    names = [_name(model.getEntityName(*entity)) for entity in entities]
    bodies = model.getEntities(dim)
    images = [[entity] for entity in entities]
    if len(bodies) > 1:
        images = model.occ.fragment(entities, [])[1]
        model.occ.synchronize()
    box = model.getBoundingBox(-1, -1)
    extent = [high - low for low, high in zip(box[:3], box[3:], strict=True)]
    size = size or float(f"{math.hypot(*extent) / 12:.2g}")
    measure = sum(abs(model.occ.getMass(*body)) for body in model.getEntities(dim))
    if measure * (1, 2.3, 5)[dim - 1] > MAX_CELLS * size**dim:
        raise _RefusalError(
            f"mesh.size is too small for a model of {max(extent):.4g} before scaling: it would "
            f"give over {MAX_CELLS:g} cells. Choose a larger size, and then refine"
        )
    _add_groups(model, entities, names, images)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    model.mesh.generate(dim)
    for body in model.getEntities(dim):
        if not len(model.mesh.getElementTypes(*body)):
            raise _RefusalError(f"Gmsh left the body {body[1]} empty; try a smaller mesh.size")
    gmsh.write(str(folder / "model.msh"))
    # OpenCASCADE's box is loose around curved faces.
    nodes = model.mesh.getNodes()[1].reshape(-1, 3)
    extent = (nodes.max(axis=0) - nodes.min(axis=0)).tolist()
    extent = [length if length > 1e-5 * max(extent) else 0 for length in extent]
    return {"size": size, "extent": extent, "bodies": len(bodies)}


def _name(label: str) -> str:
    """The last part of a path of labels, unless OpenCASCADE made it up."""
    name = label.rstrip("/").rpartition("/")[2].strip().replace('"', "'")
    made_up = name.startswith(("Open CASCADE", "=>")) or name.upper() in ("SHAPES", "SOLID", "NONE")
    return "" if made_up else name


def _add_groups(model: Any, entities: list[Any], names: list[str], images: list[Any]) -> None:
    """A name that several entities share is one more group, so that each keeps its number."""
    uses = Counter((dim, name) for (dim, _), name in zip(entities, names, strict=True))
    shared: dict[tuple[int, str], set[int]] = {}
    for (dim, number), name, image in zip(entities, names, images, strict=True):
        tags = [tag for level, tag in image if level == dim]
        if tags:
            model.addPhysicalGroup(dim, tags, number)
        if name and uses[dim, name] > 1:
            shared.setdefault((dim, name), set()).update(tags)
        elif name and tags:
            model.setPhysicalName(dim, number, name)
    for (dim, name), members in shared.items():
        model.setPhysicalName(dim, model.addPhysicalGroup(dim, sorted(members)), name)


def main(folder: Path, size: float) -> None:
    """Leave outcome.json, unless the process dies."""
    try:
        import gmsh

        outcome = mesh(gmsh, folder, size)
    except _RefusalError as error:
        outcome = {"error": str(error)}
    except (ImportError, OSError, AttributeError) as error:
        outcome = {
            "error": f"the gmsh package does not work ({error}). On Debian and Ubuntu it needs: "
            "apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1"
        }
    except Exception as error:
        detail = " ".join(str(error).replace(f"{folder}/", "").split())[:200]
        outcome = {"error": f"Gmsh cannot mesh it ({detail}). Repair it, or try another mesh.size"}
    (folder / "outcome.json").write_text(json.dumps(outcome))


if __name__ == "__main__":
    main(Path(sys.argv[2]), float(sys.argv[3]))
