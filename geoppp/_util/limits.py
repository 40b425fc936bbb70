"""The largest inputs geoppp takes. Each is checked before the memory is taken."""

# Set by hand, to what a desktop computer can hold.
MAX_EVENTS = 20_000_000
MAX_CELLS = 16_000_000
MAX_TYPES = 50
MAX_GROUPS = 1_000
MAX_TERMS = 200  # columns of the design matrix
MAX_COEFFICIENTS = 1_000  # columns times the types other than the baseline
MAX_DESIGN_VALUES = 400_000_000  # rows times columns of the design matrix: 3.2 GB
