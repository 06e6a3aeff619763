import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cann_health as ch


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real data sets, which the project may not ship."""
    folder = os.environ.get("CANN_HEALTH_REFERENCE_DATA")
    if not folder:
        pytest.skip("real data: set CANN_HEALTH_REFERENCE_DATA to the folder that holds it")
    return Path(folder)


@pytest.fixture(scope="session")
def cohort():
    """A tenth of the synthetic cohort, as counts."""
    from cann_health.synthetic.cohort import cohort_counts

    return cohort_counts(scale=0.1)


@pytest.fixture(scope="session")
def curved():
    """Synthetic counts whose log intensities bend with age and differ by region, with the rates they came from."""
    generator = np.random.default_rng(0)
    levels = {"age": range(60, 100), "year": range(2000, 2006), "female": [0, 1], "region": ["north", "south", "west"]}
    cells = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    decades = (cells["age"] - 80) / 10
    shape = 0.7 * decades - 0.25 * decades**2 + 0.3 * decades * cells["female"] + 0.2 * (cells["region"] == "south")
    parts = []
    for origin, target, level in (("well", "ill", -3.5), ("well", "dead", -3.0), ("ill", "dead", -2.0)):
        rate, exposure = np.exp(level + shape), 300.0 if origin == "well" else 40.0
        amounts = {"from": origin, "to": target, "events": generator.poisson(rate * exposure), "exposure": exposure}
        parts.append(cells.assign(**amounts, rate=rate))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="session")
def curved_counts(curved):
    return ch.read_counts(curved, covariates=["female", "region"])


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, from an empty folder, and give what it printed."""
    from cann_health.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        main([str(argument) for argument in arguments])
        return capsys.readouterr()

    return run
