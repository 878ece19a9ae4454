"""Machine code for this CPU, through llvmlite. No system compiler is needed."""

import json
import sys
import threading
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from gpufrac.errors import BackendError
from gpufrac.translator import cache as stored
from gpufrac.translator.grid.signature import GridKernel
from gpufrac.translator.grid.vectors import GridVectorTarget
from gpufrac.translator.reader import translate
from gpufrac.translator.signature import Kernel
from gpufrac.translator.values import Room
from gpufrac.translator.vectors import ENTRY, VectorTarget

_LOCK = threading.Lock()  # so that threads that want the same kernel compile it once
_KEPT_KERNELS = 256


@dataclass(frozen=True)
class MachineCode:
    address: int
    room: Room
    owner: Any  # LLVM's engine, which frees the code when it is dropped


@cache
def _processor() -> tuple[str, str]:
    """Return the name and the features of this CPU."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":  # for the functions of math.h, and for the probe of a large stack frame
        llvm.load_library_permanently("ucrtbase.dll")
        llvm.load_library_permanently("ntdll.dll")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def natural_lanes() -> int:
    return 8 if "+avx512f" in _processor()[1] else 4


def _machine() -> Any:
    name, features = _processor()
    return llvm.Target.from_default_triple().create_target_machine(name, features, jit=True)


def _key(kernel: Kernel, lanes: int, is_subroutine: bool) -> str:
    return repr((kernel.key, kernel.in_teams, lanes, is_subroutine, sys.platform, llvmlite.__version__, _processor()))


def is_compiled(kernel: Kernel, lanes: int | None = None) -> bool:
    """Say whether the cache holds the kernel for this CPU."""
    return stored.read(_key(kernel, lanes or natural_lanes(), is_subroutine=False)) is not None


def _printed(kernel: Kernel, lanes: int, is_subroutine: bool) -> VectorTarget:
    if isinstance(kernel, GridKernel):
        on_grid = GridVectorTarget(lanes, kernel.fuses)
        on_grid.translate(kernel)
        return on_grid
    target = VectorTarget(lanes, kernel.fuses, is_subroutine, kernel.in_teams)
    translate(kernel, target, is_subroutine)
    return target


def _compiled(kernel: Kernel, lanes: int, is_subroutine: bool) -> bytes:
    """Return a line of JSON with what the kernel needs, and then its object file."""
    target = _printed(kernel, lanes, is_subroutine)
    machine = _machine()
    module = llvm.parse_assembly(target.source())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    # The printed code is nearly as it should be, so a few passes do. The full pipeline takes many times as long.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    needs = {"room": [target.workspace_size, target.row_size], "functions": sorted(target.library_calls)}
    return json.dumps(needs).encode() + b"\n" + bytes(machine.emit_object(module))


@lru_cache(_KEPT_KERNELS)
def _loaded(kernel: Kernel, lanes: int, is_subroutine: bool) -> MachineCode:
    key = _key(kernel, lanes, is_subroutine)
    content = stored.read(key)
    if content is None:
        content = _compiled(kernel, lanes, is_subroutine)
        stored.write(key, content)
    head, _, object_file = content.partition(b"\n")
    needs = json.loads(head)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    for name in needs["functions"]:
        if not llvm.address_of_symbol(name):
            raise BackendError(f"backend cpu cannot find the C library's function {name}; choose backend numpy")
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    return MachineCode(engine.get_function_address(ENTRY), Room(*needs["room"]), engine)


def machine_code(kernel: Kernel, lanes: int, is_subroutine: bool = False) -> MachineCode:
    """Return the kernel from this process, from the user's cache, or newly compiled."""
    with _LOCK:
        return _loaded(kernel, lanes, is_subroutine)
