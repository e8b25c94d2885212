"""Sizes beyond which a formula is refused before anything is allocated."""

FORMULA_LENGTH = 20_000
NESTING = 30
EXPANSION = 20_000  # products of terms that expanding a formula may form
COLUMNS = 2_000
CELLS = 250_000_000
SPLINE_SIZE = 500
DEGREE = 30
REPEATED_ROWS = 50_000_000  # rows that frequency weights may stand for, where each is needed
