"""Turns a Python function for one case into a kernel for many: vector code for a CPU, or CUDA C for a GPU.

It knows nothing of fractional equations. Each case gets a *lane*: a place in a SIMD register, or a GPU thread. A
large case may get a *team* of lanes instead.

The function is plain Python with NumPy, and can run as it is. It may use this subset:

- floats, ints, bools and complex numbers, and the functions that `operations.py` lists;
- words of 64 bits from `np.uint64`, with `+`, `*`, `&`, `|`, `^` and `>>`;
- arrays from `np.zeros` and `np.empty`. Their shapes are constant, except that a first length may be anything up to the
  runner's `longest`. Arithmetic and `@` on whole arrays are written out element by element, so they suit short vectors;
- the arguments that `signature.py` describes, tuples, and calls of other such functions, which are inlined;
- list comprehensions, and lists and dicts from `dict()` whose keys are known while translating;
- on a grid, `with` and the contexts of `grid/signature.py`;
- `if`, `while`, and `for` over a range. There is no `break`, and no `return` from inside a loop or a branch whose
  condition is unknown. A name that is first assigned in such a block ends with it.

Whatever does not depend on the arguments is worked out while translating, so it may be any Python. Ints have 32 bits,
`//` and `%` are for ints that are not negative, and `and`, `or` and `a if c else b` evaluate both sides. No index is
checked. `@` skips constant zeros, even beside a NaN. `~` negates any truth value, as it does one of NumPy's.

| file | its job |
|---|---|
| `signature.py` | describes a kernel and its arguments |
| `team.py` | passes numbers between the lanes of a team |
| `reader.py` | walks through the function's syntax tree |
| `values.py`, `operations.py` | stand for the numbers and arrays that are not known yet, and compute with them |
| `vectors.py`, `elementary.py`, `cuda.py` | print LLVM's vector code, and CUDA C |
| `grid/`, `grid_runner.py` | kernels whose lanes take the columns of ordinary arrays, and not cases of their own |
| `runner.py`, `native.py`, `cache.py` | lay the arguments out, compile, keep the machine code, and launch |
"""
