"""The index through which ParaView and VisIt see the snapshots as one time series.

XDMF takes an array's last index for x on every mesh but a curvilinear one. The snapshots are in
axis order, so any other mesh would show them mirrored. So the points are listed, once, in a file.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block
from mgsim.storage import hdf5
from mgsim.storage.snapshots import Snapshot, ascii_path

POINTS_FILE = "points.h5"
_COMPONENTS = ("x", "y", "z")


def write_points(domain: Domain, path: Path) -> None:
    """The three Cartesian components of every cell centre. A radius lies along x."""
    given = {str(axis).replace("r", "x"): values for axis, values in domain.coordinates.items()}
    if "eta" in domain.grid.axes:  # a closure's axes simply take the three in turn
        given = dict(zip(_COMPONENTS, domain.coordinates.values(), strict=False))
    dtype = np.dtype(np.float32)

    def lay_out(file: Any) -> None:
        for name in _COMPONENTS:
            hdf5.reserve(file, name, domain.grid.shape, dtype)

    def block(name: str) -> Block:
        return Block(np.broadcast_to(given.get(name, 0), domain.shape).astype(dtype), domain.layout)

    hdf5.write_file(domain.comm, path, lay_out, ((name, block(name)) for name in _COMPONENTS))


def index_text(shape: tuple[int, ...], snapshots: Sequence[Snapshot]) -> str:
    """Fields are named like identifiers, so nothing here needs escaping."""
    dimensions = " ".join(map(str, (1, 1, *shape)[-3:]))

    def data(place: str, item_bytes: int) -> str:
        form = f'Dimensions="{dimensions}" NumberType="Float" Precision="{item_bytes}"'
        return f'<DataItem {form} Format="HDF">{place}</DataItem>'

    lines = [
        '<?xml version="1.0" encoding="utf-8"?>',
        '<Xdmf Version="2.0"><Domain>',
        '<Grid Name="fields" GridType="Collection" CollectionType="Temporal">',
    ]
    mesh = [
        f'    <Topology TopologyType="3DSMesh" Dimensions="{dimensions}"/>',
        '    <Geometry GeometryType="X_Y_Z">',
        *(f"      {data(f'{POINTS_FILE}:/{name}', 4)}" for name in _COMPONENTS),
        "    </Geometry>",
    ]
    for path, time, fields, means in snapshots:
        lines += [
            '  <Grid Name="fields" GridType="Uniform">',
            f'    <Time Value="{time!r}"/>',
            *mesh,
        ]
        for name in sorted(fields.keys() - means):
            item = data(f"{path.parent.name}/{path.name}:/{ascii_path(name)}", fields[name])
            lines.append(f'    <Attribute Name="{name}" Center="Node">{item}</Attribute>')
        lines.append("  </Grid>")
    return "\n".join([*lines, "</Grid>", "</Domain></Xdmf>", ""])
