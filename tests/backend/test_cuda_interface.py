"""The CUDA source against NVRTC, and the stand-in's names against the real CuPy. Neither needs a device."""

import inspect
import io
import itertools
import operator
import os
import re

import pytest
from gpu_double import strict_cupy

import gpufrac as gf
from gpufrac.backend import brownian, kernels
from gpufrac.backend.march_variants import variants
from gpufrac.translator.cuda import ENTRY, cuda_source
from gpufrac.translator.grid import cuda as grid
from gpufrac.translator.runner import CpuRunner
from gpufrac.translator.signature import Subroutine, launch_arguments

pytestmark = pytest.mark.slow  # CuPy is slow to install


@pytest.fixture(scope="module")
def cupy():
    if os.environ.get("CI"):
        import cupy

        return cupy
    return pytest.importorskip("cupy", reason="install the cuda-check extra")


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_every_variant_compiles_without_spills(cupy, architecture):
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda.compiler import _NVRTCProgram

    options = assemble_cupy_compiler_options(kernels.OPTIONS)
    options += ("-ftz=true", "--device-as-default-execution-space", f"-arch=sm_{architecture}", "--ptxas-options=-v")
    modules = [(grid.cuda_source(variant), [grid.ENTRY]) for variant in (*variants(on_device=True), brownian.kernel())]
    for source, names in [*modules, (kernels.norms_source(), kernels.NAMES)]:
        log = io.StringIO()
        cubin, symbols = _NVRTCProgram(source, "kernel.cu", name_expressions=names, method="cubin").compile(
            options, log
        )
        assert cubin.startswith(b"\x7fELF")
        for name in names:
            report = log.getvalue().split(f"Function properties for {symbols[name]}")[1]
            figures = [
                int(re.search(rf"(\d+) {what}", report)[1])
                for what in ("bytes stack frame", "bytes spill stores", "bytes spill loads")
            ]
            print(name, architecture, re.search(r"\d+ registers", report)[0])
            assert figures == [0, 0, 0], name


def accepts(function, keyword):
    try:
        return keyword in inspect.signature(function).parameters
    except ValueError:  # compiled, with its signature in the first line of its docstring
        return re.search(rf"\b{keyword}\b", function.__doc__.strip().split("\n")[0]) is not None


@pytest.mark.parametrize(("name", "keywords"), (strict_cupy.FUNCTIONS | strict_cupy.SERVICES).items())
def test_functions_exist(cupy, name, keywords):
    function = operator.attrgetter(name)(cupy)
    assert callable(function)
    assert all(accepts(function, keyword) for keyword in keywords)


def test_array_members_exist(cupy):
    for name, keywords in strict_cupy.METHODS.items():
        assert all(accepts(getattr(cupy.ndarray, name), keyword) for keyword in keywords)
    operators = (*strict_cupy.OPERATORS, *strict_cupy.IN_PLACE, *(f"r{name}" for name in strict_cupy.OPERATORS[:5]))
    names = (*strict_cupy.METHODS, *strict_cupy.ATTRIBUTES, "data", *(f"__{name}__" for name in operators))
    assert [name for name in names if not hasattr(cupy.ndarray, name)] == []


def test_members_of_the_services_exist(cupy):
    from cupy.fft._cache import PlanCache

    pool = cupy.cuda.MemoryPool
    assert all(map(callable, (pool.free_bytes, pool.free_all_blocks, cupy.RawModule.get_function)))
    assert all(map(callable, (PlanCache.get_size, PlanCache.set_size)))
    assert hasattr(cupy.cuda.MemoryPointer, "ptr")
    assert callable(cupy.cuda.PinnedMemoryPool.free_all_blocks)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert cupy.cuda.runtime.CUDARuntimeError(35).status == 35


SYSTEM = {"u": {"source": "1 - 4*u + u^2*v", "initial": 1}, "v": {"source": "3*abs(u) - erf(u)*v + gamma(1 + t)"}}
COLUMN = gf.Diffusion(40, flow=1, left="t")
IN_TIME = {"terms": [{"order": "alpha - t/9"}, {"order": 0.3, "tempering": 1}], "source": "1 - u(t - 0.3)"}
PROBLEMS = {
    "ordinary": gf.Problem(unknowns=SYSTEM),
    "modes": gf.Problem(gf.Laplacian(40), source="sin(t)*x"),
    "linear line": gf.Problem(COLUMN),
    "line": gf.Problem(COLUMN, source="u - u^3"),
    "varying line": gf.Problem(gf.Diffusion(40, diffusivity="1 + u^2", left="t"), source="-u*u_x"),
    "system on a line": gf.Problem(COLUMN, unknowns=SYSTEM),
    "in time": gf.Problem(**IN_TIME, events={"reset": {"when": "u > 0.5", "set": {"u": 0}}}),
    "in time on a line": gf.Problem(COLUMN, **IN_TIME, events={"end": {"when": "t > 0.9", "stop": True}}),
}
METHODS = {
    "tolerance": {"tolerance": 1e-3},
    "cn": {"scheme": "cn", "steps": 4},
    "radau5": {"scheme": "radau5", "steps": 4},
}


WITHOUT_KERNEL = [("modes", "cn"), ("in time", "cn"), ("in time on a line", "cn")]


@pytest.mark.parametrize(
    ("problem", "method"), [pair for pair in itertools.product(PROBLEMS, METHODS) if pair not in WITHOUT_KERNEL]
)
def test_the_generated_kernels_compile_without_spills(cupy, monkeypatch, problem, method):
    """The sweep runs on the CPU, and each kernel that it launches is printed and compiled for an H100."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda.compiler import _NVRTCProgram

    launched = {}
    launch = CpuRunner.launch

    def noting(runner, kernel, arguments, *rest):
        pairs = launch_arguments(kernel.arguments, tuple(arguments))
        launched[kernel] = [value for description, value in pairs if isinstance(description, Subroutine)]
        launch(runner, kernel, arguments, *rest)

    monkeypatch.setattr(CpuRunner, "launch", noting)
    gf.sweep(PROBLEMS[problem], alpha=0.8, grading=2 if method == "radau5" else None, **METHODS[method])
    assert len(launched) == (4 if method == "tolerance" else 1)  # a march and the norms, for each solve
    options = assemble_cupy_compiler_options(kernels.OPTIONS)
    options += ("-ftz=true", "--device-as-default-execution-space", "-arch=sm_90", "--ptxas-options=-v")
    for kernel, subroutines in launched.items():
        log = io.StringIO()
        code, _ = cuda_source(kernel, subroutines)
        cubin, _ = _NVRTCProgram(code, "generated.cu", name_expressions=[ENTRY], method="cubin").compile(options, log)
        assert cubin.startswith(b"\x7fELF")
        print(
            problem,
            kernel.function.__name__,
            re.findall(r"\d+ (?:registers|bytes spill stores|bytes stack)", log.getvalue()),
        )
        if not problem.startswith("in time"):  # These need more registers than a thread has.
            assert max(map(int, re.findall(r"(\d+) bytes spill stores", log.getvalue()))) == 0
