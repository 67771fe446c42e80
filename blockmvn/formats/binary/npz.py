"""NumPy's .npz archives, and SciPy's sparse ones."""

import math
import zipfile

from blockmvn.formats.binary import npy
from blockmvn.formats.choice import Hints, choose
from blockmvn.formats.raw import as_matrix
from blockmvn.formats.sliced import Sparse
from blockmvn.formats.spool import Spool, read_budget
from blockmvn.tiles.labelled import Labelled


def open_npz(path: str, name: str, hints: Hints) -> Labelled:
    with zipfile.ZipFile(path) as archive:
        members = {
            m.filename.removesuffix(".npy"): m
            for m in archive.infolist()
            if m.filename.endswith(".npy")
        }
        if {"format", "shape", "data"} <= set(members):
            from scipy.sparse import load_npz

            read_budget().need(
                4 * sum(m.file_size for m in members.values()), name, "can only be read whole"
            )
            return Labelled(
                Sparse(load_npz(path), name), name, notes={"format": "SciPy sparse .npz"}
            )
        headers = {}
        for key, member in members.items():
            with archive.open(member) as file:
                headers[key] = npy.read_header(file, name)
        shapes = {key: shape for key, (shape, _, dtype) in headers.items() if dtype.kind in "fiubc"}
        masks = [key for key in shapes if headers[key][2].kind == "b"]
        key = choose(
            shapes, hints.pick, name, masks if len(masks) < len(shapes) else (), hints.vector
        )
        shape, fortran, dtype = headers[key]
        # Also a member that is not compressed is copied, since only that compares its checksum.
        spool = Spool(name)
        spool.expect(
            min(members[key].file_size, math.prod(as_matrix(shape, name)) * dtype.itemsize)
        )
        with archive.open(members[key]) as file:
            npy.read_header(file, name)
            while data := file.read(read_budget().block):
                spool.write(data)
    source = spool.own(npy.raw_array(spool.path, name, 0, shape, fortran, dtype))
    return Labelled(source, name, ndim=len(shape), notes={"format": "NumPy .npz", "name": key})
