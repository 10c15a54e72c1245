"""Move a text variable's values from one numbering of its levels to another."""

from typing import NamedTuple

import numpy as np

from survboot.arrays import Array
from survboot.design.variable import Variable


class Recoding(NamedTuple):
    """The new code of each old one, and last a NaN. Numbers need no table."""

    table: Array | None

    @classmethod
    def between(cls, source: Variable, target: Variable) -> "Recoding":
        """Match the levels by their labels. One that `target` lacks becomes missing."""
        if source.coded is None or target.coded is None:
            return cls(None)
        code_of_label = {label: code for code, label in enumerate(target.coded.labels())}
        new_codes = [code_of_label.get(label, np.nan) for label in source.coded.labels()]
        return cls(np.array([*new_codes, np.nan]))

    def apply(self, values: Array) -> Array:
        """Return values (…, rows) in the new codes."""
        if self.table is None:
            return values
        # `fmax` passes over NaN, so a missing value finds the table's last entry.
        return self.table.take(np.fmax(values, -1).astype(np.intp))
