"""The sizes past which input is refused, set above what registers and surveys bring."""

from cann_health.errors import DataError

MOST_BYTES = 2 * 1024**3
"""Of a text file or workbook, once unpacked. Other formats are read by column and have no such limit."""
MOST_ROWS = 20_000_000
MOST_CELLS = 10_000_000
MOST_STATES = 50
OLDEST_AGE = 150


def check_bytes(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"{name} holds more than {MOST_BYTES / 1024**3:.3g} GB, the limit for text files and workbooks. "
            "Save only the columns that you need, or save it as Parquet."
        )


def check_rows(name: str, rows: int) -> None:
    if rows > MOST_ROWS:
        raise DataError(
            f"{name} has {rows:,} rows, and the limit is {MOST_ROWS:,}. Sum them by cell, or take a sample."
        )


def check_cells(name: str, cells: int) -> None:
    if cells > MOST_CELLS:
        raise DataError(
            f"{name} gives more than {MOST_CELLS:,} cells, which is the limit. "
            "Round or band the continuous covariates, or use fewer of them."
        )


def check_states(name: str, states: int) -> None:
    if states > MOST_STATES:
        raise DataError(
            f"{name} has {states:,} different states, and the limit is {MOST_STATES}. "
            "Check that the right column is read as the state."
        )
