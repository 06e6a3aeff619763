"""Does a network trained on English men's mortality help with a small Danish sample?

    python experiments/population_transfer.py [FOLDER]

It reads both from CANN_HEALTH_REFERENCE_DATA, and runs `experiment=transfer` into FOLDER.
"""

import sys
import tempfile
from pathlib import Path

from reference_data import national_deaths

import cann_health as ch
from cann_health.cli.main import main

with tempfile.TemporaryDirectory() as scratch:
    start, danish = Path(scratch, "england"), Path(scratch, "danish_men.csv")
    ch.fit(national_deaths("England"), "cme").save(start)
    national_deaths("Denmark").frame.to_csv(danish, index=False)
    data = ["data=counts", f"data.path={danish}", f"model.start={start}"]
    study = ["experiment=transfer", "task.events=[300,3000,30000,300000]", "task.splits=8"]
    main([*study, *data, *(f"hydra.run.dir={folder}" for folder in sys.argv[1:2])])
