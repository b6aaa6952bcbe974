"""Formats without groups keep tags in a cell field: find out which one, and likewise for nodes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import IntArray
from qopt_mpi.mesh.readers.draft import Draft
from qopt_mpi.mesh.readers.scan import check_count

# Best first.
_TAG_NAMES = (
    r"physical|name_to_read|:ref$|:material$",
    r"^mat(erial)?s?[ _]?(ids?|index|number)?$|region|domain|tags?$|marker|label",
    r"entityids|block_?id|objectid|attribute|^ref$",
)
_NO_TAG = r"^vtk|geometrical|global|original|pedigree|partition|rank|proc|ghost|level"
_NODE_TAG = r"node[ _]?(groups?|sets?)|point[ _]?(tags?|sets?)|medit:ref|marker|label|^tags?$"

Fields = dict[str, NDArray[Any]]


def may_matter(name: str, integer: bool) -> bool:
    """Whether a field can hold tags, or the values of a load; others need not be unpacked."""
    return integer or bool(re.search("|".join([*_TAG_NAMES, _NODE_TAG, "^values?$"]), name.lower()))


def add_fields(
    draft: Draft, cell_fields: Fields, point_fields: Fields, count: int, origins: IntArray
) -> None:
    """Make groups of the likeliest fields. Element i is entry origins[i] of `count`."""
    tags = tag_field(cell_fields, draft.notes)
    if tags is not None:
        check_count(count, len(tags), "cell tags")
        draft.add_tags(np.arange(len(origins)), tags[origins])
    add_node_field(draft, point_fields)


def add_node_field(draft: Draft, fields: Fields) -> None:
    """Make node sets of the first field whose name says that it holds them."""
    for name, values in fields.items():
        if re.search(_NODE_TAG, name.lower()) and values.size == draft.n_nodes:
            draft.add_node_tags(draft.numbers(), values.ravel())
            return


def tag_field(fields: Mapping[str, NDArray[Any]], notes: list[str]) -> IntArray | None:
    """The field of whole numbers with the likeliest name, else the first of an integer type."""
    ranks = {}
    for name, values in fields.items():
        if values.size == 0 or values.size != len(values) or values.dtype.kind not in "iuf":
            continue
        matches = [bool(re.search(pattern, name.lower())) for pattern in _TAG_NAMES]
        if any(matches):
            if (np.abs(values) < 2.0**64).all() and (values == np.rint(values)).all():
                ranks[name] = matches.index(True)
        elif values.dtype.kind != "f" and not re.search(_NO_TAG, name.lower()):
            is_index = len(values) > 100 and len(np.unique(values)) == len(values)
            if not is_index:
                ranks[name] = len(matches)
    if not ranks:
        return None
    best = min(ranks, key=ranks.__getitem__)
    if len(ranks) > 1:
        others = ", ".join(name for name in ranks if name != best)
        notes.append(f"Tags come from the cell field {best}, and not from {others}.")
    return fields[best].ravel().astype(np.int64)
