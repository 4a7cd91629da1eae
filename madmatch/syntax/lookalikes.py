"""Characters that word processors and input methods put in the place of ASCII ones."""

from __future__ import annotations

import re
import unicodedata

_OPENING_QUOTES = "“”„‟″"
_TO_ASCII = {
    **dict.fromkeys(_OPENING_QUOTES, '"'),
    **dict.fromkeys("‘’‚‛′", "'"),
    **dict.fromkeys("−–‐‑‒", "-"),
    **dict.fromkeys("×∗", "*"),
    **dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff", " "),
    "\u037e": ";",
    **{chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # the full-width forms
}
_SILENT = frozenset("\u200b\u200c\u200d\u2060\ufeff")  # invisible, and harmless between tokens
_QUOTED = rf"""["{_OPENING_QUOTES}][^"{_OPENING_QUOTES}\n]*["{_OPENING_QUOTES}]"""


def in_ascii(text: str, left_alone: re.Pattern[str]) -> tuple[str, list[int]]:
    """The text with the look-alikes replaced, and their offsets."""
    pattern = re.compile(
        rf"(?P<kept>{left_alone.pattern})|{_QUOTED}|[{''.join(_TO_ASCII)}]", left_alone.flags
    )
    characters, offsets = list(text), []
    for found in pattern.finditer(text):
        for offset in () if found["kept"] else sorted({found.start(), found.end() - 1}):
            if text[offset] in _TO_ASCII:
                characters[offset] = _TO_ASCII[text[offset]]
                offsets += [offset] * (text[offset] not in _SILENT)
    return "".join(characters), offsets


def described(character: str) -> str:
    return f"'{character}' ({unicodedata.name(character, f'U+{ord(character):04X}').lower()})"
