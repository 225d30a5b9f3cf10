"""The index through which ParaView and VisIt see the snapshots as one time series.

XDMF takes an array's last index for x on every mesh but a curvilinear one. The snapshots are in
axis order, so any other mesh would show them mirrored. So the points are listed, once, in a file.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block
from mgsim.storage import hdf5
from mgsim.storage.snapshots import Snapshot

POINTS_FILE = "points.h5"
_COMPONENTS = ("x", "y", "z")


def write_points(domain: Domain, path: Path) -> None:
    """The three Cartesian components of every cell centre. A radius lies along x."""
    given = {str(axis).replace("r", "x"): values for axis, values in domain.coordinates.items()}
    dtype = np.dtype(np.float32)

    def lay_out(file: Any) -> None:
        for name in _COMPONENTS:
            hdf5.reserve(file, name, domain.grid.shape, dtype)

    def block(name: str) -> Block:
        return Block(np.broadcast_to(given.get(name, 0), domain.shape).astype(dtype), domain.layout)

    hdf5.write_file(domain.comm, path, lay_out, ((name, block(name)) for name in _COMPONENTS))


def index_text(shape: tuple[int, ...], snapshots: Sequence[Snapshot]) -> str:
    dimensions = " ".join(map(str, (1, 1, *shape)[-3:]))

    def data(parent: Element, place: str, item_bytes: int) -> None:
        form = {"Dimensions": dimensions, "NumberType": "Float", "Precision": str(item_bytes)}
        SubElement(parent, "DataItem", form, Format="HDF").text = place

    root = Element("Xdmf", Version="2.0")
    collection = {"Name": "fields", "GridType": "Collection", "CollectionType": "Temporal"}
    series = SubElement(SubElement(root, "Domain"), "Grid", collection)
    for path, time, fields in snapshots:
        grid = SubElement(series, "Grid", Name="fields", GridType="Uniform")
        SubElement(grid, "Time", Value=repr(time))
        SubElement(grid, "Topology", TopologyType="3DSMesh", Dimensions=dimensions)
        geometry = SubElement(grid, "Geometry", GeometryType="X_Y_Z")
        for name in _COMPONENTS:
            data(geometry, f"{POINTS_FILE}:/{name}", 4)
        for name in sorted(fields):
            field = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            data(field, f"{path.parent.name}/{path.name}:/{name}", fields[name])
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'
