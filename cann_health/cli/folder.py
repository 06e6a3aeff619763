"""The run folder: what may be written there, and the record of what was."""

import json
import shutil
from pathlib import Path
from typing import Any

from cann_health.errors import DataError
from cann_health.models.storage import write_whole

RECORD = "run.json"
FORMAT_VERSION = 1


class RunFolder:
    """Nothing is touched until the first write, so a run that is refused leaves an earlier one whole.

    An unfinished run with the same config is resumed. Any other earlier run with models is replaced only with
    ``overwrite``, and then only the files that it wrote.
    """

    def __init__(self, root: Path, config: dict[str, Any], overwrite: bool) -> None:
        self.root = root
        self.record: dict[str, Any] = {"format": FORMAT_VERSION, "finished": False, "config": config, "files": []}
        earlier = self._earlier_record()
        self._stale: list[str] = earlier.get("files", [])
        self._opened = False
        if earlier.get("config") == config and not earlier.get("finished") and not overwrite:
            self.record["files"], self._stale = self._stale, []
        elif not overwrite and (earlier.get("finished") or any((root / name).exists() for name in ("models", "parts"))):
            raise DataError(
                f"{root} holds an earlier run. Choose another folder with hydra.run.dir=..., "
                "or add overwrite=true to replace it."
            )
        self._overwrite = overwrite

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

    def save_record(self, **facts: Any) -> None:
        self.record.update(facts)
        write_whole(self.root / RECORD, json.dumps(self.record, indent=1, ensure_ascii=False).encode())

    def _earlier_record(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.root / RECORD).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def _remove_stale(self) -> None:
        for name in self._stale:
            path = (self.root / name).resolve()
            if self.root.resolve() not in path.parents:
                continue
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
