"""The sizes past which a file is refused, so that none can use up the memory or take hours."""

from todg_jax.files.text import fault

MAX_BYTES = 512 * 2**20
MAX_CELLS = 50_000_000
MAX_COLUMNS = 100_000
MAX_LINE_BYTES = 8 * 2**20

# A spreadsheet may save all of its 1,048,576 rows, each as a line of separators. These allow that.
MAX_EMPTY_LINES = 2_000_000
MAX_EMPTY_BYTES = 64 * 2**20

MAX_YAML_BYTES = 2**20
MAX_YAML_VALUES = 1_000_000
MAX_YAML_DEPTH = 50


def check_unpacked(size: int) -> None:
    """Refuse a file that unpacks to at least `size` bytes, if that is too many."""
    if size > MAX_BYTES:
        raise fault(f"unpacks to over the limit of {MAX_BYTES >> 20} MiB")


def check_cells(cells: int, columns: int = 1) -> None:
    """Refuse a table of this size, if it is too large."""
    if cells > MAX_CELLS:
        raise fault(f"{cells:,} cells is over the limit of {MAX_CELLS:,}")
    if columns > MAX_COLUMNS:
        raise fault(f"{columns:,} columns is over the limit of {MAX_COLUMNS:,}")
