"""A stand-in for CuPy that offers only the names below, and refuses what CuPy refuses, and a little more.

It counts launches, transfers, hidden copies and FFT plans, and can run out of memory.
test_cuda_interface.py holds every name and keyword here against the real CuPy.
"""

import itertools
import operator
import threading
import weakref
from types import ModuleType, SimpleNamespace

import numpy as np

from gpu_double import emulator
from gpufrac.translator.grid.cuda import ENTRY as ON_GRID

CACHED_PLANS = 16  # as in CuPy
# name: the keywords that may be used
FUNCTIONS = {
    "abs": (),
    "arange": ("dtype",),
    "ascontiguousarray": (),
    "broadcast_to": (),
    "concatenate": ("axis",),
    "empty": (),
    "exp": (),
    "expm1": (),
    "full_like": (),
    "maximum": (),
    "minimum": (),
    "ones": ("dtype",),
    "sort": ("axis",),
    "sqrt": (),
    "stack": ("axis",),
    "take": ("axis",),
    "where": (),
    "zeros": (),
    "zeros_like": (),
    "fft.fft": ("n",),
    "fft.rfft": ("n",),
    "isfinite": (),
    "isnan": (),
    "linalg.solve": (),
}
# Those of formulas.
_ARITHMETIC = "add subtract multiply divide power negative positive absolute sign floor ceil remainder fmod hypot cbrt"
_ANGLES = "sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh"
FUNCTIONS |= dict.fromkeys(f"{_ARITHMETIC} {_ANGLES} log log2 log10 log1p real imag conjugate copysign".split(), ())
# Where CuPy 14.2 computes something else than NumPy does.
AS_IN_CUPY = {
    "remainder": lambda a, b: a - np.floor(a / b) * b,
    "expm1": lambda z: np.exp(z) - 1 if np.iscomplexobj(z) else np.expm1(z),
    "log1p": lambda z: np.log(1 + z) if np.iscomplexobj(z) else np.log1p(z),
}
METHODS = {
    "all": ("axis",),
    "argmax": ("axis",),
    "conj": (),
    "copy": (),
    "max": ("axis",),
    "min": ("axis",),
    "reshape": (),
    "sum": ("axis",),
    "swapaxes": (),
    "transpose": (),
    "view": (),
}
ATTRIBUTES = ("T", "dtype", "flags", "imag", "ndim", "real", "shape", "size")
OPERATORS = ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or", "lt", "le", "gt", "ge", "eq", "ne")
IN_PLACE = ("iadd", "isub", "imul", "itruediv", "ipow", "iand")
SERVICES = {
    "asarray": (),
    "asnumpy": (),
    "RawModule": ("code", "options", "name_expressions"),
    "get_default_memory_pool": (),
    "get_default_pinned_memory_pool": (),
    "fft.config.get_plan_cache": (),
    "cuda.runtime.getDeviceCount": (),
    "cuda.runtime.getDevice": (),
    "cuda.runtime.setDevice": (),
    "cuda.runtime.getDeviceProperties": (),
    "cuda.runtime.memGetInfo": (),
    "cuda.runtime.driverGetVersion": (),
    "cuda.runtime.runtimeGetVersion": (),
}


def unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was used on the device")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value.held if isinstance(value, DeviceArray) else value


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, device, held):
        self.device, self.held = device, held

    def __array__(self, *_, **__):
        raise TypeError("a device array was used on the host")

    def __bool__(self):
        raise TypeError("a device value was tested on the host, which waits for the device")

    def __len__(self):
        return len(self.held)

    def __getitem__(self, index):
        return self.device.wrap(self.held[self._index(index)])

    def __setitem__(self, index, value):
        if np.iscomplexobj(unwrap(value)) and not np.iscomplexobj(self.held):
            raise TypeError("complex values were stored in a real array")
        self.held[self._index(index)] = unwrap(value)
        self.device.kernels += 1

    def _index(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, list) or getattr(part, "dtype", None) == np.dtype(bool) for part in parts):
            raise TypeError("indexing by a list or a mask hides a transfer")
        return unwrap(index)

    def __getattr__(self, name):
        if name in ATTRIBUTES:
            value = getattr(self.held, name)
            return self.device.wrap(value) if isinstance(value, np.ndarray) else value
        if name == "data":
            return SimpleNamespace(ptr=self.device.address(self.held))
        if name in METHODS:
            return self.device.checked(name, getattr(self.held, name), METHODS[name])
        raise AttributeError(f"the stand-in's arrays have no {name}")


def add_operator(name, reflected):
    def method(self, other):
        operands = (unwrap(other), self.held) if reflected else (self.held, unwrap(other))
        self.device.kernels += name in IN_PLACE
        if name == "matmul":
            self.device.note_product(*operands)
        with np.errstate(all="ignore"):
            return self.device.wrap(getattr(operator, f"__{name}__")(*operands))

    setattr(DeviceArray, f"__{'r' * reflected}{name}__", method)


for name in (*OPERATORS, *IN_PLACE):
    add_operator(name, False)
for name in OPERATORS[:5]:
    add_operator(name, True)


class CudaRuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class Device:
    def __init__(self):
        self.reverse = False
        self.status = None  # of the error that counting devices raises
        self.edit_source = lambda code: code
        self.free, self.capacity, self.used, self.peak = 2**32, np.inf, 0, 0  # reported, and true
        self.launches = self.operations = self.uploads = self.downloads = self.downloaded_bytes = self.shortages = 0
        self.count, self.current, self.architecture, self.runtime = 1, 0, 80, 13000
        self.pooled = self.pinned = self.longest_launch = 0  # bytes that the pools keep; steps
        self.kernels = 0  # every launch, also CuPy's own; `launches` counts the marches
        self.march_threads, self.threads_with_plans = [], set()
        self.hidden_copies = []  # the size of each operand that CuPy would first make contiguous
        self.plans_made = 0
        self._plans = []  # from the least recently used
        self._allocations, self._addressed = set(), {}
        self._addresses = itertools.count(2**40, 16)

        services = {
            "asarray": self._upload,
            "asnumpy": self._download,
            "RawModule": self._raw_module,
            "get_default_memory_pool": lambda: SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=self._release),
            "get_default_pinned_memory_pool": lambda: SimpleNamespace(
                free_all_blocks=lambda: setattr(self, "pinned", 0)
            ),
            "fft.config.get_plan_cache": lambda: SimpleNamespace(
                get_size=lambda: CACHED_PLANS, set_size=self._make_room_for_plans
            ),
            "cuda.runtime.getDeviceCount": self._count,
            "cuda.runtime.getDevice": lambda: self.current,
            "cuda.runtime.setDevice": lambda number: setattr(self, "current", number),
            "cuda.runtime.getDeviceProperties": lambda _: {
                "name": b"emulator",
                "major": self.architecture // 10,
                "minor": self.architecture % 10,
                "totalGlobalMem": 1,
            },
            "cuda.runtime.memGetInfo": lambda: (self.free, self.free),
            "cuda.runtime.driverGetVersion": lambda: 0,
            "cuda.runtime.runtimeGetVersion": lambda: self.runtime,
        }
        assert set(services) == set(SERVICES)
        functions = {
            name: self.checked(name, AS_IN_CUPY.get(name) or operator.attrgetter(name)(np), keywords)
            for name, keywords in FUNCTIONS.items()
        }
        self.module = ModuleType("cupy")
        self.module.__version__ = "14.2.0"
        for name, function in (services | functions).items():
            *parents, own = name.split(".")
            home = self.module
            for parent in parents:
                home = vars(home).setdefault(parent, SimpleNamespace())
            setattr(home, own, function)

    def wrap(self, value, is_computed=True):
        value = owner = np.asarray(value)
        self.operations += 1
        while owner.base is not None:
            owner = owner.base
        if id(owner) not in self._allocations:
            if not value.flags.c_contiguous:  # NumPy's results follow the layout of their operands; CuPy's do not.
                value = owner = value.copy()
            if self.used + owner.nbytes > self.capacity:
                self.shortages += 1
                raise MemoryError("the stand-in device is out of memory")
            self._allocations.add(id(owner))
            self.kernels += is_computed
            self.used += owner.nbytes
            self.peak = max(self.peak, self.used)
            weakref.finalize(owner, self._free, id(owner), owner.nbytes)
        assert value.dtype.char in "?ildD", "only double precision is expected"
        return DeviceArray(self, value)

    def address(self, array):
        """An address that only the next launch can follow."""
        self._addressed[address := next(self._addresses)] = array
        return address

    def _free(self, key, size):
        self._allocations.discard(key)
        self.used -= size
        self.pooled += size

    def checked(self, name, function, keywords):
        def call(*arguments, **options):
            if unknown := set(options) - set(keywords):
                raise TypeError(f"the stand-in's {name} does not take {unknown}")
            with np.errstate(all="ignore"):
                result = function(*unwrap(arguments), **options)
            if name.startswith("fft."):
                self._note_transform(name, arguments[0].held, **options)
            if name == "reshape" and result.size and not np.may_share_memory(result, function.__self__):
                self.hidden_copies.append(result.size)
            if name == "empty" and result.dtype.kind in "fc":
                result.fill(np.nan)
            self.kernels += len(arguments[0]) - 1 if name in ("stack", "concatenate") else 0  # a copy for each
            return self.wrap(result, name not in ("empty", "zeros", "zeros_like"))

        return call

    def note_product(self, *operands):
        """Only a product of two matrices can read an operand that is transposed."""
        is_plain = all(operand.ndim <= 2 for operand in operands)
        for operand in operands:
            if not (operand.flags.c_contiguous or (is_plain and operand.flags.f_contiguous)):
                self.hidden_copies.append(operand.size)

    def _note_transform(self, name, lines, n=None):
        self.threads_with_plans.add(threading.get_ident())
        length = n or lines.shape[-1]
        is_converted = name == "fft.fft" and not np.iscomplexobj(lines)
        if is_converted or length != lines.shape[-1] or not lines.flags.c_contiguous:
            self.hidden_copies.append(lines.size)
        plan = (name, length, lines.size // lines.shape[-1])
        self.plans_made += plan not in self._plans
        self._plans = [*(other for other in self._plans if other != plan), plan][-CACHED_PLANS:]

    def _make_room_for_plans(self, count):
        if count == 0:
            self.threads_with_plans.discard(threading.get_ident())
            self._plans = []

    def _upload(self, array):
        assert isinstance(array, np.ndarray)
        self.uploads += 1
        self.pinned += array.nbytes
        return self.wrap(array.copy(), is_computed=False)

    def _download(self, array):
        self.downloads += 1
        self.downloaded_bytes += array.held.nbytes
        return array.held.copy()

    def _release(self):
        self.pooled = 0

    def _count(self):
        if self.status is not None:
            raise CudaRuntimeError(self.status)
        return self.count

    def _raw_module(self, *, code, options, name_expressions):
        functions = emulator.build(self.edit_source(code), tuple(name_expressions))

        def get_function(name):
            def kernel(grid, block, arguments):
                arguments = unwrap(arguments)
                if not all(
                    isinstance(a, np.generic) or (isinstance(a, np.ndarray) and a.flags.c_contiguous) for a in arguments
                ):
                    raise TypeError("a raw kernel needs NumPy scalars and contiguous device arrays")
                self.kernels += 1
                addressed = {}
                if name == ON_GRID:
                    _, cases, modes, steps = arguments[1].T[:4]
                    self.launches += 1
                    self.longest_launch = max(self.longest_launch, *steps)
                    self.march_threads.append(cases @ modes)
                    wanted = self._addressed.keys() & set(arguments[1].ravel().tolist())
                    addressed = {address: self._addressed.pop(address) for address in wanted}
                emulator.launch(functions[name], *grid, *block, arguments, self.reverse, addressed)

            return kernel

        return SimpleNamespace(get_function=get_function)
