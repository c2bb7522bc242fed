"""CSV files with a header row and a label column."""

import csv
from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from fusion.arrays import Array
from fusion.errors import InputError
from fusion.recordings.recording import Recording, Span


def open_table(path: Path, rate: float | None, label_column: str | None) -> Recording:
    def rows() -> Iterator[list[str]]:
        with path.open(encoding="utf-8-sig", newline="") as file:
            yield from csv.reader(file)

    header = next(rows())
    if not rate or label_column not in header:
        raise InputError(f"{path} needs a rate and a label_column")
    label = header.index(label_column)
    spans, length = [], 0
    for text, run in groupby(row[label] for row in islice(rows(), 1, None)):
        spans.append(Span(length, length := length + sum(1 for _ in run), text))

    def blocks() -> Iterator[Array]:
        body = islice(rows(), 1, None)
        while block := list(islice(body, 4096)):
            yield np.array([row[:label] + row[label + 1 :] for row in block], float).T

    return Recording(path, header[:label] + header[label + 1 :], rate, length, blocks, spans)
