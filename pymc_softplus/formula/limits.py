"""Sizes beyond which a formula is refused before anything is allocated.

Each trades the largest model that can be written against the time and memory that a slip can cost.
"""

from pymc_softplus.errors import DataError

FORMULA_LENGTH = 20_000  # characters
NESTING = 30  # brackets within brackets, and the power to which terms may be crossed
EXPANSION = 20_000  # products of terms that expanding a formula may form
COLUMNS = 2_000  # of one parameter's design
CELLS = 250_000_000  # rows times columns of a design, which are 2 GB as floats
SPLINE_SIZE = 500  # basis functions of one spline
SURFACE_SIZE = 400  # basis functions of one te(...)
SLOPES = 50  # effects that one group term gives each level
DEGREE = 30  # of poly(...)
REPEATED_ROWS = 50_000_000  # rows that frequency weights may stand for, where each is needed


def too_large(columns: int, rows: int, widest: str) -> DataError:
    """Explain that a design has too many columns or cells."""
    return DataError(
        f"a design may have at most {COLUMNS:,} columns and {CELLS:,} cells, but this one would "
        f"have about {columns:,} columns in {rows:,} rows (its widest term is {widest!r}). Use "
        "fewer terms or rows, or (1 | column) for many levels."
    )
