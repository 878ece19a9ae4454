"""Prints a kernel on a grid as LLVM's vector code, with neighbouring columns in the lanes.

A *run* is a stretch of neighbouring numbers in memory, one for each lane. At the end of a row it may be too short. The
spare lanes then load zeros, and store nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from gpufrac.translator.grid.signature import SPAN
from gpufrac.translator.grid.target import Body, GridTarget
from gpufrac.translator.values import Complex, Offset, Storage, Value, View, converted, element_width
from gpufrac.translator.vectors import VectorTarget

_RUNS_AHEAD = 2  # that are fetched beforehand
_CACHE_LINE = 8  # floats


class GridVectorTarget(VectorTarget, GridTarget):
    """Its last parameters are the start and the stop of the rows to run, likewise the columns, and a long workspace."""

    def __init__(self, lanes: int, fuses: bool) -> None:
        super().__init__(lanes, fuses, is_subroutine=False, in_teams=False)

    def array_argument(self, kind: type) -> Storage:
        return Storage(self._parameter("ptr")[1:], kind, "shared")

    def local_array(self, size: int) -> tuple[Storage, int]:
        """Place it in the workspace. LLVM would try to keep all of it in registers, and spill the wrong ones."""
        self.workspace_size += size
        return Storage("workspace"), self.workspace_size - size

    def _agreed(self, number: Any) -> Any:
        if isinstance(number, Value) and not number.is_uniform:
            raise TypeError("an index, a branch or a loop must not depend on the column")
        return number

    def for_each_point(self, rows: Value, columns: Value, length: Value, body: Body) -> None:
        row_start, row_stop, column_start, column_stop = (self.argument(int) for _ in range(4))
        self.add_long_workspace()

        def in_span(row: Value, start: Value) -> None:
            stop = self.select(int, length - start < SPAN, length, start + SPAN)

            def at_column(column: Value) -> None:
                self._columns_left = column_stop - column
                body(row, column, slice(start, stop))

            self.loop(column_start, self._lanes, lambda column: column < column_stop, at_column)

        def in_row(row: Value) -> None:
            self.loop(0, SPAN, lambda start: start < length, lambda start: in_span(row, start))

        self.loop(row_start, 1, lambda row: row < row_stop, in_row)

    # Runs

    def _shuffled(self, length: int, first: str, second: str, places: Sequence[int]) -> str:
        """Return the floats at these places of two vectors of that length, one after the other."""
        vector = f"<{length} x double>"
        listed = ", ".join(f"i32 {place}" for place in places)
        return self._emit(f"shufflevector {vector} {first}, {vector} {second}, <{len(places)} x i32> <{listed}>")

    def _mask_of_run(self, count: Value, width: int) -> tuple[str, str]:
        """Return the mask of the first `count` numbers, each of which has `width` floats."""
        size = self._lanes * width
        places = ", ".join(f"i32 {place // width}" for place in range(size))
        is_live = " ".join(self._typed(bool, self._lane_numbers() < count))
        return f"<{size} x i1>", self._emit(f"shufflevector {is_live}, {is_live}, <{size} x i32> <{places}>")

    def _whole_or_short(self, count: Value, whole: Callable[[], None], short: Callable[[], None]) -> None:
        """Print both ways to reach `count` numbers. Masks are slow on some CPUs, so only a short run has them."""
        of_whole, of_short, after = (self._name() for _ in range(3))
        self._lines.append(f"br i1 {(count >= self._lanes).text}, label {of_whole}, label {of_short}")
        for label, way in ((of_whole, whole), (of_short, short)):
            self._lines.append(f"{label[1:]}:")
            way()
            self._lines.append(f"br label {after}")
        self._lines.append(f"{after[1:]}:")

    def _address_of_run(self, storage: Storage, offset: Any, size: int) -> str:
        """Return the address of a run of that many floats, and ask the cache for a later one of the same row.

        A kernel touches a line or two in each of many rows, and a CPU does not foresee that by itself.
        """
        address = self._address(storage, offset)
        if storage.space == "column":
            for line in range(0, size, _CACHE_LINE):
                later = self._emit(f"getelementptr double, ptr {address}, i32 {_RUNS_AHEAD * size + line}")
                to_read_into_second_cache = [("i32", "0"), ("i32", "2"), ("i32", "1")]
                self._invoke("void", "llvm.prefetch.p0", ("ptr", later), *to_read_into_second_cache)
        return address

    def _load_run(self, storage: Storage, offset: Any, count: Value, width: int = 1) -> str:
        """Return a vector with a number of `width` floats for each lane. Those beyond `count` are 0."""
        size = self._lanes * width
        vector = f"<{size} x double>"
        address = self._address_of_run(storage, offset, size)
        result = self._name()
        self._stack.append(f"{result} = alloca {vector}")

        def keep(text: str) -> None:
            self._lines.append(f"store {vector} {text}, ptr {result}")

        def masked() -> None:
            arguments = [("ptr", address), ("i32", "8"), self._mask_of_run(count, width), (vector, "zeroinitializer")]
            keep(self._invoke(vector, f"llvm.masked.load.v{size}f64.p0", *arguments))

        self._whole_or_short(count, lambda: keep(self._emit(f"load {vector}, ptr {address}, align 8")), masked)
        return self._emit(f"load {vector}, ptr {result}")

    def _store_run(self, storage: Storage, offset: Any, text: str, count: Value, width: int = 1) -> None:
        size = self._lanes * width
        vector = f"<{size} x double>"
        address = self._address_of_run(storage, offset, size)

        def plain() -> None:
            self._lines.append(f"store {vector} {text}, ptr {address}, align 8")

        def masked() -> None:
            arguments = [(vector, text), ("ptr", address), ("i32", "8"), self._mask_of_run(count, width)]
            self._invoke("void", f"llvm.masked.store.v{size}f64.p0", *arguments)

        self._whole_or_short(count, plain, masked)

    # Columns

    def load(self, storage: Storage, offset: Any) -> Value:
        if storage.space != "column":
            return super().load(storage, offset)
        return Value(self, float, self._load_run(storage, offset, self._columns_left))

    def store(self, storage: Storage, offset: Any, value: Any) -> None:
        if storage.space != "column":
            super().store(storage, offset, value)
            return
        self._store_run(storage, offset, self._operand(float, value, is_uniform=False), self._columns_left)

    def load_complex(self, storage: Storage, offset: Any) -> Complex:
        if storage.space != "column":
            return super().load_complex(storage, offset)
        size = 2 * self._lanes
        both = self._load_run(storage, offset, self._columns_left, width=2)
        return Complex(*(Value(self, float, self._shuffled(size, both, both, range(part, size, 2))) for part in (0, 1)))

    def store_complex(self, storage: Storage, offset: Any, value: Any) -> None:
        if storage.space != "column":
            super().store_complex(storage, offset, value)
            return
        real, imaginary = (self._operand(float, part, is_uniform=False) for part in (value.real, value.imag))
        in_turns = [lane + part * self._lanes for lane in range(self._lanes) for part in (0, 1)]
        both = self._shuffled(self._lanes, real, imaginary, in_turns)
        self._store_run(storage, offset, both, self._columns_left, width=2)

    # The functions of `signature.py`

    @contextmanager
    def nearby(self, vector: View) -> Iterator[View]:
        storage, offset = self.long_array(element_width(vector.element))
        # With an offset as wide as an address, LLVM folds the constant part of an index into the instruction.
        copy = View.whole(self, storage, converted(Offset, offset), vector.shape, vector.element)
        self._copy(vector, copy)
        yield copy
        self._copy(copy, vector)

    def _copy(self, source: View, destination: View) -> None:
        length = source.shape[0]
        self.loop(0, 1, lambda place: place < length, lambda place: destination.part(place).write(source[place]))

    @contextmanager
    def shares(self, totals: View, first: Value, count: int) -> Iterator[View]:
        """Let each lane collect the shares of its columns, in a workspace that starts as zeros.

        The lanes are added up only at the end of the row. A short run spoils its spare lanes, so the run before it
        also hands over what they hold.
        """
        storage, offset = self.local_array(SPAN * totals.shape[0])
        of_span = View.whole(self, storage, offset, (SPAN // count, totals.shape[0], count), float)
        collected = of_span.part(first % SPAN // count)
        yield collected
        self.branch(self._columns_left < 2 * self._lanes, lambda: self._hand_over(collected, totals, first))

    def _hand_over(self, collected: View, totals: View, first: Value) -> None:
        is_live = self._lane_numbers() < self._columns_left
        rows, count = collected.shape
        for row in range(rows):
            for start in range(0, count, self._lanes):
                places = range(count)[start : start + self._lanes]
                sums = self._sums([self.select(float, is_live, collected[row, place], 0.0) for place in places])
                left = totals.shape[1] - first - start
                within = self.select(int, left < len(places), left, len(places))
                run = totals.part((row, first + start))
                before = Value(self, float, self._load_run(run.storage, run.offset, within))
                self._store_run(run.storage, run.offset, (before + sums).text, within)
        collected.write(0.0)

    def _sums(self, vectors: list[Any]) -> Value:
        """Return the vector whose lane i holds the sum over all lanes of the i-th vector.

        Each round adds the lanes that lie some distance apart, which lets two vectors merge into one.
        """
        lanes = self._lanes
        texts = [self._operand(float, vector, is_uniform=False) for vector in vectors + [0.0] * (lanes - len(vectors))]
        while len(texts) > 1:
            distance = len(texts) // 2
            straight = [lane + lanes if lane & distance else lane for lane in range(lanes)]
            crossed = [place ^ distance for place in straight]
            merged = []
            for pair in zip(texts[:distance], texts[distance:], strict=True):
                one, other = (Value(self, float, self._shuffled(lanes, *pair, way)) for way in (straight, crossed))
                merged.append((one + other).text)
            texts = merged
        return Value(self, float, texts[0])
