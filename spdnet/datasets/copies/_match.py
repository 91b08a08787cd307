"""What both searches find."""

from typing import NamedTuple

import numpy as np


class Match(NamedTuple):
    """Examples of two records, or of one record twice, that hold the same signal."""

    first: int
    second: int
    first_rows: np.ndarray
    second_rows: np.ndarray
    """The partner of each of ``first_rows``."""
