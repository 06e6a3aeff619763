"""Progress bars, for a person who is watching."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(items: Iterable[Any] | None = None, shown: bool = True, **options: Any) -> tqdm:
    """A bar that appears after a second, in a terminal or a notebook, and leaves nothing behind."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    # Left unset, ``disable`` follows the environment's TQDM_DISABLE.
    return tqdm(items, leave=False, delay=1, **options, **({} if shown and watched else {"disable": True}))
