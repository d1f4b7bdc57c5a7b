"""The code that keeps a field's ghost cells up to date, as a kernel writes the real ones."""

from collections.abc import Iterator

from rdsim_kernels.cpu.records import CellRecord, Operand
from rdsim_kernels.cpu.simd import Code, Integer
from rdsim_kernels.fields import Triple


def fill_column_ghosts(
    code: Code, record: "CellRecord[Integer]", start: Integer, components: int, ghosts: int
) -> None:
    """Fill the ghost cells at both ends of a finished row, if this call has computed them."""
    if not ghosts:
        return
    narrow, size = Code(code.builder, code.dtype, ghosts), ghosts * code.itemsize
    lines = [start + record.pitch * component for component in range(components)]
    length = record.columns * code.itemsize
    wraps, below = record.wraps_columns.compare("!=", 0), code.integer(-size)
    # The end comes first, since its last vector may have spilt into the ghosts beyond it.
    for at_edge, source, mirrored, wrapped in (
        (record.end_column.compare("==", record.columns), length - size, length, below),
        (record.first_column.compare("==", 0), code.integer(0), below, length),
    ):
        with code.builder.if_then(at_edge):
            for line in lines:
                cells = narrow.load(line + source)
                image = narrow.shuffle(cells, cells, range(ghosts)[::-1])
                target = code.choose(wraps, wrapped, mirrored)
                narrow.store(line + target, narrow.where(wraps, cells, image))


def copy_to_ghosts(
    code: Code,
    record: "CellRecord[Integer]",
    array: "Operand[Integer]",
    ghosts: Triple,
    first_slab: Integer,
    end_slab: Integer,
) -> None:
    """Copy the rows and slabs just finished to the ghosts that are their images."""
    start, (_, ghost_rows, ghost_slabs) = array.start - record.margin, ghosts
    low, high = record.first_row, record.end_row
    if ghost_rows:
        with code.loop(end_slab, first_slab) as slab:
            rows = start + array.slab_step * slab
            for row, image in _images(code, low, high, record.rows, record.wraps_rows, ghost_rows):
                code.copy(
                    rows + array.row_step * image, rows + array.row_step * row, array.row_step
                )
        # The slabs' images take those ghost rows along.
        margin, wraps = code.integer(ghost_rows), record.wraps_rows.compare("!=", 0)
        at_low, at_high = low.compare("<", margin), high.compare(">", record.rows - margin)
        both = code.builder.and_(wraps, code.builder.or_(at_low, at_high))
        low = code.choose(code.builder.or_(at_low, both), margin * -1, low)
        high = code.choose(code.builder.or_(at_high, both), record.rows + margin, high)
    if ghost_slabs:
        start, size = start + array.row_step * low, array.row_step * (high - low)
        for slab, image in _images(
            code, first_slab, end_slab, record.slabs, record.wraps_slabs, ghost_slabs
        ):
            code.copy(start + array.slab_step * image, start + array.slab_step * slab, size)


def _images(
    code: Code, first: Integer, end: Integer, count: Integer, wraps: Integer, ghosts: int
) -> Iterator[tuple[Integer, Integer]]:
    """Yield the bodies of a loop at each edge, over the indices in this range that have
    an image.
    """
    is_wrapped, near, far = wraps.compare("!=", 0), code.integer(ghosts), count - ghosts
    with code.loop(code.choose(end.compare("<", near), end, near), first) as index:
        yield index, code.choose(is_wrapped, index + count, index * -1 - 1)
    with code.loop(end, code.choose(first.compare(">", far), first, far)) as index:
        yield index, code.choose(is_wrapped, index - count, count * 2 - 1 - index)
