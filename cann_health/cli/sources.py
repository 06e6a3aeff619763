"""The functions behind conf/data."""

from typing import Any

from cann_health.data.counts import Counts, read_counts


def counts(path: str, **options: Any) -> Counts:
    return read_counts(path, **options)
