"""`physical.Rules.broken` in one compiled pass."""

import numpy as np

from ....array_types import Bools, Floats
from ..compiler import kernel


@kernel(_nrt=False, unrolled=True)
def scan(rows: Floats, positive: Bools, rising: Bools, step: int, out: Bools) -> None:
    """Mark the broken structures. A row is a structure, with its layers `step` columns apart."""
    for r in range(len(rows)):
        count = 0
        for i in range(np.uintp(step)):
            count += positive[i] & (rows[r, i] <= 0)
        for i in range(np.uintp(step), np.uintp(rows.shape[1])):
            value = rows[r, i]
            count += (positive[i] & (value <= 0)) | (rising[i] & (value <= rows[r, i - np.uintp(step)]))
        out[r] = count > 0
