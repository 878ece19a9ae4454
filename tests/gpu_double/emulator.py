"""Builds CUDA source with g++ against emulator.h, and launches its kernels on NumPy arrays."""

import ctypes
import hashlib
import itertools
import os
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

FAILURES = {1: "bad launch shape", 2: "arguments of the wrong number or type", 3: "a thread missed a barrier"}
GUARD = 64  # elements on each side of an array


def library_of(code):
    """The workers of a run share their libraries, in the folder of its kernels."""
    header = Path(__file__).with_name("emulator.h")
    folder = Path(os.environ["GPUFRAC_CACHE_DIR"], "emulated")
    library = folder / f"{hashlib.sha256(header.read_bytes() + code.encode()).hexdigest()}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # The integrator's kernels take far longer to optimise than to run.
        level = "-O0" if "run_cases" in code else "-O1"
        unchecked_jumps = "-U_FORTIFY_SOURCE"
        command = ["g++", "-std=c++17", level, "-shared", "-fPIC", "-fno-gnu-unique", unchecked_jumps]
        unfinished = library.with_suffix(f".{os.getpid()}")
        subprocess.run([*command, "-include", header, "-xc++", "-", "-o", unfinished], input=code.encode(), check=True)
        unfinished.replace(library)
    return library


@cache
def build(code, names):
    for number, name in enumerate(names):
        code += (
            f'\nextern "C" int launch{number}'
            "(long blocks, long threads, void** arguments, const char* types, int reverse)"
            f"{{ return emulator::launch(&{name}, blocks, threads, arguments, types, reverse); }}"
        )
    loaded = ctypes.CDLL(str(library_of(code)))
    return {name: getattr(loaded, f"launch{number}") for number, name in enumerate(names)}


def launch(function, blocks, threads, arguments, reverse, addressed):
    """Arrays are passed as guarded copies: a read just outside one gives NaN, and a write there is reported.

    So are those in `addressed`, whose addresses stand in an argument's table of 64-bit integers.
    """
    types, values, copies = "", [], []

    def guarded(array):
        padded = np.full(array.size + 2 * GUARD, -(2**30) if array.dtype.kind == "i" else np.nan, array.dtype)
        padded[GUARD:-GUARD] = array.reshape(-1)
        copies.append((array, padded, padded[:GUARD].tobytes()))
        return padded[GUARD:].ctypes.data

    moved = {address: guarded(array) for address, array in addressed.items()}
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if argument.dtype == np.int64:
                argument = np.array([moved.get(entry, entry) for entry in argument.ravel().tolist()])
            types += "*" + argument.dtype.char
            values.append(np.array(guarded(argument), np.uintp))
        else:
            types += argument.dtype.char
            values.append(np.array(argument))
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    if failure := function(ctypes.c_long(blocks), ctypes.c_long(threads), pointers, types.encode(), int(reverse)):
        raise RuntimeError(FAILURES[failure])
    for first, second in itertools.permutations(copies, 2):
        argument, padded, _ = first
        if np.may_share_memory(argument, second[0]) and padded[GUARD:-GUARD].tobytes() != argument.tobytes():
            raise RuntimeError("the kernel wrote to an array that shares its memory with another argument")
    for argument, padded, guard in copies:
        if guard != padded[:GUARD].tobytes() or guard != padded[-GUARD:].tobytes():
            raise RuntimeError("the kernel wrote outside an array")
        if argument.flags.writeable:
            argument[...] = padded[GUARD:-GUARD].reshape(argument.shape)
