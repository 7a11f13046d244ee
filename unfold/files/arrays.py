"""Numeric arrays from NumPy and MATLAB files, checked for size before they are loaded."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from unfold.core import limits
from unfold.core.errors import UnfoldError, suggest

SUFFIXES = (".npy", ".npz", ".mat")
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    """The shape in an .npy header; None unless it describes numbers."""
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return shape if dtype.kind in "biufc" else None


def _choose(shapes: dict[str, tuple[int, ...] | None], variable: str | None, key: str) -> str:
    numeric = {name: math.prod(shape) for name, shape in shapes.items() if shape is not None}
    if not numeric:
        raise UnfoldError("holds no array of numbers (objects, cells and structs are not read)")
    if variable is None:
        arrays = [name for name, size in numeric.items() if size > 1] or list(numeric)
        if len(arrays) > 1:
            raise UnfoldError(f"holds several arrays ({', '.join(arrays)}); {key}")
        variable = arrays[0]
    elif variable not in numeric:
        raise UnfoldError(f"holds no array {variable!r}; {suggest(variable, numeric)}")
    limits.check_size(numeric[variable], limits.ARRAY_VALUES, "values")
    return variable


def is_matlab(path: Path) -> bool:
    """Whether it is a binary .mat file, and not Octave's text."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".mat" and not file.read(1).startswith((b"#", b"%"))


def own_item(group: Any, name: str) -> Any:
    """An HDF5 group's member; None if it is missing, or its data lie in another file."""
    import h5py

    item = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
    return None if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual) else item


def _read_hdf5(path: Path, choose: Callable[..., str]) -> NDArray[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        shapes = {}
        for name in file:
            if isinstance(item := own_item(file, name), h5py.Dataset):
                numbers = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
                text = item.attrs.get("MATLAB_class") == b"char"
                shapes[name] = item.shape if numbers and not text else None
        values = file[choose(shapes)][()]
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return values.T  # MATLAB stores columns first


def variables(path: Path) -> list[str]:
    """The names in an .npz or .mat file."""
    import h5py
    import scipy.io

    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist()]
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return list(file)
    return [name for name, _, _ in scipy.io.whosmat(path)]


def read_array(path: Path, variable: str | None, how_to_choose: str) -> NDArray[Any]:
    """The one array of an .npy, .npz or .mat (v4 to v7.3) file, or the one called `variable`."""
    import h5py
    import scipy.io
    import scipy.sparse

    def choose(shapes: dict[str, tuple[int, ...] | None]) -> str:
        return _choose(shapes, variable, how_to_choose)

    if zipfile.is_zipfile(path) and path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy"): name for name in archive.namelist()}
            name = choose({name: _npy_shape(archive.open(member)) for name, member in members.items()})
            return np.lib.format.read_array(archive.open(members[name]), allow_pickle=False)
    if path.suffix.lower() != ".mat":
        with path.open("rb") as file:
            _choose({"": _npy_shape(file)}, None, how_to_choose)
        return np.load(path, allow_pickle=False)
    if h5py.is_hdf5(path):
        return _read_hdf5(path, choose)
    listing = scipy.io.whosmat(path)
    name = choose(
        {name: shape if kind.startswith(_MATLAB_NUMBERS) else None for name, shape, kind in listing}
    )
    values = scipy.io.loadmat(path, variable_names=[name])[name]
    return values.toarray() if scipy.sparse.issparse(values) else values
