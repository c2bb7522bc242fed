"""Tables that describe themselves: OpenBCI GUI files and ARFF."""

import re
from collections.abc import Sequence
from itertools import islice, takewhile

from fusion.errors import InputError
from fusion.recordings.table.cells import is_number, is_stamp
from fusion.recordings.table.header import no_samples, plain_layout, stated_rate
from fusion.recordings.table.layout import Layout
from fusion.recordings.table.lines import Source, find_separator, split

_HEAD_LINES = 400
_ATTRIBUTE = re.compile(r"""@attribute\s+('(?:\\.|[^'])*'|"[^"]*"|[^\s{]+)\s*(\S.*)""", re.I)


def find_layout(source: Source) -> Layout:
    lines = list(islice(source.lines(), _HEAD_LINES))
    if any(re.match(r"\s*@(relation|attribute)\s", line, re.I) for line in lines):
        return _arff(source)
    if any(re.search(r"%\s*(OpenBCI\s+)?Raw\s+E[EX]G\s+Data", line, re.I) for line in lines[:10]):
        return _openbci(source, lines)
    return plain_layout(source, lines)


def _arff(source: Source) -> Layout:
    titles: list[str] = []
    nominal = []
    lines = enumerate(map(str.strip, source.lines()), 1)
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if not line.lower().startswith("@attribute"):
            continue
        if not (match := _ATTRIBUTE.match(line)) or match[2].lower().startswith("relational"):
            raise InputError(
                f"{source.path}, line {number}: an attribute needs a name and a type that is"
                " numeric, nominal, string or date; save the file with one row a sample"
            )
        if match[2].startswith("{"):
            nominal.append(len(titles))
        titles.append(match[1].strip("'\"").replace("\\", "").strip())
    rows = list(islice((row for row in lines if row[1][:1] not in ("", "%")), _HEAD_LINES))
    if not rows or not titles:
        raise no_samples(source)
    first, line = rows[0]
    if line.startswith("{"):
        raise InputError(
            f"{source.path}, line {first} is sparse ARFF: save it dense (Weka's SparseToNonSparse)"
        )
    texts = [text for _, text in rows]
    quote = '"' if any(re.search(r'(^|[,\t])\s*"', text) for text in texts) else "'"
    separator = "," if len(split(line, ",")) == len(titles) else find_separator(texts)
    return Layout(source, separator, first, titles, quote=quote, nominal=nominal)


def _openbci(source: Source, lines: Sequence[str]) -> Layout:
    """A packet counter, the EEG channels, and then columns that differ from version to version."""
    starts = (n for n, line in enumerate(lines) if re.match(r'\s*"?\d', line))
    if (start := next(starts, None)) is None:
        raise no_samples(source)
    above, body = lines[:start], lines[start:]
    # Versions before 5 write numbers as the computer's language does: `0, 12,50, -3,25`.
    separator = ", " if re.match(r"\d+(, -?\d+,\d+){4}", body[0]) else find_separator(body)
    rows = [cells for line in body if any(cells := split(line, separator))]
    # Files converted from an SD card have the accelerometer in some rows only.
    widest = max(rows, key=len)
    header = next(
        (line for line in above if re.match(r'\W*sample\s?index"?[,;\t]', line, re.I)), ""
    )
    if stated := re.search(r"Number\s+of\s+channels\s*=\s*(\d+)", "".join(above), re.I):
        count = int(stated[1])
    elif header:
        count = len(re.findall(r"E[EX]G", header, re.I))
    else:
        numeric = len(list(takewhile(is_number, widest[1:])))
        count = next((board for board in (16, 8, 4) if board <= numeric), numeric)
    if not 0 < count < len(widest):
        raise InputError(
            f"{source.path}, line {start + 1} has {len(widest)} cells, which is not a sample index"
            f" and {count} channels: correct `Number of channels` above it"
        )
    if header:
        titles = [" ".join(title.split()) for title in split(header.lstrip("%"), separator)]
        titles += [""] * (len(widest) - len(titles))
    else:
        titles = ["Sample Index", *(f"EXG Channel {channel}" for channel in range(count))]
        for place, cell in enumerate(widest[count + 1 :]):
            if is_stamp(cell):
                titles.append("Timestamp (Formatted)")
            else:
                titles.append("Timestamp" if re.fullmatch(r"\d{13}", cell) else f"Aux {place}")
    timed = any("time" in title.lower() for title in titles)
    return Layout(
        source,
        separator,
        start + 1,
        titles,
        rate=stated_rate(above),
        sensors=list(range(1, count + 1)),
        packets=True,
        fewest=min(len(titles), len(widest)) if timed else count + 1,
        notes=[f"an OpenBCI GUI file with {count} EEG channels"],
    )
