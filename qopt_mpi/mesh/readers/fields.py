"""Formats without groups keep tags in a cell field: find out which one."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qopt_mpi.arrays import IntArray

# Best first.
_TAG_NAMES = (
    r"physical|name_to_read|medit:ref",
    r"^mat(erial)?s?[ _]?(ids?|index|number)?$|region|domain|tags?$|marker|label",
    r"entityids|block_?id|objectid|attribute|^ref$",
)
_NO_TAG = r"^vtk|geometrical|global|original|pedigree|partition|rank|proc|ghost|level"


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
