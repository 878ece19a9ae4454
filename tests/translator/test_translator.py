"""Translated functions against the same functions run by Python, in vector code and in emulated CUDA."""

import importlib.util
import math
import sys
from dataclasses import dataclass

import numpy as np
import pytest

from gpufrac.backend.installation import working_cupy
from gpufrac.translator import cache, native, team
from gpufrac.translator.runner import CpuRunner, CudaRunner
from gpufrac.translator.signature import CaseArray, Count, Flag, Kernel, Real, SharedArray, Subroutine, loop, widest

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, np.nan, np.inf, -np.inf, 1e-310, 1e308, -1e308]


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("GPUFRAC_CACHE_DIR", str(tmp_path / "cache"))
    native._loaded.cache_clear()


@pytest.fixture(params=[1, 4, 8, "emulated", pytest.param("cuda", marks=pytest.mark.gpu)])
def make_runner(request):
    if isinstance(request.param, int):
        return lambda cases, **options: CpuRunner(cases, request.param, **options)
    if request.param == "emulated":
        request.getfixturevalue("device")
    else:
        pytest.importorskip("cupy")
    return lambda cases, **options: CudaRunner(working_cupy(), cases, **options)


def translated(make_runner, function, inputs, outputs, key=None):
    runner = make_runner(len(inputs))
    kernel = Kernel(key or function.__name__, function, (CaseArray(inputs.shape[1:]), CaseArray((outputs,))), False)
    out = runner.zeros(outputs)
    runner.launch(kernel, (runner.pack(inputs), out))
    return runner.download(out)


def interpreted(function, inputs, outputs):
    out = np.zeros((len(inputs), outputs))
    with np.errstate(all="ignore"):
        for row, result in zip(inputs.copy(), out, strict=True):
            function(row, result)
    return out


def samples(seed, cases, width):
    random = np.random.default_rng(seed)
    usual = random.normal(size=(cases, width)) * 10 ** random.uniform(-2, 2, (cases, width))
    return np.where(random.random(usual.shape) < 0.2, random.choice(SPECIAL, usual.shape), usual)


class RandomProgram:
    """Nested branches and loops over operations that are exact, so that any difference is a fault."""

    NAMES = ("a", "b", "c")

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.counters = 0

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def number(self, depth=2):
        if depth == 0:
            return self.pick(*self.NAMES, f"x[{self.random.integers(4)}]", f"kept[{self.random.integers(3)}]")
        left, right = self.number(depth - 1), self.pick(self.number(depth - 1), "0.0", "1.0", "2.5", "0", "1")
        return self.pick(
            f"({left} {self.pick('+', '-', '*', '/')} {right})",
            f"({right} {self.pick('+', '-', '*', '/')} {left})",
            f"np.{self.pick('abs', 'sqrt', 'floor', 'ceil')}({left})",
            f"np.abs(np.{self.pick('minimum', 'maximum', 'fmax')}({left}, {right}))",
            f"({left} if {self.test(depth - 1)} else -{left})",
            f"kept[{self.test(depth - 1)} * 2]",
            f"TABLE[{self.test(depth - 1)} + 1]",
        )

    def test(self, depth=1):
        plain = f"({self.number(depth)} {self.pick('<', '<=', '>', '>=', '==', '!=')} {self.number(0)})"
        other = f"np.{self.pick('isnan', 'isfinite')}({self.number(0)})"
        return self.pick(plain, plain, f"({plain} {self.pick('&', '|', 'and', 'or')} {other})", f"(~{plain})")

    def block(self, depth):
        return [f"    {line}" for _ in range(self.random.integers(1, 4)) for line in self.statement(depth)]

    def statement(self, depth):
        kind = self.pick("assign", "store", *(("if", "else", "for", "while") if depth else ()))
        self.counters += 1
        counter = f"n{self.counters}"
        if kind == "assign":
            return [f"{self.pick(*self.NAMES)} {self.pick('=', '+=', '*=')} {self.number()}"]
        if kind == "store":
            return [f"kept[{self.pick('0', '1', '-1', f'{self.test()} * 1')}] = {self.number()}"]
        if kind == "for":
            ends = self.pick("range(2)", "loop(3)", "loop(4, 1, -2)", f"range(1 + {self.test()})")
            return [f"for {counter} in {ends}:", f"    a += {counter} // 2 + {counter} % 2", *self.block(depth - 1)]
        if kind == "while":
            head = [f"{counter} = 0", f"while {self.test()} & ({counter} < 3):", f"    {counter} += 1"]
            return [*head, *self.block(depth - 1)]
        lines = [f"if {self.test()}:", *self.block(depth - 1)]
        return lines if kind == "if" else [*lines, "else:", *self.block(depth - 1)]

    def text(self, name):
        start = ["    a = x[0]", "    b = x[1]", "    c = x[2]", "    kept = np.zeros(3)"]
        end = ["    out[:3] = kept", "    out[3:] = np.array([a, b, c])"]
        return [f"def {name}(x, out):", *start, *self.block(3), *self.block(2), *end]


def random_module(seed, programs, folder):
    lines = [
        "import numpy as np",
        "from gpufrac.translator.signature import loop",
        "TABLE = np.array([3.0, -0.5, 7.0])",
    ]
    for number in range(programs):
        lines += RandomProgram([seed, number]).text(f"program{number}")
    lines += ["def every(x, out):", *(f"    program{n}(x, out[{6 * n} : {6 * n + 6}])" for n in range(programs))]
    path = folder / f"programs{seed}.py"
    path.write_text("\n".join(lines) + "\n")
    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_random_programs_agree_with_python(make_runner, seed, tmp_path):
    programs = 8
    every = random_module(seed, programs, tmp_path).every
    inputs = samples(seed, 203, 4)
    expected = interpreted(every, inputs, 6 * programs)
    assert np.isnan(expected).any() and np.isinf(expected).any() and np.isfinite(expected).mean() > 0.4
    np.testing.assert_array_equal(translated(make_runner, every, inputs, 6 * programs, f"programs {seed}"), expected)


OF_ONE = (
    "sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"
)
OF_ONE = [getattr(np, name) for name in OF_ONE.split()]
OF_TWO = [np.arctan2, np.hypot, np.fmod, np.copysign, np.power]


def each_function(x, out):
    for place, function in enumerate(OF_ONE):
        out[place] = function(x[0])
    for place, function in enumerate(OF_TWO):
        out[len(OF_ONE) + place] = function(x[0], x[1])


@pytest.mark.slow
def test_the_functions_agree_with_numpy(make_runner):
    inputs = np.vstack(
        [samples(1, 500, 2), np.linspace([-750, 1], [715, 1], 999), np.geomspace([1e-320, 1], 1e308, 999)]
    )
    count = len(OF_ONE) + len(OF_TWO)
    found = translated(make_runner, each_function, inputs, count)
    np.testing.assert_allclose(found, interpreted(each_function, inputs, count), rtol=7e-16, atol=1e-323)


MATRIX = np.array([[1.0, 0.0, 2.0], [0.5, -1.0, 3.0]])


def vectors_and_complex_numbers(x, out):
    z = complex(x[0], x[1])
    w = z
    for _ in loop(2):
        w = (w * z + 1j) / (2 - z) - np.conj(w) * 0.5
    large = np.zeros((40, 2), complex)
    large[(x[0] > 0) * 39, 1] = w
    out[0] = large[39, 1].real
    out[1] = abs(large[0, -1]) + np.logaddexp(x[0], x[1])
    out[2:4] = MATRIX @ (x[1:] ** 2 + 1)
    out[4] = np.max(np.abs(x[..., 1:] - x[0]), axis=-1) + np.sum(np.clip(x, -1, 1)) + math.erf(x[3])
    out[2:4] += x[:2]


@pytest.mark.slow
def test_vectors_and_complex_numbers(make_runner):
    inputs = np.random.default_rng(0).normal(size=(37, 4))
    found = translated(make_runner, vectors_and_complex_numbers, inputs, 5)
    np.testing.assert_allclose(found, interpreted(vectors_and_complex_numbers, inputs, 5), rtol=1e-13, atol=1e-15)


def lengths_that_differ(x, out):
    count = int(x[0])
    if np.any(x[1:] > 1):
        for k in loop(widest(count)):
            out[0] += np.where(k < count, x[1 + k], 0.0)
        out[1 + count] = x[count]
    for k in loop(2):
        out[k] += 1


@pytest.mark.slow
def test_counts_and_places_may_differ_between_lanes(make_runner):
    """A case that skips the branch has a count far outside its arrays."""
    inputs = np.random.default_rng(3).normal(size=(50, 5))
    inputs[:, 0] = np.where(np.any(inputs[:, 1:] > 1, axis=1), np.arange(50) % 5, 1e9)
    assert 10 < np.sum(inputs[:, 0] == 1e9) < 40
    found = translated(make_runner, lengths_that_differ, inputs, 6)
    np.testing.assert_array_equal(found, interpreted(lengths_that_differ, inputs, 6))


@dataclass
class Walker:
    position: Real
    steps: Count
    has_arrived: Flag

    @property
    def is_far(self):
        return self.position > 10


def walk(walkers, strides, factor, stretch):
    scratch = np.empty(1)
    for k in loop(len(walkers)):
        walker = walkers[k]
        while ~walker.is_far:
            scratch[0] = strides[walker.steps % len(strides)]
            stretch(scratch, 2)
            walker.position += factor * scratch[0]
            walker.steps += 1
        walker.has_arrived = True


def doubled(values, times):
    for _ in range(times):
        values[0] *= 2


@pytest.mark.slow
def test_records_shared_arrays_and_subroutines(make_runner):
    subroutine = Subroutine((CaseArray((1,)), int))
    kernel = Kernel("walk", walk, (CaseArray((None,), Walker), SharedArray(), float, subroutine))
    runner = make_runner(11)
    starts = np.arange(22.0).reshape(11, 2)
    walkers = runner.pack_records(Walker(starts, 0, False), 2)
    stretch = Kernel("doubled", doubled, subroutine.arguments)
    runner.launch(kernel, (walkers, runner.upload(np.array([1.0, 0.0])), 0.25, stretch))
    found = runner.download_records(walkers, Walker)
    np.testing.assert_array_equal(found.position, np.maximum(starts, 11))
    np.testing.assert_array_equal(found.steps, np.maximum(2 * (11 - starts) - 1, 0))
    assert found.has_arrived.all()


def returns_early(x, out):
    if x[0] > 0:
        return


def breaks(x, out):
    while x[0] > 0:
        break


def changes_kind(x, out):
    count = 0
    if x[0] > 0:
        count = 0.5
    out[0] = count


def rebinds_an_array(x, out):
    chosen = x
    if x[0] > 0:
        chosen = out
    out[0] = chosen[0]


def appends(x, out):
    items = [x[0]]
    if x[0] > 0:
        items.append(1.0)
    out[0] = items[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (returns_early, "returns from inside"),
        (breaks, "break"),
        (changes_kind, "count holds"),
        (rebinds_an_array, "chosen has no sure value"),
        (appends, "items changes inside"),
    ],
)
def test_what_is_outside_the_subset_is_refused(function, message):
    with pytest.raises((SyntaxError, TypeError), match=message):
        translated(CpuRunner, function, np.ones((1, 1)), 1)


def squares(x, out):
    out[0] = x[0] ** 2


@pytest.mark.slow
def test_machine_code_is_cached_and_a_damaged_file_is_compiled_again(monkeypatch):
    compile_once = native._compiled
    calls = []
    monkeypatch.setattr(native, "_compiled", lambda *arguments: calls.append(1) or compile_once(*arguments))

    def as_in_a_new_process():
        native._loaded.cache_clear()
        assert translated(CpuRunner, squares, np.array([[3.0]]), 1) == 9
        return len(calls)

    assert [as_in_a_new_process(), as_in_a_new_process()] == [1, 1]
    (file,) = cache.cache_folder().iterdir()
    file.write_bytes(file.read_bytes()[:-20] + bytes(20) + b"!")
    assert [as_in_a_new_process(), as_in_a_new_process()] == [2, 2]
    if sys.platform != "win32":
        assert cache.cache_folder().stat().st_mode & 0o077 == 0
    monkeypatch.setenv("GPUFRAC_CACHE_DIR", str(file / "no folder"))
    assert [as_in_a_new_process(), as_in_a_new_process()] == [3, 4]


def test_the_cache_keeps_the_latest_files(monkeypatch):
    monkeypatch.setattr(cache, "MAX_FILES", 6)
    for number in range(20):
        cache.write(str(number), b"code")
    assert 3 <= len(list(cache.cache_folder().iterdir())) <= 6


def halve_until_small(field, next_sums, halvings):
    """Halve a field until its sum is below 1, and then give each lane the sum of the next lane's part."""
    kept = np.zeros((len(field), 2))
    total = np.inf
    while total >= 1:
        for i in loop(len(field)):
            field[i] /= 2
            kept[i, 1] = field[i]
        part = 0.0
        for i in loop(len(kept)):
            part += kept[i, 1] + kept[i, 0]
        total = team.team_sum(part)
        next_sums[0] = team.from_lane(complex(0.0, part), 1).imag
        next_sums[1] = team.team_max(part)
        halvings[0] += 1


@pytest.mark.slow
@pytest.mark.parametrize("in_teams", [False, True])
def test_a_team_shares_a_field_of_any_length(make_runner, in_teams):
    runner = make_runner(5, in_teams=in_teams)
    runner.longest = 96 // runner.team_size
    fields = np.random.default_rng(0).integers(1, 9, (5, 96)) * 3.0 ** np.arange(5)[:, None]
    arguments = (CaseArray((None,), is_spread=True), CaseArray((2,), is_spread=True), CaseArray((1,)))
    parts = fields.reshape(5, runner.team_size, -1)
    packed = (runner.spread(parts), runner.zeros(2, is_spread=True), runner.zeros(1))
    runner.launch(Kernel("halving", halve_until_small, arguments, in_teams=in_teams), packed)

    halvings = np.floor(np.log2(fields.sum(axis=1, keepdims=True))) + 1
    sums = parts.sum(axis=2) / 2**halvings
    found = runner._download(runner.gather(packed[1]))
    assert np.array_equal(runner.download(packed[2]), halvings)
    assert np.array_equal(found[..., 0], np.roll(sums, -1, axis=1))
    assert np.array_equal(found[..., 1], np.broadcast_to(sums.max(axis=1, keepdims=True), sums.shape))
