"""Links of the papers that can also carry a standard's code."""

from typing import Any

from unfold.core.checks import CodeLength, Fraction, checked
from unfold.core.errors import SettingError
from unfold.links import presets
from unfold.links.awgn import AWGNLink
from unfold.standards.nr.ldpc import NRCode


@checked
def awgn(
    code_length: CodeLength, rate: Fraction, construction: str, code_file: Any, **frame: Any
) -> AWGNLink:
    """`link=awgn`, where `construction=nr` is one rate-matched code block of 5G NR."""
    if construction != "nr" or code_file is not None:
        own: Any = "irregular" if construction == "nr" else construction
        return presets.awgn(code_length, rate, own, code_file, **frame)
    frame.pop("code_format", None)
    try:
        code = NRCode(round(rate * code_length), code_length)
    except SettingError as error:
        raise SettingError("rate", f"{rate:g} of {code_length} bits gives no 5G code ({error})") from None
    return AWGNLink(code, **frame)
