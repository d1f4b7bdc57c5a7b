"""The argument record of a kernel call: 64-bit words, written by Python and read by the kernel.

A record is a header followed by an operand for each array. All distances are in bytes.
"""

from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from rdsim_kernels.fields import Field

if TYPE_CHECKING:
    from rdsim_kernels.cpu.simd import Code, Integer

Word = TypeVar("Word")


class CellRecord(NamedTuple, Generic[Word]):
    function: Word
    first_column: Word  # these eight are a ``tiling.Span``
    end_column: Word
    first_row: Word
    end_row: Word
    lead: Word
    first_fetched: Word
    end_fetched: Word
    continues: Word
    lines: Word  # those of a ``Region``, if the call has one
    scalars: Word
    partials: Word
    partials_step: Word  # from one slab's to the next
    carried: Word  # room for each thread: a pitch for each of the kernel's ``carries``
    columns: Word
    rows: Word
    slabs: Word
    wraps_columns: Word
    wraps_rows: Word
    wraps_slabs: Word
    pitch: Word
    margin: Word


class TransformRecord(NamedTuple, Generic[Word]):
    function: Word
    components: Word
    points_pitch: Word
    modes_pitch: Word
    group: Word  # these four are a ``panels.Route``
    outer_step: Word
    inner_step: Word
    stride: Word


class Operand(NamedTuple, Generic[Word]):
    start: Word
    row_step: Word
    slab_step: Word
    thread_step: Word


def operand(field: Field) -> tuple[int, int, int, int]:
    """Return the words of an ``Operand``."""
    slab_step, row_step = field.array.strides[:2]
    if field.private:
        return field.address, row_step, 0, slab_step
    return field.address, row_step, slab_step, 0


def read_record(code: "Code", address: "Integer", kind: Any) -> Any:
    return kind(*(code.word(address, i) for i in range(len(kind._fields))))


def read_operand(
    code: "Code",
    record: "Integer",
    header: Any,
    index: int,
    slab: "Integer | int",
    thread: "Integer",
) -> "Operand[Integer]":
    """Return an operand whose ``start`` is that of this thread's view of this slab."""
    words = len(header._fields) + index * len(Operand._fields)
    array = read_record(code, record + 8 * words, Operand)
    return array._replace(start=array.start + array.slab_step * slab + array.thread_step * thread)
