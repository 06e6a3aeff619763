"""What the shipped configs offer, read without Hydra or torch so that help is instant."""

from pathlib import Path

GROUPS = ("task", "data", "model", "trainer", "experiment")

_EXAMPLES = """\
Examples:
  cann-health                         compare eight models on the synthetic cohort
  cann-health data=counts data.path=my.csv 'data.covariates=[female]' hydra.run.dir=out
  cann-health task=fit model=cmet data=panel data.path=visits.csv 'data.covariates=[female]'
  cann-health task=predict model.path=out/models/cmet task.path=people.csv
  cann-health experiment=repeated_splits
  cann-health -m task=fit model=cm,cmet seed=0,1,2

Other keys:
  hydra.run.dir=FOLDER                where results go (default: outputs/<date and time>)
  seed=0  overwrite=true              the seed; replace an earlier run in that folder
  --cfg job                           print every key of a command, without running it"""


def config_folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def choices(group: str) -> dict[str, str]:
    """A group's configs, each with the first comment of its file."""
    summaries = {}
    for path in sorted((config_folder() / group).glob("[!_]*.yaml")):
        lines = path.read_text(encoding="utf-8").splitlines()
        summaries[path.stem] = next((line[2:] for line in lines if line[:2] == "# " and "@package" not in line), "")
    return summaries


def help_text() -> str:
    parts = ["Multi-state health models.\n\nUsage: cann-health [group=choice ...] [group.key=value ...]"]
    for group in GROUPS:
        lines = [f"  {name:<23} {summary}" for name, summary in choices(group).items()]
        parts.append("\n".join([f"{group}=", *lines]))
    return "\n\n".join([*parts, _EXAMPLES])
