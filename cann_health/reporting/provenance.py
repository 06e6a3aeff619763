"""What it takes to repeat a run."""

import hashlib
import platform
from importlib.metadata import version
from typing import Any

import pandas as pd

from cann_health.data.base import Data
from cann_health.version import __version__

_LIBRARIES = ("torch", "pytorch-lightning", "hydra-core", "numpy", "pandas", "scipy")


def data_hash(data: Data) -> str:
    """SHA-256 of the checked table, so the same data hash alike whichever file format they came in."""
    return hashlib.sha256(pd.util.hash_pandas_object(data.frame, index=False).to_numpy().tobytes()).hexdigest()


def provenance(command: str, seed: int, data: Data | None) -> dict[str, Any]:
    versions = [f"cann_health {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{library} {version(library)}" for library in _LIBRARIES]
    of_data = {} if data is None else {"data": data.source, "data_sha256": data_hash(data)}
    return {"command": command, "seed": seed, **of_data, "versions": ", ".join(versions)}
