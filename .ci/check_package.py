"""Install the package outside the checkout, from a wheel and from a git URL, and run every shipped experiment.

Both installs borrow this environment's dependencies, so nothing large is downloaded again.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PIP = ["-m", "pip", "--quiet", "--disable-pip-version-check"]
SMALL = ["data.scale=0.1", "trainer.epochs=2"]
SECTIONS = ["data.ages=[65,90]", "data.years=[2014,2018]"]
FRENCH_FILES = {
    "data.path": "fr_ltc_apa_prevalence.csv",
    "data.population.path": "fr_population.csv",
    "data.mortality.path": "fr_mortality.csv",
}
SMALL_SIZES = {
    "repeated_splits": [*SMALL, "task.splits=2"],
    "importance": [*SMALL, "task.splits=2"],
    "sensitivity": [*SMALL, "task.splits=1", "task.epochs=[1,2]"],
    "diagnostics": SMALL,
    "transfer": [*SMALL, "task.splits=2", "task.events=[500,1000]"],
    "papers": ["task.lives=2000", "task.draws=50"],
    "park_sherris": [*SECTIONS, "task.horizon=2", "model.penalty=1e-4"],
    "survey_noise": [*SECTIONS, "task.respondents=[10000]", "task.penalties=[1e-4]", "task.repeats=1"],
}


def run(command: list[str | Path], folder: Path) -> str:
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}\n{done.stdout}\n{done.stderr}")
    return done.stdout


def install(requirement: str, home: Path) -> Path:
    """A new environment that holds the package. Its folder of programs is returned."""
    run([sys.executable, "-m", "venv", "--without-pip", home], ROOT)
    python = home / "bin" / "python"
    packages = next(home.glob("lib/python*/site-packages"))
    # A path in a .pth file is not itself searched for .pth files, so the editable install stays out of sight.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    run([python, *PIP, "install", "--no-deps", "--ignore-installed", requirement], home)
    found = Path(run([python, "-c", "import cann_health; print(cann_health.__file__)"], home).strip())
    if not found.is_relative_to(packages) or not found.with_name("py.typed").exists():
        sys.exit(f"{requirement} is not installed whole: found {found}.")
    return python.parent


def check(programs: Path, name: str, arguments: list[str]) -> None:
    home = programs.parent
    run([programs / "cann-health", *arguments, f"hydra.run.dir=runs/{name}"], home)
    if not (home / "runs" / name / "report.html").exists():
        sys.exit(f"{name} wrote no report.")
    print(f"{home.name}: {name} ran", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        folder = Path(scratch).resolve()
        run([sys.executable, *PIP, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], folder)
        wheel = install(str(next(folder.glob("*.whl"))), folder / "wheel")
        git = install(f"git+{ROOT.as_uri()}", folder / "git")
        jobs = [(programs, "main_job", [*SMALL, "task.bootstrap=4"]) for programs in (wheel, git)]
        for name in sorted(path.stem for path in (ROOT / "conf" / "experiment").glob("*.yaml")):
            keys = SMALL_SIZES.get(name, [])
            if name == "france":
                if not os.environ.get("CANN_HEALTH_REFERENCE_DATA"):
                    print("wheel: france skipped, since CANN_HEALTH_REFERENCE_DATA is not set")
                    continue
                data = Path(os.environ["CANN_HEALTH_REFERENCE_DATA"]).resolve()
                keys = [f"{key}={data / file}" for key, file in FRENCH_FILES.items()]
            jobs.append((wheel, name, [f"experiment={name}", *keys]))
        list(pool.map(lambda job: check(*job), jobs))


if __name__ == "__main__":
    main()
