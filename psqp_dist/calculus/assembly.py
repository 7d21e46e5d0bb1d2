"""Writes a pass as instructions for the CPU kernel, which native/csrc/machine.h reads."""

import struct
from collections import defaultdict
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from psqp_dist.calculus.formulas import ColumnMove, Matrix, MatrixProduct, OuterSum, Polynomial
from psqp_dist.calculus.passes import Pass

_END, _LOAD, _STORE, _TERM, _PRODUCT, _MOVE, _OUTER = range(7)  # as in native/csrc/machine.h


class MachineCode(NamedTuple):
    """A pass for the kernel. Its tensors are the matrices, the sums, what is fed, and the rest."""

    words: bytes
    kept_rows: int  # numbers that are kept for each point
    largest: int  # entries of the largest matrix
    sums: dict[int, Matrix]  # the results that are an `OuterSum`, by position
    widths: dict[int, int]  # those of the other results, by position


def packed(words: list[int]) -> bytes:
    """Integers as the kernel reads them."""
    return struct.pack(f"{len(words)}q", *words)


@lru_cache(maxsize=256)
def assemble(job: Pass, restores: bool) -> MachineCode:
    """The code of a pass. If it `restores`, it reads the kept values, and else it writes them."""
    formulas = job.formulas
    sums: dict[int, Matrix] = {}
    widths: dict[int, int] = {}
    for position, group in enumerate(job.results):
        first = formulas[group[0]]
        if isinstance(first, OuterSum):
            sums[position] = first.matrix
        else:
            widths[position] = sum(formulas[number].width for number in group)
    operands = [*job.matrices, *(job.results[position][0] for position in sums), *job.fed]
    tensors = {operand: tensor for tensor, operand in enumerate(operands)}
    stores = defaultdict(list)  # for each formula, the tensors and columns that it goes to
    for tensor, position in enumerate(widths, len(operands)):
        column = 0
        for number in job.results[position]:
            stores[number].append((tensor, column))
            column += formulas[number].width

    handed = {*job.fed, *job.kept} if restores else set(job.fed)
    reads = {step: () if step in handed else formulas[step].args for step in job.steps}
    last_use = {arg: step for step in job.steps for arg in (step, *reads[step])}
    uniform = job.uniform()
    memory = _Memory(job)
    once: list[int] = []  # for the values that are alike at all points
    each: list[int] = []  # for each tile
    for step in job.steps:
        words = once if step in uniform else each
        out = memory.allocate(step, may_reuse=step not in uniform), formulas[step].width
        if step in job.fed:
            words += _LOAD, *out, tensors[step]
        elif step not in handed:
            words += _instructions(job, step, memory.places, tensors)
        for store in stores[step]:
            each += _STORE, *out, *store
        for number in dict.fromkeys((*reads[step], step)):
            if last_use[number] == step and number not in uniform:
                memory.release(number)

    header = [memory.rows, memory.kept_rows, len(job.matrices), len(sums)]
    largest = max((m.rows * m.columns for m in (*job.matrices, *sums.values())), default=1)
    words = [*header, *once, _END, *each, _END]
    return MachineCode(packed(words), memory.kept_rows, largest, sums, widths)


class _Memory:
    """Gives each value its rows of a tile. A negative place is in the memory that is kept."""

    def __init__(self, job: Pass) -> None:
        self._formulas = job.formulas
        self._free: dict[int, list[int]] = defaultdict(list)  # places, by width
        self.places: dict[int, int] = {}
        self.rows = 0
        self.kept_rows = 0
        for number in job.kept:
            self.places[number] = ~self.kept_rows
            self.kept_rows += job.formulas[number].width

    def allocate(self, number: int, may_reuse: bool) -> int:
        """The place of a formula's value."""
        width = self._formulas[number].width
        if number not in self.places:
            if may_reuse and self._free[width]:
                self.places[number] = self._free[width].pop()
            else:
                self.places[number] = self.rows
                self.rows += width
        return self.places[number]

    def release(self, number: int) -> None:
        """Let later values have this one's place, unless it is kept."""
        if self.places[number] >= 0:
            self._free[self._formulas[number].width].append(self.places[number])


def _instructions(
    job: Pass, step: int, places: dict[int, int], tensors: dict[object, int]
) -> list[int]:
    """Those that compute one step. `tensors` has the kernel's number for each matrix and sum."""
    formula = job.formulas[step]
    out = places[step], formula.width
    words: list[int] = []
    if isinstance(formula, Polynomial):
        for position, (scale, factors) in enumerate(formula.monomials or [(0.0, ())]):
            (bits,) = struct.unpack("q", struct.pack("d", scale))
            adds = 1 if position > 0 else 0
            words += _TERM, *out, bits, adds, len(factors)
            for factor in factors:
                stride = 1 if job.formulas[factor].width > 1 else 0
                words += places[factor], stride
    elif isinstance(formula, MatrixProduct):
        words += _PRODUCT, *out, places[formula.args[0]], tensors[formula.matrix]
    elif isinstance(formula, ColumnMove):
        words += _TERM, *out, 0, 0, 0  # sets it to 0
        for arg, pairs in zip(formula.args, formula.pairs, strict=True):
            words += _MOVE, *out, places[arg], len(pairs), *chain.from_iterable(pairs)
    else:
        assert isinstance(formula, OuterSum)
        for left, right in zip(formula.args[::2], formula.args[1::2], strict=True):
            words += _OUTER, places[right], job.formulas[right].width, places[left], tensors[step]
    return words
