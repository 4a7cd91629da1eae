"""Sets labels in PDF's standard fonts. It reads the little of matplotlib's markup that they use."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from reportlab.pdfbase.pdfmetrics import getFont, stringWidth, unicode2T1
from reportlab.pdfgen.canvas import Canvas

from madmatch.report.plots.scales import INK

_UPRIGHT, _ITALIC = "Helvetica", "Helvetica-Oblique"
_SIGNS = {
    "alpha": "α", "beta": "β", "gamma": "γ", "mu": "µ", "theta": "θ", "phi": "φ", "psi": "ψ",
    "Phi": "Φ", "Sigma": "Σ", "Delta": "∆", "partial": "∂", "sqrt": "√", "hat": "max ",
}  # fmt: skip
_RISES = {"_": -0.2, "^": 0.4}  # of an index, as a share of the size
_FORMULA = re.compile(r"(?<!\\)\$")
_TOKEN = re.compile(r"([_^]?)(?:\\mathrm)?(?:\{([\w()]*)\}|\\([A-Za-z]+) ?|(.))")
_POWER = re.compile("([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)")


class MissingGlyph(Exception):
    """The standard fonts lack a character."""


class _Run(NamedTuple):
    text: str
    font: str = _UPRIGHT
    rise: float = 0.0

    def size(self, full: float) -> float:
        return 0.72 * full if self.rise else full


def _runs(label: str) -> Iterator[_Run]:
    for index, part in enumerate(_FORMULA.split(label)):
        if index % 2:
            for mark, group, command, character in _TOKEN.findall(part):
                text = _SIGNS[command] if command else group or character.strip("{}")
                is_letter = text.isalpha() and text.isascii()
                yield _Run(text, _ITALIC if is_letter else _UPRIGHT, _RISES.get(mark, 0.0))
            continue
        for is_power, text in enumerate(_POWER.split(part.replace(r"\$", "$"))):
            if is_power % 2:
                yield _Run(unicodedata.normalize("NFKC", text), rise=_RISES["^"])
            else:
                yield _Run(text)


def _check_glyphs(text: str) -> None:
    """ReportLab would put a black box, from a third font, for a character that these lack."""
    fonts = [getFont(_UPRIGHT), getFont("Symbol")]
    if any(font not in fonts for font, _ in unicode2T1(text, fonts)):
        raise MissingGlyph


def text_width(label: str, size: float) -> float:
    return sum(stringWidth(run.text, run.font, run.size(size)) for run in _runs(label))


def draw_text(
    pdf: Canvas, label: str, x: float, y: float, size: float, colour: str = INK, anchor: float = 0.5
) -> None:
    """Draw a label on the baseline `y`, with the share `anchor` of it to the left of `x`."""
    line = pdf.beginText(x - anchor * text_width(label, size), y)
    line.setFillColor(colour)
    for run in _runs(label):
        _check_glyphs(run.text)
        line.setFont(run.font, run.size(size))
        line.setRise(run.rise * size)
        line.textOut(run.text)
    line.setRise(0)
    pdf.drawText(line)
