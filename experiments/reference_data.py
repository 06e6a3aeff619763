"""The public data sets of the benchmarks, read from the folder that CANN_HEALTH_REFERENCE_DATA names."""

import os
import sys
from pathlib import Path

import pandas as pd

import cann_health as ch
from cann_health.data.counts import Counts

# Schelldorfer and Wuthrich (2019), model GLM2.
MOTOR_TERMS = [
    *("category(min(VehPower, 9))", "bands(VehAge, 1, 11)", "VehBrand", "VehGas", "Region"),
    *("min(BonusMalus, 150)", "log(Density)", "Area", "age", "log(age)", "age^2", "age^3", "age^4"),
]


def reference_file(name: str) -> Path:
    path = Path(os.environ.get("CANN_HEALTH_REFERENCE_DATA", ".")) / name
    if not path.is_file():
        sys.exit(f"{path} is missing. Set CANN_HEALTH_REFERENCE_DATA to the folder with {name} (docs/validation.md).")
    return path


def danish() -> Counts:
    """Diabetes and deaths in the Danish registers, with their fixed test cells."""
    return ch.read_counts(reference_file("dk_diabetes.csv"), covariates=["female"], test="test")


def motor() -> Counts:
    """French motor claims, one cell for each policy, capped and split as in the CANN paper."""
    policies = pd.read_csv(reference_file("freMTPL2freq.csv.gz"))
    policies = policies.assign(
        events=policies["ClaimNb"].clip(upper=4),
        exposure=policies["Exposure"].clip(upper=1),
        age=policies["DrivAge"],
        Area=policies["Area"].map({letter: at + 1 for at, letter in enumerate("ABCDEF")}),
        test=(policies["split"] == "test").astype(int),
    )
    covariates = ["Area", "VehPower", "VehAge", "BonusMalus", "VehBrand", "VehGas", "Density", "Region"]
    claims = [{"from": "insured", "to": "claim", "events": "events", "exposure": "exposure"}]
    return ch.read_counts(policies, covariates=covariates, test="test", wide=claims)


def national_deaths(country: str) -> Counts:
    """Men's deaths and exposure from age 50 to 89, in "England" (with Wales) or "Denmark"."""
    if country == "England":
        cells = pd.read_csv(reference_file("ew_male_deaths_exposure.csv"))
    else:
        names = {"A": "age", "P": "year", "D": "deaths", "Y": "exposure"}
        cells = pd.read_csv(reference_file("dk_deaths_exposure.csv")).query("sex == 1").rename(columns=names)
    deaths = [{"from": "alive", "to": "dead", "events": "deaths", "exposure": "exposure"}]
    return ch.read_counts(cells[cells["age"].between(50, 89)], wide=deaths)
