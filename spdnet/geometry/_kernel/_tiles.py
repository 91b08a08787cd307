"""Move square tiles between matrices that lie one after another and lanes that run across them."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spdnet.geometry._kernel._lanes import LANE_BYTES

# One row of a tile fills an AVX2 register, within whose two halves shuffles are the cheapest.
_TILE_BYTES = 32
TILES_PER_LANES = LANE_BYTES // _TILE_BYTES


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Interleave within halves until each holds a transposed quarter, then exchange the halves."""
    side, half = len(rows), len(rows) // 2

    def shuffle(a: Any, b: Any, order: list[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), side)(order))

    def interleaved(group: list[Any]) -> list[Any]:
        span = half // 2
        orders = [
            [base + start + k + source for base in (0, half) for k in range(span) for source in (0, side)]
            for start in (0, span)
        ]
        for _ in range(span.bit_length()):
            group = [shuffle(group[i], group[i + span], order) for i in range(span) for order in orders]
        return group

    pairs = list(zip(interleaved(rows[:half]), interleaved(rows[half:]), strict=True))
    orders = [[base + k + source for source in (0, side) for k in range(half)] for base in (0, half)]
    return [shuffle(upper, lower, order) for order in orders for upper, lower in pairs]


@intrinsic
def transpose_tile(_: Any, target: Any, target_stride: Any, source: Any, source_stride: Any) -> Any:
    """Write a tile of floats transposed. Strides count floats from one row to the next."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        size = source.dtype.bitwidth // 8
        row = ir.VectorType(context.get_value_type(source.dtype), _TILE_BYTES // size)

        def addresses(pointer: Any, stride: Any) -> list[Any]:
            offsets = [builder.mul(stride, stride.type(i)) for i in range(row.count)]
            return [builder.bitcast(builder.gep(pointer, [offset]), row.as_pointer()) for offset in offsets]

        rows = [builder.load(address, align=size) for address in addresses(*values[2:])]
        for column, address in zip(_transposed(builder, rows), addresses(*values[:2]), strict=True):
            builder.store(column, address, align=size)
        return context.get_dummy_value()

    return types.none(target, types.intp, source, types.intp), lower


@intrinsic
def first_float(_: Any, array: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), lower
