"""Convolve a field in cells with a kernel, by transforms, on any device.

A transform's round-off is the same everywhere: some 1e-16 of the largest value. Ahead of a front
that would seed growth, and setting it to zero would cut off the tail that pulls the front. So a
field is taken apart into layers by magnitude. Each is convolved by itself, and kept only where the
result stands above its own round-off. A direct sum has no such trouble, and takes the layers'
place where it is the cheaper: on a line, for a kernel of some hundred cells. A kernel with a
long, faint tail is taken apart in the same way.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.kernel_weights import FAINT, factors_of, taps_of
from rdsim.model.grid import Grid
from rdsim_kernels.cells import Call, cell, kernel, scalar
from rdsim_kernels.device import Device
from rdsim_kernels.terms import apply

_LAYERS, _LAYER_SPAN = 6, 1e-8  # the last takes all that is left
_TAPS, _PRODUCTS = 400, 3e6  # that cost as much as the layers: for each cell, and for their calls
_ROUND_OFF = 64 * float(np.finfo(float).eps)  # of the largest value

_REST, _LAYER, _RESULT = (cell(name, 0) for name in ("rest", "layer", "result"))
_BOTTOM, _NOISE, _IS_LATER = map(scalar, range(3))
_BELOW = apply("where", apply("lt", apply("abs", _REST), _BOTTOM), _REST, 0)
_LARGEST = kernel([("max", apply("abs", _REST))])
_PEEL = kernel([("max", apply("abs", _BELOW))], layer=[_REST - _BELOW], rest=[_BELOW])
_MULTIPLY = kernel(modes=[cell("modes", 0) * cell("factors", 0)])
_ADD = kernel(
    result=[
        apply("where", _IS_LATER, _RESULT, 0)
        + apply("where", apply("lt", apply("abs", _LAYER), _NOISE), 0, _LAYER)
    ]
)


def keeping_tails(
    device: Device, grid: Grid, weights: NDArray[np.float64], has_long_tail: bool = False
) -> Callable[[Any], Any]:
    """Return a convolution whose least values are right too, and which is zero out of reach."""
    if len(grid.cells) == 1 and device.xp is np:
        taps = taps_of(weights, grid)
        if len(taps) <= _TAPS + _PRODUCTS / grid.count:
            images = "wrap" if grid.periodic[0] else "symmetric"
            cells = np.pad(np.arange(grid.count), len(taps) // 2, images)  # type: ignore[call-overload]
            return lambda values: np.convolve(values[cells], taps, "valid")
    if not has_long_tail:
        return Convolution(device, grid, factors_of(weights, grid), in_layers=True)
    bounds = [FAINT * _LAYER_SPAN**n for n in range(_LAYERS - 1)]
    layers = np.digitize(np.abs(weights), bounds)
    parts = [
        Convolution(device, grid, factors_of(weights * (layers == n), grid), in_layers=True)
        for n in np.unique(layers[weights != 0])
    ]
    return lambda values: sum(part(values) for part in parts)


class Convolution:
    """``factors`` multiply the modes. It works in float64, whatever the precision of the run."""

    def __init__(
        self, device: Device, grid: Grid, factors: NDArray[np.float64], in_layers: bool
    ) -> None:
        self._basis = basis = device.basis(grid.cells, grid.periodic, 1, "float64")
        self._round_off = _ROUND_OFF * float(np.abs(factors).max())
        self._rest = self._result = device.field(basis.space, 1)
        fields = {"modes": basis.carrier, "factors": basis.by_mode(factors[np.newaxis])}
        layer, before, after, self._largest = self._rest, [], [], None
        if in_layers:
            layer, self._result = basis.workspace(), device.field(basis.space, 1)
            fields |= {"rest": self._rest, "layer": layer, "result": self._result}
            before, after = [Call(_PEEL, fields)], [Call(_ADD, fields)]
            self._largest = device.program([[Call(_LARGEST, fields)]], np.zeros(1))
        steps = basis.in_space(before, depart=layer) + basis.in_modes([Call(_MULTIPLY, fields)])
        self._program = device.program(steps + basis.in_space(after, arrive=layer), np.zeros(3))

    def __call__(self, values: Any) -> Any:
        """Arrays on the device, indexed [z, y, x]. The next call may overwrite the result."""
        self._basis.fill(self._rest, values[np.newaxis])
        if self._largest is None:
            self._program.run()
        else:
            self._by_layers(*self._largest.run())
        return self._basis.view(self._result)[0]

    def _by_layers(self, top: float) -> None:
        for layer in range(_LAYERS):
            bottom = top * _LAYER_SPAN * (layer < _LAYERS - 1)
            self._program.scalars[:] = bottom, top * self._round_off, layer
            (top,) = self._program.run()
            if not top > 0:
                break
