import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real data sets, which the project may not ship."""
    folder = os.environ.get("CANN_HEALTH_REFERENCE_DATA")
    if not folder:
        pytest.skip("real data: set CANN_HEALTH_REFERENCE_DATA to the folder that holds it")
    return Path(folder)
