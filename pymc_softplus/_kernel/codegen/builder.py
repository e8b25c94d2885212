"""Lines of LLVM text that work on vectors.

A vector holds one stripe of rows, with a lane for each row. A value is held as the text that stands
for it in an instruction: the name of a register, such as ``%v12``, or a literal.
"""

from collections.abc import Iterator
from contextlib import contextmanager

# Rows at a time with AVX: several registers' worth, so that their long chains of operations overlap
WIDE = 16
# Rows at a time without AVX, where a register holds only two floats
NARROW = 4

ALL_TRUE = "splat (i1 true)"
# The values of the nodes that are already computed, by their keys
Known = dict[str, str]


class Builder:
    """Collects a function's lines, and names their results.

    It keeps two lists. ``hoisted`` runs before the loop over rows, and ``body`` is that loop.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        # The types of vectors
        self.floats = f"<{width} x double>"
        self.words = f"<{width} x i64>"
        self.indices = f"<{width} x i32>"
        self.flags = f"<{width} x i1>"

        self.lane_numbers = "<" + ", ".join(f"i64 {lane}" for lane in range(width)) + ">"
        self.hoisted: list[str] = []
        self.body: list[str] = []
        self.is_hoisting = False
        self.name_count = 0

    @contextmanager
    def hoisting(self) -> Iterator[None]:
        """Send the lines that are written meanwhile to before the loop."""
        was_hoisting = self.is_hoisting
        self.is_hoisting = True
        yield
        self.is_hoisting = was_hoisting

    def write(self, text: str) -> None:
        lines = self.hoisted if self.is_hoisting else self.body
        lines.append(text)

    def new_name(self, prefix: str) -> str:
        self.name_count += 1
        return f"{prefix}{self.name_count}"

    def emit(self, instruction: str) -> str:
        """Write an instruction, and return the new register that holds its result."""
        register = self.new_name("%v")
        self.write(f"{register} = {instruction}")
        return register

    def start_block(self, label: str) -> None:
        self.write(f"{label}:")

    def jump(self, label: str) -> None:
        self.write(f"br label %{label}")

    def continue_in(self, label: str) -> None:
        """Go on in a new block, so that a phi instruction can name where a value comes from."""
        self.jump(label)
        self.start_block(label)

    def branch(self, condition: str, *, yes: str, no: str) -> None:
        self.write(f"br i1 {condition}, label %{yes}, label %{no}")

    def leave_if(self, condition: str, *, to: str, otherwise: str) -> None:
        """Jump away if a condition holds, and start the block that runs if it does not."""
        self.branch(condition, yes=to, no=otherwise)
        self.start_block(otherwise)

    def splat(self, scalar_type: str, value: str) -> str:
        """Return a vector with one value in all its lanes."""
        vector = f"<{self.width} x {scalar_type}>"
        in_first_lane = self.emit(f"insertelement {vector} poison, {scalar_type} {value}, i32 0")
        mask = f"{self.indices} zeroinitializer"
        return self.emit(f"shufflevector {vector} {in_first_lane}, {vector} poison, {mask}")

    def negated(self, flags: str) -> str:
        return self.emit(f"xor {self.flags} {flags}, {ALL_TRUE}")

    def any(self, flags: str) -> str:
        """Return one flag that tells whether any lane's flag is set."""
        packed = self.emit(f"bitcast {self.flags} {flags} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {packed}, 0")

    def any_among(self, flags: str, lanes: str) -> str:
        """Return one flag that tells whether a flag is set in any of the marked ``lanes``."""
        return self.any(self.emit(f"and {self.flags} {flags}, {lanes}"))

    def differs_from(self, indices: str, index: str) -> str:
        """Return the flags of the lanes in which a vector of indices is not one given index."""
        repeated = self.splat("i32", index)
        return self.emit(f"icmp ne {self.indices} {indices}, {repeated}")
