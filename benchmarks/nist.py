"""Fits NIST's nonlinear regression problems as decks: `python -m benchmarks.nist FOLDER [METHOD]`.

FOLDER holds the `.dat` files of https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import madmatch

_MODEL = re.compile(r"^\s*((?:y|log\[y\])\s*=.*?)\+\s*e\s*$", re.S | re.M)
_PARAMETER = re.compile(r"^\s*(b\d+) =\s+(\S+)\s+(\S+)\s+(\S+)", re.M)
_DIGITS_WANTED = 4


def fits(text: str, method: str) -> Iterator[tuple[madmatch.Result, float]]:
    """From each of the two starts: the result, and the digits of its worst parameter."""
    (model,), parameters = _MODEL.findall(text), _PARAMETER.findall(text)
    for theirs, ours in (("[", "("), ("]", ")"), ("**", "^"), ("arctan", "atan")):
        model = model.replace(theirs, ours)
    model = re.sub(r"\b(y|x\d?)\b", r"table(data, \1)", model)
    heading, *rows = text.rpartition("\nData:")[2].splitlines()
    columns = dict(zip(heading.split(), np.loadtxt(rows).T, strict=True))
    varied = "".join(f"vary, name={name};" for name, *_ in parameters)
    for start in (1, 2):
        deck = madmatch.Interpreter(quiet=True)
        deck.set_table("data", columns)
        deck.run("".join(f"{each[0]} = {each[start]};" for each in parameters))
        deck.run(
            f"match; {varied} constraint, table=data, expr = {model};"
            f"optimize, method={method}, maxcall=20000; endmatch;"
        )
        error = max(abs(deck[name] / float(certified) - 1) for name, _, _, certified in parameters)
        yield deck.matches[0], -math.log10(max(error, 1e-11))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("method", nargs="?", default="LD_LMDIF")
    options = parser.parse_args()
    reached = []
    for path in sorted(options.folder.glob("*.dat")):
        for start, (result, digits) in enumerate(fits(path.read_text(), options.method), 1):
            reached.append(digits >= _DIGITS_WANTED)
            print(f"{path.stem:10} start {start} {result.ncall:6} calls {digits:5.1f} digits")
    print(f"{sum(reached)} of {len(reached)} runs reach {_DIGITS_WANTED} digits")


if __name__ == "__main__":
    main()
