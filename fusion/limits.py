"""The sizes past which input is refused. docs/scenarios.md states them."""

MAX_NODES = 1024
MAX_CHANNELS = 64  # of one node
MAX_LAGS = 64
MAX_ROWS = 4096  # channels times lags: one covariance matrix is then 134 MB
MAX_BLOCK = 8192  # new samples in one data message
MAX_SHAPE, MAX_SHAPE_WEIGHT = 8, 100  # coefficients of a quantiser's error feedback, and their size
MAX_CLOCK_ERROR, MAX_CLOCK_SAMPLES = 2.5, 8000  # seconds, and samples
LEAST_FRAME, MAX_FRAME = 16, 16384  # samples
MAX_FRAME_ENTRIES = 1 << 23  # frequencies times channels²: one covariance is then 134 MB
MAX_MESSAGE_BYTES = 1 << 20
MAX_NAME_BYTES = 48  # as JSON, so that a command fits in 200 bytes
MAX_SETTINGS_BYTES = 1 << 20
MAX_UNPACKED_BYTES = 1 << 30  # of a file in gzip or Parquet
MAX_LOADED_BYTES = 1 << 29  # of a compressed MATLAB file that is loaded whole
MAX_STREAMED_BYTES = 1 << 34  # of compressed .npz or HDF5 arrays, which are read in blocks
MAX_UNPACKED_EVENTS_BYTES = 1 << 23
MAX_PACKED_COLUMNS, MAX_PACKED_LINE = 4096, 1 << 17  # of a compressed table; characters
MAX_SHEET_BYTES, MAX_WORKBOOK_PART_BYTES = 1 << 29, 1 << 25  # of .xlsx: all; strings and styles
MAX_READINGS = 1 << 23  # values in a table with a row a reading, which is held in memory
LEAST_RATE, MAX_RATE = 1e-4, 1e6  # samples a second
