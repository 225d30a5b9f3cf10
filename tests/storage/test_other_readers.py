"""What mgsim writes, as programs that know nothing of it see it."""

import numpy as np
import pytest
import xarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from tests.support import run, table

AXES = {
    "x": "{ edges = [0, 1], cells = 4 }",
    "y": "{ edges = [1, 3], cells = 5 }",
    "z": "{ edges = [-1, 0.5], cells = 7 }",
}


def ramp(axes, *, graded):
    """c = t + x + 10 y + 100 z."""
    grid = "\n".join(f"{name} = {AXES[name]}" for name in axes)
    slopes = " + ".join(f"{10 ** 'xyz'.index(name)} * {name}" for name in axes)
    return f"""
        [grid]
        {grid.replace("cells", "grading = 3, cells") if graded else grid}
        [species]
        c = {{ initial = "{slopes}", rate = 1 }}
        [time]
        end = 1
        step = 0.5
        [solver]
        method = "adi"
        [output]
        every = 0.5
    """


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("axes", ["xyz", "xy", "xz", "x"])
def test_vtk_finds_each_value_at_its_place(tmp_path, axes, graded):
    run(ramp(axes, graded=graded), tmp_path)
    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "fields.xdmf"))
    reader.UpdateInformation()
    for time in (0.5, 1.0):
        reader.UpdateTimeStep(time)
        mesh = reader.GetOutputDataObject(0)
        points, values = mesh.GetPoints().GetData(), mesh.GetPointData().GetArray("c")
        assert mesh.GetNumberOfPoints() == np.prod([{"x": 4, "y": 5, "z": 7}[a] for a in axes])
        assert vtk_to_numpy(values) == pytest.approx(
            time + vtk_to_numpy(points) @ [1, 10, 100], abs=1e-4
        )
    # Each cell joins neighbours, so along each axis the cells' sides are the gaps between centres.
    boxes = np.array([mesh.GetCell(n).GetBounds() for n in range(mesh.GetNumberOfCells())])
    for axis in map("xyz".index, axes):
        centres = np.unique(vtk_to_numpy(points)[:, axis])
        sides = np.unique(boxes[:, 2 * axis : 2 * axis + 2], axis=0)
        assert np.array_equal(sides, np.column_stack([centres[:-1], centres[1:]]))


def test_plain_xarray_opens_a_snapshot(tmp_path):
    run(ramp("xyz", graded=True), tmp_path)
    with xarray.open_dataset(tmp_path / "fields/000001.h5") as data:
        assert (data["c"].dims, data.attrs["time"]) == (("x", "y", "z"), 0.5)
        assert abs(data["c"] - (0.5 + data.x + 10 * data.y + 100 * data.z)).max() < 1e-12


def test_a_users_text_stays_text(tmp_path):
    name, greek = 'a, "b" <c> $(d)', "\N{GREEK SMALL LETTER ALPHA}"
    text = ramp("x", graded=False).replace("c = {", f'"{greek}" = {{')
    quoted = name.replace('"', '\\"')
    run(f'{text}\n[output.series]\n"{quoted}" = "mean({greek})"', tmp_path)
    assert float(table(tmp_path / "series.csv")[-1][name]) == pytest.approx(1.5)
    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "fields.xdmf"))
    reader.Update()
    assert reader.GetOutputDataObject(0).GetPointData().GetArray(greek).GetNumberOfTuples() == 4
