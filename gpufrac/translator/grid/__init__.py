"""Kernels that run for each point of a grid of rows and columns, on ordinary arrays.

Each point walks along a third axis, such as time. The function takes a row, a column and a *span* of that axis, which
is a slice, and is called for one span after another.

On a CPU the lanes take neighbouring columns of one row, so whatever depends only on the row is loaded once for all of
them. A row finishes each span before the next, so that its data stay in the cache. On a GPU each point has a thread,
which takes the whole axis as one span.

The column may only be the last index of an array, and only elements with that index may be written. No other index,
branch or loop may depend on the column, or on an int that a branch or a loop assigns.

| file | its job |
|---|---|
| `signature.py` | describes such a kernel, and has the functions that only it may call |
| `target.py` | what both printers share |
| `vectors.py`, `cuda.py` | print it for a CPU and for a GPU |
"""
