"""The largest inputs geoppp takes. Each is checked before the memory is taken."""

import numpy as np

from geoppp._util.errors import InputError

# Set by hand, to what a desktop computer can hold.
MAX_EVENTS = 20_000_000
MAX_CELLS = 16_000_000
MAX_TYPES = 50
MAX_GROUPS = 1_000
MAX_TERMS = 200  # columns of the design matrix
MAX_COEFFICIENTS = 1_000  # columns times the types other than the baseline
MAX_DESIGN_VALUES = 400_000_000  # rows times columns of the design matrix: 3.2 GB
COPIES_IN_A_FIT = 5  # of the design: fits of 150 columns peaked at 3.5 to 5.2 times its size


def require_room(rows: int, columns: int, unit: str, copies: int = COPIES_IN_A_FIT) -> None:
    """Refuse a design that is past the limit, or whose copies the system has no memory for."""
    subject = f"{columns:,} columns at {rows:,} {unit}"
    remedy = "Use fewer terms or classes, larger cells (cell_size=, --cell-size) or fewer events."
    if rows * columns > MAX_DESIGN_VALUES:
        raise InputError(f"{subject} are past the limit of {MAX_DESIGN_VALUES:,} values. {remedy}")
    try:
        np.empty((copies, rows, columns))  # only reserved, so it costs no time
    except MemoryError:
        raise InputError(
            f"{subject} need about {8e-9 * copies * rows * columns:.1f} GB of memory, which this "
            f"computer cannot give. {remedy}"
        ) from None
