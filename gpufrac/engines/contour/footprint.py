"""How much memory and work a batch of the contour takes, and how to cut it into chunks that fit."""

from dataclasses import dataclass

from gpufrac.engines.contour.resolvents import BLOCK_VALUES, BLOCK_VALUES_ON_DEVICE
from gpufrac.engines.interface import Budget, Chunking, Needs
from gpufrac.problem.modal import CACHE_VALUES

_COMPLEX = 16  # bytes
_OUTPUT_BYTES = 64  # of the engine itself, for each case and output
# A chunk should hold so many values, for cases × outputs × modes.
_CHUNK_VALUES = 2**20
_CHUNK_VALUES_ON_DEVICE = 2**25
# Each chunk forms the transform anew, so it should have many outputs.
_MIN_OUTPUTS = 64
_MAX_OUTPUTS = 1024
# In plain mode-steps, for each node of a contour and each mode:
_DIVISION_WORK = 4
_FACTORISATION_WORK = 2000
_OUTPUT_WORK = 1 / 8  # and for each output


@dataclass(frozen=True, kw_only=True)
class Footprint:
    needs: Needs
    outputs: int
    snapshots: int  # those of the outputs that the history keeps
    nodes: int  # of both hyperbolas
    delays: int
    fields: int  # of the transform: the initial data, and one for each piece of the source
    terms: int
    points: int
    modes: int  # that are solved for
    itemsize: int
    data_rows: int  # of the grid's size, where each case has its own data or spectrum
    is_nodal: bool  # Each output needs the grid.
    factor_bytes: int  # of one case on the nodes; 0 in modes

    @property
    def _output_values(self) -> int:
        return self.points if self.is_nodal else self.modes

    def work(self) -> float:
        of_node = _FACTORISATION_WORK if self.factor_bytes else _DIVISION_WORK
        inverting = self.nodes * self.delays * (self.modes + 16) * (of_node + _OUTPUT_WORK * self.outputs)
        return inverting + self.outputs * (self.modes * (1 + self.needs.work) + 2 * self._output_values)

    def batch_size(self, on_device: bool) -> float:
        if self.factor_bytes:
            return 1
        values = min(self.outputs, _MAX_OUTPUTS) * self._output_values + self.nodes * (self.terms + self.fields)
        return max(1, (_CHUNK_VALUES_ON_DEVICE if on_device else _CHUNK_VALUES) / values)

    def _case_bytes(self, outputs: int, on_device: bool) -> int:
        needs = self.needs
        field = self.modes * self.itemsize
        on_grid = self.points * self.itemsize
        poles = self.fields + 2 * self.delays
        total = (6 * self.fields + 5 * poles + 16) * self.modes * _COMPLEX  # the poles, and the rounding
        total += 8 * (self.terms + self.fields) * self.nodes * _COMPLEX  # the symbol and the numerators
        if self.factor_bytes:
            total += self.factor_bytes + (self.nodes * self.delays + 2 * outputs) * self.points * _COMPLEX
        total += needs.case_bytes + needs.state_rows * field + self.data_rows * on_grid
        total += (needs.step_bytes + _OUTPUT_BYTES) * (self.outputs + 1) + needs.snapshot_bytes * self.snapshots

        of_output = 10 * field + 3 * self.modes * _COMPLEX + needs.fields * on_grid + _OUTPUT_BYTES
        if self.is_nodal:
            of_output += (16 if on_device else 6) * on_grid  # the copies of a transform
        return total + outputs * of_output

    def _bytes(self, cases: int, outputs: int, on_device: bool) -> int:
        block = min(cases * self.nodes * self.modes, BLOCK_VALUES_ON_DEVICE if on_device else BLOCK_VALUES)
        of_batch = (4 * block + 4 * outputs * self.nodes) * _COMPLEX + self.needs.batch_bytes
        of_batch += 16 * max(self.points, CACHE_VALUES) * self.itemsize
        return cases * self._case_bytes(outputs, on_device) + of_batch

    def chunking(self, cases: int, budget: Budget) -> Chunking | None:
        """Return the chunking for up to that many cases; None if not even one output of one case fits."""
        values = _CHUNK_VALUES_ON_DEVICE if budget.on_device else _CHUNK_VALUES
        cases = 1 if self.factor_bytes else cases
        outputs = min(max(values // (cases * self._output_values), _MIN_OUTPUTS), _MAX_OUTPUTS, self.outputs)
        while outputs:
            size = self._bytes(cases, outputs, budget.on_device)
            if size <= budget.bytes and self._bytes(cases, outputs, on_device=False) <= (budget.host_bytes or size):
                return Chunking(cases=cases, steps=outputs, rows=outputs, slab=None, bytes=size)
            if cases > 1:
                cases = cases * 3 // 4
            else:
                outputs //= 2
        return None
