"""The matrices in Octave's text files, which it also names .mat."""

import re
from typing import Any

import numpy as np
from scipy import sparse

from unfold.core import limits
from unfold.core.errors import UnfoldError


def is_octave(text: str) -> bool:
    return bool(re.search(r"^[#%] name: .*\s+[#%] type: ", text, re.MULTILINE))


def _numbers(body: str, is_complex: bool) -> Any:
    try:
        values = np.array(re.sub(r"[(),]", " ", body).split(), np.float64)
    except ValueError as error:
        raise UnfoldError(f"holds something that is not a number ({error})") from None
    return values[: len(values) // 2 * 2].view(np.complex128) if is_complex else values


def _variable(name: str, fields: dict[str, str], body: str) -> Any:
    kind, cut_off = fields["type"], UnfoldError(f"its {name} does not fill its shape; is the file cut off?")
    if "ndims" in fields:
        sizes, _, body = body.strip().partition("\n")
        shape = tuple(map(int, sizes.split()))
    else:
        shape = int(fields.get("rows", 1)), int(fields.get("columns", 1))
    if "sparse" in kind:
        limits.check_size(max(shape), limits.CODE_BITS, f"rows or columns in {name}")
        values, width = _numbers(body, False), 3 + ("complex" in kind)
        if len(values) != width * int(fields["nnz"]):
            raise cut_off
        row, column, *parts = values.reshape(-1, width).T
        entries = parts[0] + 1j * parts[1] if parts[1:] else parts[0]
        return sparse.coo_array((entries, (row.astype(int) - 1, column.astype(int) - 1)), shape)
    values = _numbers(body, "complex" in kind)
    if len(values) != np.prod(shape, dtype=object):
        raise cut_off
    return values.reshape(shape, order="F" if "ndims" in fields else "C")


def parse_octave(text: str) -> dict[str, Any]:
    """Each numeric variable, dense or sparse."""
    found = {}
    for part in re.split(r"^[#%] name: *", text, flags=re.MULTILINE)[1:]:
        name, _, rest = part.partition("\n")
        fields = {key: value.strip() for key, value in re.findall(r"^[#%] (\w+): *(.*)", rest, re.MULTILINE)}
        if re.fullmatch(r"(?!diagonal|permutation)(\w+ )*(matrix|scalar|bool)", fields.get("type", "")):
            found[name.strip()] = _variable(name.strip(), fields, re.sub(r"[#%].*", "", rest))
    return found
