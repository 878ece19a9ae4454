"""The fields of one case as XDMF, for ParaView: an index in XML, and its arrays in an HDF5 file beside it.

Every grid is written as cells between its nodes, with the values at the nodes. VTK and meshio both read that form.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np

from gpufrac.arrays import Array
from gpufrac.errors import InputError, notice
from gpufrac.operators.matrix.cells import directions, simplices
from gpufrac.problem.axes import coordinate
from gpufrac.problem.cases import STATUS
from gpufrac.store.view import View, axis_text
from gpufrac.views.outcomes import spoilt_starts

_COORDINATES = ("x", "y", "z")
# The corners of a cell in XDMF's order, by the number of axes.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_BOXES: dict[int, tuple[str, Sequence[tuple[int, ...]]]] = {
    0: ("Polyvertex", [()]),
    1: ("Polyline", [(0,), (1,)]),
    2: ("Quadrilateral", _SQUARE),
    3: ("Hexahedron", [(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}
_SIMPLICES = {3: "Triangle", 4: "Tetrahedron"}


def _check_one_case(view: View) -> None:
    if not view.has_fields:
        reason = "fields = false" if view.history_entries else 'history = "none"'
        raise InputError(f"an .xdmf file holds fields, and this result was made with {reason}; run it without that")
    if "x" not in view.coordinates:
        raise InputError(
            "an .xdmf file needs coordinates in space, and this problem has none; give a matrix its `points`, or "
            "export to .csv with --history"
        )
    for name in map(coordinate, view.case_dims):
        values = view.axes[name]
        if len(values) > 1:
            first = axis_text(values[:1])
            option = f"--where {name}={first}" if name in view.parameters else f"--{name} {first}"
            raise InputError(f"an .xdmf file holds one case; choose {name} from {axis_text(values)}, as in {option}")
    status = STATUS[view.read("status").item()]
    if status in ("pending", "not_applicable"):
        raise InputError(f"this case is {status}, so it has no fields; choose another, or finish the run with --resume")
    if status != "ok":
        notice(f"this case is {status}; `gpufrac show` says why")


def _grid_cells(shape: tuple[int, ...]) -> tuple[str, Array]:
    """Return the kind and the nodes of the cells of a grid, whose nodes are numbered with the last axis fastest."""
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape([size for size in shape if size > 1])
    kind, corners = _BOXES[numbers.ndim]
    columns = [numbers[tuple(slice(1, None) if side else slice(-1) for side in corner)].ravel() for corner in corners]
    return kind, np.column_stack(columns)


def _mesh_cells(nodes: Array, edges: Array | None) -> tuple[str, Array]:
    """Return the kind and the nodes of the cells of a matrix's mesh, or the single nodes if no cells are found."""
    if nodes.shape[1] == 1:
        order = np.argsort(nodes[:, 0]).astype(np.int32)
        kind, cells = _grid_cells(order.shape)
        return kind, order[cells]
    found = None if edges is None else simplices(nodes, edges)
    if found is None:
        notice(
            "the cells of this mesh are not known, so only its nodes are written; ParaView's Delaunay filters join them"
        )
        return "Polyvertex", np.arange(len(nodes), dtype=np.int32)[:, None]
    # VTK takes a cell whose corners turn the other way for one of negative size. A curved surface has no such sense.
    sides = (nodes[found[:, 1:]] - nodes[found[:, :1]]) @ directions(nodes)
    if sides.shape[1] == sides.shape[2]:
        is_inverted = np.linalg.det(sides) < 0
        found[is_inverted, :2] = found[is_inverted, 1::-1]
    return _SIMPLICES[found.shape[1]], found.astype(np.int32)


class Xdmf:
    """The export of one case to `path`. Making one checks the selection and finds the cells."""

    def __init__(self, case: View, path: Path) -> None:
        _check_one_case(case)
        if ":" in path.name:
            raise InputError(f"output = {path} has a colon, which XDMF cannot hold in the name of a file; leave it out")
        self._case = case
        self.arrays_path = path.with_name(f"{path.name}.h5")
        axes = [case.history(name) for name in _COORDINATES if name in case.coordinates]
        if "index" in case.space:
            nodes = np.column_stack(axes)
            self._kind, self._cells = _mesh_cells(nodes, case.edges)
        else:
            nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
            self._kind, self._cells = _grid_cells(tuple(map(len, axes)))
        self._points = np.pad(nodes, [(0, 0), (0, 3 - len(axes))])
        times = case.times()
        reached = case.read("time_reached").item() if "time_reached" in case.entries else math.inf
        self._times = times[~(times > reached)]
        for line in spoilt_starts(case.attrs, case.axes["scheme"].tolist()):
            notice(line)

    def _field_names(self) -> list[str]:
        names = self._case.unknowns or ["u"]
        if np.dtype(self._case.history_entries["u"].dtype).kind == "c":
            return [f"{name} ({part})" for name in names for part in ("real", "imag")]
        return names

    def _fields(self, snapshot: int) -> Iterator[Array]:
        """Yield the values at the nodes, in the order of `_field_names`."""
        for values in self._case.history("u", time=np.array([snapshot])).reshape(-1, len(self._points)):
            yield from (values.real, values.imag) if np.iscomplexobj(values) else (values,)

    def write_arrays(self, path: Path) -> None:
        with h5py.File(path, "w", locking=False) as file:
            file["points"] = self._points
            file["cells"] = self._cells
            for snapshot in range(len(self._times)):
                for number, values in enumerate(self._fields(snapshot)):
                    file[f"snapshot_{snapshot}/field_{number}"] = values

    def _add_array(self, parent: Element, name: str, shape: tuple[int, ...], is_integer: bool = False) -> None:
        number_type = {"DataType": "Int", "Precision": "4"} if is_integer else {"DataType": "Float", "Precision": "8"}
        item = SubElement(parent, "DataItem", number_type, Dimensions=" ".join(map(str, shape)), Format="HDF")
        item.text = f"{self.arrays_path.name}:/{name}"

    def _add_snapshot(self, series: Element, snapshot: int) -> None:
        grid = SubElement(series, "Grid", Name=f"snapshot_{snapshot}", GridType="Uniform")
        self._add_array(SubElement(grid, "Geometry", GeometryType="XYZ"), "points", self._points.shape)
        count, corners = map(str, self._cells.shape)
        topology = SubElement(
            grid, "Topology", TopologyType=self._kind, NumberOfElements=count, NodesPerElement=corners
        )
        self._add_array(topology, "cells", self._cells.shape, is_integer=True)
        SubElement(grid, "Time", Value=repr(self._times.item(snapshot)))
        for number, name in enumerate(self._field_names()):
            attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            self._add_array(attribute, f"snapshot_{snapshot}/field_{number}", (len(self._points),))

    def write_index(self, path: Path) -> None:
        root = Element("Xdmf", Version="3.0")
        series = SubElement(
            SubElement(root, "Domain"), "Grid", Name="u", GridType="Collection", CollectionType="Temporal"
        )
        for snapshot in range(len(self._times)):
            self._add_snapshot(series, snapshot)
        indent(root)
        ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
