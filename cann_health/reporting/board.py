"""TensorBoard's view of a run: one TensorBoard run for each model, and one for the figures."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.image import imread


class Board:
    """``claim`` gives the folder, and is called only when something is written."""

    def __init__(self, claim: Callable[[], Path]) -> None:
        self._claim = claim
        self._writers: dict[str, Any] = {}

    @property
    def folder(self) -> Path:
        return self._claim()

    def add_figure(self, name: str, png: bytes) -> None:
        self._writer("figures").add_image(name, imread(io.BytesIO(png))[..., :3], dataformats="HWC")

    def add_scalar(self, run: str, tag: str, value: float, step: int) -> None:
        self._writer(run).add_scalar(tag, value, step)

    def add_hparams(self, run: str, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """A row of the HParams table. It shares its TensorBoard run with the model's loss curves."""
        self._writer(run).add_hparams(dict(settings), dict(metrics), run_name=".")

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()

    def _writer(self, run: str) -> Any:
        from torch.utils.tensorboard import SummaryWriter

        if run not in self._writers:
            self._writers[run] = SummaryWriter(str(self.folder / run))
        return self._writers[run]
