"""The default recipe of cmet with one thing changed at a time, scored on validation cells.

    python experiments/recipe_study.py

No benchmark's test data are used: the Danish cells (from CANN_HEALTH_REFERENCE_DATA) are training cells only, and the
synthetic cohort is another draw than the default one. Each score is the mean over four splits of those.
"""

from dataclasses import replace

from reference_data import danish

import cann_health as ch
from cann_health.synthetic.cohort import cohort_counts

SPLITS = 4
CHANGES = {
    "the default": {},
    "age and year as plain numbers": {"pieces": 1},
    "8 pieces": {"pieces": 8},
    "64 pieces": {"pieces": 64},
    "one network": {"members": 1},
    "ten networks": {"members": 10},
    "no averaging of weights": {"averaging": 0},
    "one-cycle rate, 100 epochs": {"schedule": "one_cycle", "averaging": 0, "epochs": 100, "patience": 100},
    "SiLU": {"activation": "silu"},
    "batch normalisation": {"batch_norm": True},
    "3 x 80": {"layers": 3, "width": 80},
    "no rebalancing": {"rebalance": False},
    "splines in the wide part": {"terms": ["spline(age, 6)", "spline(year, 3)"]},
    "the paper's recipe": {"recipe": "paper"},
}

register = danish()
data_sets = [replace(register.subset(~register.held_out), held_out=None), cohort_counts(seed=101)]
print(f"{'':<32}{'Danish':>8}{'seconds':>9}{'synthetic':>11}{'seconds':>9}{'error against truth':>21}")
for label, change in CHANGES.items():
    line = f"{label:<32}"
    for counts, width in zip(data_sets, (8, 11), strict=True):
        terms = {"terms": [*change["terms"], *counts.covariates]} if "terms" in change else {}
        scores = ch.compare(counts, ["cmet"], splits=SPLITS, seed=11, **change | terms).query("split == 'test'")
        line += f"{scores['deviance'].sum() / SPLITS:{width}.4f}{scores['seconds'].mean():9.1f}"
    print(f"{line}{scores['truth_rmse'].mean():21.4f}", flush=True)
