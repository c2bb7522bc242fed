"""Tables of samples as people save them: CSV, TSV, OpenBCI GUI text and ARFF."""

from fusion.recordings.table.lines import text_rows
from fusion.recordings.table.reader import open_table

__all__ = ["open_table", "text_rows"]
