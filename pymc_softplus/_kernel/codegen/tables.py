"""Tables of the values that depend on a row only through a count, such as log(count!).

In: `by_count` nodes of one count. Out: instructions that read their values from arrays on the
loop's stack, in place of computing them for every row.

Each node has an array with its values at the counts 0, 1, 2, ... The arrays start empty in each
outer step, and grow together, by a vector's width at a time, as far as some row has needed them.
In the text, ``%tables0`` points to their present length and ``%tables0<key>`` to a node's array.
"""

from collections.abc import Callable, Iterable, Sequence

from pymc_softplus._kernel.codegen.builder import Builder, Known
from pymc_softplus._kernel.symbolic.expression import Expr, floor, where

# Counts below this are tabulated. More would serve larger counts, for 8 bytes of stack each and the
# time to fill in those below. It must be a multiple of every vector's width.
TABLE_SIZE = 1024


class Tables:
    """The tables of one count. ``values`` writes the instructions that compute some nodes."""

    def __init__(
        self, name: str, code: Builder, values: Callable[[Sequence[Expr], Known], list[str]]
    ) -> None:
        self.name = name
        self.nodes: dict[str, Expr] = {}  # those that have a table, by their keys
        self._code = code
        self._values = values

    def array(self, key: str) -> str:
        """Return the pointer to a node's table."""
        return f"%{self.name}{key}"

    def fill(self, count: Expr, known: Known, singles: Known, *, live: str, otherwise: str) -> str:
        """Extend the tables to a stripe's counts, and return those counts as indices.

        ``singles`` are the known values that all rows share. If a ``live`` lane's count cannot be
        in a table, the code jumps to the label ``otherwise``.
        """
        code = self._code
        name = self.name
        fits = (count >= 0) & (count < TABLE_SIZE) & (floor(count) == count)
        lane_fits, safe_counts = self._values([fits, where(fits, count, 0)], known)
        any_misfit = code.any_among(code.negated(lane_fits), live)
        indices = code.emit(f"fptosi {code.floats} {safe_counts} to {code.indices}")
        code.leave_if(any_misfit, to=otherwise, otherwise=f"{name}_test")

        length = code.emit(f"load i64, ptr %{name}")
        lengths = code.splat("i32", code.emit(f"trunc i64 {length} to i32"))
        any_beyond = code.any(code.emit(f"icmp sge {code.indices} {indices}, {lengths}"))
        code.branch(any_beyond, yes=f"{name}_extend", no=f"{name}_ready")

        code.start_block(f"{name}_extend")
        self._append_stripe(count, singles, length)
        code.jump(f"{name}_test")

        code.start_block(f"{name}_ready")
        return indices

    def _append_stripe(self, count: Expr, singles: Known, length: str) -> None:
        """Compute and store the values at the next counts, from ``length`` on."""
        code = self._code
        lengths = code.splat("i64", length)
        whole_counts = code.emit(f"add {code.words} {code.lane_numbers}, {lengths}")
        counts = code.emit(f"sitofp {code.words} {whole_counts} to {code.floats}")
        values = self._computed(singles | {count.key: counts})
        for key, value in zip(self.nodes, values, strict=True):
            place = code.emit(f"getelementptr double, ptr {self.array(key)}, i64 {length}")
            code.write(f"store {code.floats} {value}, ptr {place}, align 8")
        new_length = code.emit(f"add i64 {length}, {code.width}")
        code.write(f"store i64 {new_length}, ptr %{self.name}")

    def _computed(self, known: Known) -> list[str]:
        return self._values(list(self.nodes.values()), known)

    def _load(self, key: str, index: str) -> str:
        place = self._code.emit(f"getelementptr double, ptr {self.array(key)}, i32 {index}")
        return self._code.emit(f"load double, ptr {place}")

    def look_up_once(self, index: str) -> Known:
        """Return each node's value at one index, in all lanes."""
        return {key: self._code.splat("double", self._load(key, index)) for key in self.nodes}

    def look_up(self, indices: str) -> Known:
        """Return each node's values at a vector of indices, read lane by lane."""
        code = self._code
        vectors = dict.fromkeys(self.nodes, "poison")
        for lane in range(code.width):
            index = code.emit(f"extractelement {code.indices} {indices}, i32 {lane}")
            for key in self.nodes:
                value = self._load(key, index)
                vectors[key] = code.emit(
                    f"insertelement {code.floats} {vectors[key]}, double {value}, i32 {lane}"
                )
        return vectors

    def look_up_or_compute(self, count: Expr, known: Known, singles: Known, *, live: str) -> Known:
        """Return each node's values by the quickest of three ways that a stripe allows.

        They are looked up ``once`` if all live lanes have one count, and else for ``each`` lane.
        If a count cannot be in a table, the ``work`` of computing them is done after all.
        """
        code = self._code
        name = self.name
        # The ways get copies of what is known, since a register of one is not defined in another.
        indices = self.fill(count, dict(known), singles, live=live, otherwise=f"{name}_work")
        largest = code.emit(
            f"call i32 @llvm.vector.reduce.smax.v{code.width}i32({code.indices} {indices})"
        )
        are_mixed = code.any_among(code.differs_from(indices, largest), live)
        code.branch(are_mixed, yes=f"{name}_each", no=f"{name}_once")

        incoming: dict[str, list[str]] = {key: [] for key in self.nodes}

        def end_way(way: str, values: Iterable[str]) -> None:
            last_block = f"{name}_{way}_end"
            code.continue_in(last_block)
            code.jump(f"{name}_done")
            for key, value in zip(self.nodes, values, strict=True):
                incoming[key].append(f"[{value}, %{last_block}]")

        code.start_block(f"{name}_once")
        end_way("once", self.look_up_once(largest).values())
        code.start_block(f"{name}_each")
        end_way("each", self.look_up(indices).values())
        code.start_block(f"{name}_work")
        end_way("work", self._computed(dict(known)))

        code.start_block(f"{name}_done")
        return {
            key: code.emit(f"phi {code.floats} {', '.join(sources)}")
            for key, sources in incoming.items()
        }
