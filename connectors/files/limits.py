"""What the reader refuses to take on. Each limit is far above real use."""

MEGABYTE = 1_000_000
MAX_BYTES = 256 * MEGABYTE
"""For each file: as it is stored, and for all that it unpacks to."""
MAX_ARCHIVE_DEPTH = 3
MAX_ARCHIVE_MEMBERS = 5_000
MAX_XML_DEPTH = 32
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 40_000_000
MAX_SPAN_YEARS = 30
FIRST_YEAR, LAST_YEAR = 1970, 2100
MAX_USD_PER_MWH = 1_000_000
MAX_MAGNITUDE = 1e12
