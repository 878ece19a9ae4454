"""Prints a kernel on a grid as CUDA C, with one point to a thread.

Threads are numbered row by row, so neighbouring threads reach neighbouring addresses, and short rows share a warp. A
launch takes several *tasks*, each with its own grid and arguments, on blocks of its own. It gets a table with a line
for each: the task's first block, and then one 64-bit word for each parameter.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from gpufrac.translator import cache
from gpufrac.translator.cuda import WARP, CudaTarget
from gpufrac.translator.grid.signature import GridKernel
from gpufrac.translator.grid.target import Body, GridTarget
from gpufrac.translator.values import Complex, Offset, Storage, Value, View

ENTRY = "run_grids"
THREADS = 128  # in a block

_PRELUDE = f"""
struct alignas(16) Pair {{ double real, imag; }};

// Adds the shares that a warp has left in shared memory to their places. Neighbours with the same place add up first.
__device__ inline void add_up(const double* shares, const long long* places, double* totals) {{
    double total = 0.0;
    for (int lane = 0; lane < {WARP} && places[lane] >= 0; ++lane) {{
        total += shares[lane];
        if (lane == {WARP - 1} || places[lane + 1] != places[lane]) {{
            atomicAdd(totals + places[lane], total);
            total = 0.0;
        }}
    }}
}}
"""


class GridCudaTarget(CudaTarget, GridTarget):
    def __init__(self, fuses: bool, resident_blocks: int) -> None:
        super().__init__("at_point", fuses, is_subroutine=False)
        self._resident_blocks = resident_blocks

    def source(self) -> str:
        kinds = [parameter.rpartition(" ")[0] for parameter in self._parameters]
        words = ", ".join(f"({kind})task[{place}]" for place, kind in enumerate(kinds, start=1))
        line_length = 1 + len(kinds)
        lines = [
            _PRELUDE,
            *self._globals,
            f"__device__ __forceinline__ void at_point(long long thread, {', '.join(self._parameters)}) {{",
            *self._lines,
            "}",
            f"__global__ void __launch_bounds__({THREADS}, {self._resident_blocks})",
            f"{ENTRY}(int tasks, const long long* __restrict__ table) {{",
            f"const long long* task = table + (tasks - 1) * {line_length};",
            f"while (task[0] > blockIdx.x) task -= {line_length};",
            f"at_point((blockIdx.x - task[0]) * {THREADS} + threadIdx.x, {words});",
            "}\n",
        ]
        return "\n".join(lines)

    def array_argument(self, kind: type) -> Storage:
        """Add a plain pointer. With `__restrict__`, the compiler moves loads out of loops until registers spill."""
        name = self._name()
        self._parameters.append(f"{'int' if kind is int else 'double'}* {name}")
        return Storage(name, kind, "shared")

    def for_each_point(self, rows: Value, columns: Value, length: Value, body: Body) -> None:
        # The threads beyond the last point keep the barriers company. They read the first point, and store nothing.
        self._lines.append(f"const bool is_live = thread < (long long){rows.text} * {columns.text};")
        point = self._new(Offset, "is_live ? thread : 0").text
        row = self._new(int, f"{point} / {columns.text}")
        column = self._new(int, f"{point} % {columns.text}")
        body(row, column, slice(0, length))

    def store(self, storage: Storage, offset: Any, value: Any) -> None:
        super().store(storage, offset, value)
        if storage.space == "column":
            self._lines[-1] = f"if (is_live) {self._lines[-1]}"

    def load_complex(self, storage: Storage, offset: Any) -> Complex:
        if storage.space not in ("shared", "column"):
            return super().load_complex(storage, offset)
        pair = self._name()
        self._lines.append(f"const Pair {pair} = *(const Pair*)&{self._element(storage, offset)};")
        return Complex(self._new(float, f"{pair}.real"), self._new(float, f"{pair}.imag"))

    def store_complex(self, storage: Storage, offset: Any, value: Any) -> None:
        if storage.space != "column":
            super().store_complex(storage, offset, value)
            return
        pair = f"Pair{{{self._text(float, value.real)}, {self._text(float, value.imag)}}}"
        self._lines.append(f"if (is_live) *(Pair*)&{self._element(storage, offset)} = {pair};")

    def nearby(self, vector: View) -> AbstractContextManager[View]:
        return nullcontext(vector)

    @contextmanager
    def shares(self, totals: View, first: Value, count: int) -> Iterator[View]:
        """Let each thread leave its shares in shared memory. Thread k of a warp then adds up the k-th of all in it."""
        size = totals.shape[0] * count
        if size > WARP:
            raise TypeError(f"a point may have at most {WARP} shares at a time")
        added = View.whole(self, *self.local_array(size), (totals.shape[0], count), float)
        added.write(0.0)
        yield added
        texts = [self._text(float, share) for share in added.read().flat]
        place = self._text(Offset, totals.offset + first)
        left = self._text(int, totals.shape[1] - first)
        stride = self._text(Offset, totals.strides[0])
        self._lines += [
            "{",
            f"__shared__ double shares[{size}][{THREADS + 1}];",  # The odd length spreads the rows over the banks.
            f"__shared__ long long places[{THREADS}];",
            *(f"shares[{k}][threadIdx.x] = {text};" for k, text in enumerate(texts)),
            f"places[threadIdx.x] = is_live ? {place} : -1;",
            "__syncwarp();  // All have left their shares.",
            f"const int k = threadIdx.x % {WARP}, warp = threadIdx.x - k;",
            f"if (k < {size} && k % {count} < {left})",
            f"add_up(&shares[k][warp], &places[warp], {totals.storage.name} + k / {count} * {stride} + k % {count});",
            "__syncwarp();  // All shares have been read.",
            "}",
        ]


def cuda_source(kernel: GridKernel) -> str:
    """Return the source from the user's cache, or newly printed. CuPy caches only what it makes of that."""
    key = f"{kernel.key} as CUDA C"
    source = cache.read(key)
    if source is None:
        target = GridCudaTarget(kernel.fuses, kernel.resident_blocks)
        target.translate(kernel)
        source = target.source().encode()
        cache.write(key, source)
    return source.decode()
