import os
import signal
import sys
import warnings
from dataclasses import dataclass

import pytest
from gpu_double import strict_cupy
from hypothesis import HealthCheck, settings

from gpufrac import BackendError
from gpufrac.backend.choice import checked_cuda
from gpufrac.backend.installation import working_cupy
from gpufrac.cli.main import main
from gpufrac.engines import choice
from gpufrac.engines.contour.engine import Contour
from gpufrac.engines.integrator.arrays.given_march import RuleMarch, SchemeMarch
from gpufrac.engines.integrator.arrays.march import ArrayMarch

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def kernel_cache(tmp_path_factory):
    """The workers of a run share their compiled kernels, and leave the user's cache alone."""
    folder = tmp_path_factory.getbasetemp()
    os.environ.setdefault(
        "GPUFRAC_CACHE_DIR", str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "kernels")
    )


@pytest.fixture(autouse=True)
def default_backend(monkeypatch):
    """A test that names no backend runs on the CPU, also on a machine with a GPU."""
    monkeypatch.setenv("GPUFRAC_BACKEND", "cpu")


@pytest.fixture
def device(monkeypatch, tmp_path_factory):
    """Puts the strict stand-in, with the emulated kernel, in CuPy's place."""
    double = strict_cupy.Device()
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cupy"))
    monkeypatch.setitem(sys.modules, "cupy", double.module)
    checked_cuda.cache_clear()
    yield double
    checked_cuda.cache_clear()


@pytest.fixture
def by_steps(monkeypatch):
    """A linear equation takes steps also where a contour could solve it."""
    monkeypatch.setattr(choice, "ENGINES", [kind for kind in choice.ENGINES if kind is not Contour])


@pytest.fixture
def as_if_large(monkeypatch):
    """A device treats small work as it does large: it leaves none to the host, and takes representatives."""
    for name, value in {
        "recorders.series._HOST_STEPS": 0,
        "analysis.radau_reference._HOST_MODES": 0,
        "engines.representative_costs.DEVICE_THREADS": 0,
        "engines.representative_costs.DEVICE_SPEED": 1,
    }.items():
        monkeypatch.setattr(f"gpufrac.{name}", value)


def backend_named(request):
    if request.param == "cuda":
        try:
            working_cupy()
        except BackendError as error:
            pytest.skip(str(error))
    if not request.param.startswith("emulated"):
        return request.param
    request.getfixturevalue("device").reverse = request.param.endswith("reversed")
    return "cuda"


REAL_DEVICE = pytest.param("cuda", marks=pytest.mark.gpu)
EMULATED = pytest.param("emulated", marks=pytest.mark.slow)  # g++ takes seconds for each kernel.
REVERSED = pytest.param("emulated-reversed", marks=pytest.mark.slow)


@pytest.fixture(params=["cpu", "numpy", EMULATED, REAL_DEVICE])
def backend(request, as_if_large):
    return backend_named(request)


@pytest.fixture(params=["emulated", REAL_DEVICE])
def cuda(request):
    """With small work treated as small."""
    return backend_named(request)


@pytest.fixture(params=["cpu", "numpy", EMULATED, REVERSED, REAL_DEVICE])
def kernel_backend(request):
    return backend_named(request)


@pytest.fixture
def only_kernel(monkeypatch):
    for kind in (ArrayMarch, RuleMarch, SchemeMarch):
        monkeypatch.setattr(kind, "advance", lambda *_: pytest.fail("the array driver took the steps"))


@pytest.fixture(params=["cpu", EMULATED, REAL_DEVICE])
def compiled(request, only_kernel):
    if request.param == "emulated":
        request.getfixturevalue("device")
    elif request.param == "cuda":
        pytest.importorskip("cupy")
    return "cpu" if request.param == "cpu" else "cuda"


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["gpufrac", *map(str, arguments)])
        capsys.readouterr()
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code or 0, *capsys.readouterr())

    return invoke
