"""A matrix that is made replicate by replicate and read row by row, kept on disk in between."""

import tempfile
from pathlib import Path

import numpy as np

from survboot.arrays import Array


class Spill:
    """Each chunk of rows is one stretch of a nameless temporary file."""

    def __init__(self, replicates: int, chunks: list[range], folder: Path | None) -> None:
        self.replicates, self.chunks = replicates, chunks
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (it lives as long as self)

    def write(self, span: range, values: Array) -> None:
        for chunk in self.chunks:
            self._file.seek(8 * (chunk.start * self.replicates + span.start * len(chunk)))
            self._file.write(np.ascontiguousarray(values[:, chunk.start : chunk.stop]).data)

    def read(self, chunk: range) -> Array:
        """(replicates × the chunk's rows)."""
        out = np.empty((self.replicates, len(chunk)))
        self._file.seek(8 * chunk.start * self.replicates)
        self._file.readinto(out.data.cast("B"))
        return out

    def close(self) -> None:
        self._file.close()
