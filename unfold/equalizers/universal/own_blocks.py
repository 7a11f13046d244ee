from typing import Any

from unfold.equalizers.universal.ep import UniversalEP


def OwnBlocksEP(blocks: Any, code: Any, **options: Any) -> UniversalEP:
    return UniversalEP(blocks.layout(code), blocks.taps, any_format=True, **options)
