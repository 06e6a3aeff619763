"""The run folder: what may be written there, and the record of what was."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cann_health.arguments import as_list
from cann_health.errors import DataError
from cann_health.models.storage import write_whole

RECORD = "run.json"
FORMAT_VERSION = 1
_INPUTS = (".path", ".start", ".base", ".profiles", ".population", ".mortality")


def read_record(root: Path) -> dict[str, Any]:
    """A run's record, which is empty where there is none."""
    try:
        record = dict(json.loads((root / RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    if isinstance(record.get("format"), int) and record["format"] > FORMAT_VERSION:
        raise DataError(f"{root} was written by a newer release. Upgrade cann_health, or choose another folder.")
    return record


def _input_paths(config: Any, key: str = "") -> Iterator[tuple[str, Path]]:
    """Each key, at any depth, that may name a file to read, with that file."""
    if isinstance(config, dict):
        for name, value in config.items():
            yield from _input_paths(value, f"{key}.{name}" if key else name)
    elif key.endswith(_INPUTS):
        yield from ((key, Path(each)) for each in as_list(config) if isinstance(each, str))


class RunFolder:
    """Nothing is touched until the first write, so a run that is refused leaves an earlier one whole.

    An unfinished run with the same config is resumed. Any other earlier run with models is replaced only with
    ``overwrite``, and then only the files that it wrote.
    """

    def __init__(self, root: Path, config: dict[str, Any], overwrite: bool) -> None:
        self.root = root
        self.record: dict[str, Any] = {"format": FORMAT_VERSION, "finished": False, "config": config, "files": []}
        earlier = read_record(root)
        self._stale: list[str] = earlier.get("files", [])
        self._opened = False
        self._overwrite = overwrite
        self._resumed_data = None
        if earlier.get("config") == config and not earlier.get("finished") and not overwrite:
            self.record["files"], self._stale = self._stale, []
            self._resumed_data = earlier.get("data_sha256")
            return
        self._refuse_to_remove_inputs(config)
        if not overwrite and (earlier.get("finished") or any((root / name).exists() for name in ("models", "parts"))):
            raise DataError(
                f"{root} holds an earlier run. Choose another folder with hydra.run.dir=..., "
                "or add overwrite=true to replace it."
            )

    def _refuse_to_remove_inputs(self, config: dict[str, Any]) -> None:
        stale = [(self.root / name).resolve() for name in self._stale]
        for key, given in _input_paths(config):
            if any(given.expanduser().resolve().is_relative_to(path) for path in stale):
                raise DataError(
                    f"{key} is part of the earlier run in {self.root}, which this run would replace. "
                    "Choose another folder with hydra.run.dir=..."
                )

    def path(self, name: str) -> Path:
        """Where to write the file or folder ``name``, which may have folders in it."""
        if not self._opened:
            self._opened = True
            self._remove_stale()
        path = self.root / name
        if name not in self.record["files"]:
            if path.exists() and not self._overwrite:
                raise DataError(f"{path} exists, and this run would replace it. Choose another hydra.run.dir.")
            self.record["files"].append(name)
            self.save_record()
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def bind(self, data_sha256: str) -> None:
        """Note the run's data. Finished parts of a study must not be mixed with parts from other data."""
        if self._resumed_data not in (None, data_sha256) and (self.root / "parts").exists():
            raise DataError(
                f"{self.root} holds an unfinished run, and the data have changed since. "
                "Choose another folder with hydra.run.dir=..., or add overwrite=true to start again."
            )
        self.record["data_sha256"] = data_sha256

    def save_record(self, **facts: Any) -> None:
        self.record.update(facts)
        write_whole(self.root / RECORD, json.dumps(self.record, indent=1, ensure_ascii=False).encode())

    def _remove_stale(self) -> None:
        for name in self._stale:
            path = (self.root / name).resolve()
            if self.root.resolve() not in path.parents:
                continue
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
