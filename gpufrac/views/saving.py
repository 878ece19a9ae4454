"""A result, or a selection of its cases, as a result file of its own."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpufrac.errors import InputError
from gpufrac.store.fit import FIT
from gpufrac.store.layout import MESH, Entry
from gpufrac.store.output import replacing, sole_writer
from gpufrac.store.skeleton import write_skeleton
from gpufrac.store.view import View
from gpufrac.store.writing import FileStore
from gpufrac.views.pieces import PIECE_VALUES, pieces


def _selected_entries(view: View) -> dict[str, Entry]:
    """Return the entries of the selection, each dimension before the arrays along it. Large ones have no values yet."""
    entries = {}
    for group in (*view.case_groups, FIT, MESH):
        # The dimensions of a fit or a mesh are their own, even if a parameter has the same name.
        part = View(view.reader) if group in (FIT, MESH) else view
        stored = view.reader.entries(group)
        dimensions = {short: entry for short, entry in stored.items() if entry.dims == (short,)}
        for short, entry in (dimensions | stored).items():
            name = f"{group}/{short}".lstrip("/")
            shape = entry.shape if part is not view else tuple(map(len, view.selected(name)))
            is_large = part is view and len(shape) > 1 and np.prod(shape) > PIECE_VALUES
            entries[name] = replace(entry, shape=shape, values=None if is_large else part.read(name))
    return entries


def save(view: View, path: Path, overwrite: bool) -> None:
    if view.reader.path is not None and path.resolve() == view.reader.path.resolve():
        raise InputError(f"path = {path} is the file that this result is read from; choose another name")
    with sole_writer(path, overwrite, "overwrite=True") as lock, replacing(path) as temporary:
        entries = _selected_entries(view)
        write_skeleton(temporary, entries, view.attrs)
        large = {name: entry for name, entry in entries.items() if entry.values is None}
        with closing(FileStore(temporary, large)) as store:
            for name in large:
                written = 0
                for _, piece in pieces(view, name, view.selected(name)):
                    store.write(name, written, piece)
                    written += piece.size
        lock.confirm()
