"""The rule of L2 on a half-line or the whole line, with the measure ``dx``.

A change of variable ``x = m(z)`` turns the interval into a bounded one, and::

    u(x) = p(z) / sqrt(m'(z))

is an isometry from the functions ``p`` of ``z`` to the functions ``u`` of ``x``. The rule takes
``p`` to be a piecewise polynomial, given by a composite Gauss rule in ``z``. So its inner product
is exactly ``sum(weights * u * v)``, and it is refined as that rule is. The factor
``1 / sqrt(m')`` is the *envelope*, and ``_tangent_map`` has the map.

Integrals across the diagonal of a kernel are not taken in ``z``, where ``y - x`` would lose its
digits. They are taken in ``x``, over cells that grow geometrically along each tail.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import final

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, frozen
from hsops.spaces._gauss_rules import Piecewise, format_breaks
from hsops.spaces._interval_rule import IntervalRule
from hsops.spaces._quadrature import CELL_ORDER, format_point
from hsops.spaces._sampling import Points
from hsops.spaces._tangent_map import TangentMap

# The length of the map over the user's scale. With it, 64 nodes resolve exp(-x), exp(-x^2) and
# 1 / (1 + x^2) on a half-line to 1e-12. Two tails that share a piece get half of it each.
_LENGTH_PER_SCALE = 4
# The cells end at this depth in a tail. What lies beyond is about its reciprocal, relative to the
# integral of the product of two functions that decay like 1 / x.
_CELL_DEPTH = 2.0**40
# The ends of a cell differ in depth by at most this factor. Below 2, a cell is far from all but its
# neighbours, in the sense of the Galerkin quadrature.
_CELL_RATIO = 1.98


@final
class Mapped(IntervalRule):
    """The image under ``map`` of the Gauss rule ``reference``, with ``n`` nodes on each piece."""

    pointwise = False

    def __init__(self, edges: Array, n: int, map: TangentMap, scale: float) -> None:
        self.edges, self.map, self._scale = edges, map, scale
        self.reference = Piecewise(map.inverse(edges), n)
        self.n = self.reference.n
        self.nodes = frozen(map(self.reference.nodes))
        self.weights = frozen(self.reference.weights * map.derivative(self.nodes))

    @classmethod
    def with_scale(cls, edges: Array, n: int, scale: float) -> Mapped:
        """Return the rule for a user's edges, and functions that vary over the length ``scale``."""
        finite_edges = edges[np.isfinite(edges)].tolist()
        if finite_edges:
            core, length = (finite_edges[0], finite_edges[-1]), _LENGTH_PER_SCALE * scale
        else:
            core, length = (0.0, 0.0), _LENGTH_PER_SCALE * scale / 2
        directions = tuple(int(np.sign(end)) for end in edges[[0, -1]] if np.isinf(end))
        _require_enough_floats([core[direction > 0] for direction in directions], scale)
        return cls(edges, n, TangentMap(core, length, directions), scale)

    def bounding_box(self) -> tuple[Array, Array]:
        lower, upper = self.map.at_depth(np.array([-1, 1])).clip(*self.edges[[0, -1]])
        return lower, upper

    def unbounded_axes(self) -> dict[int, TangentMap]:
        return {0: self.map}

    # Interpolation.

    def basis_on_piece(self, piece: Array | int, t: Array) -> Array:
        return self.reference.basis_on_piece(piece, t)  # The fractions are those of z.

    def local_basis(self, points: Array) -> tuple[Array, Array]:
        # Find the piece from x, since rounding could take z to the other side of a jump.
        piece, z_edges = self._piece_of(points), self.reference.edges
        t = (self.map.inverse(points) - z_edges[piece]) / np.diff(z_edges)[piece]
        indices = self._node_indices(piece)
        envelopes = self.map.envelope(points)[:, None] / self.map.envelope(self.nodes)[indices]
        return indices, self.basis_on_piece(piece, t) * envelopes

    def warn_if_far_out(self, points: Points) -> None:
        """Do nothing: the errors of interpolation fall with the envelope."""

    # Error estimation and refinement.

    def highest_modes(self) -> Array:
        return self.reference.highest_modes()  # The isometry preserves coordinates.

    def probe(self) -> Array:
        return 1 / self.map.derivative(self.nodes)  # The constant 1 is not in the space.

    def finer(self) -> Mapped:
        return self._finer

    @cached_property
    def _finer(self) -> Mapped:
        return self._image_of(self.reference.finer())

    def with_order(self, n: int) -> Mapped:
        return Mapped(self.edges, n, self.map, self._scale)

    def refined(self, errors: Array, tol: float) -> Mapped:
        return self._image_of(self.reference.refined(errors, tol))

    def subdivided(self, pieces: Array) -> Mapped:
        return self._image_of(self.reference.subdivided(pieces))

    def cut_at(self, points: ArrayLike) -> Mapped:
        points = np.ravel(points)
        z = self.map.inverse(points)
        is_cut = np.isin(z, np.setdiff1d(self.reference.cut_at(z).edges, self.reference.edges))
        _, distinct = np.unique(z[is_cut], return_index=True)
        return self._with_breaks(points[is_cut][distinct], self.n)

    def cut_at_hidden_features(self, values_at: Callable[[Array], Array]) -> Mapped:
        def reference_values_at(z: Array) -> Array:
            x = self.map(z)
            return np.asarray(values_at(x) / self.map.envelope(x)[:, None])

        return self._image_of(self.reference.cut_at_hidden_features(reference_values_at))

    def _image_of(self, reference: Piecewise) -> Mapped:
        """Return the image of a refinement of the reference rule. The old edges stay exact."""
        if reference is self.reference:
            return self
        new_edges = np.setdiff1d(reference.edges, self.reference.edges)
        return self._with_breaks(self.map(new_edges), reference.n)

    def _with_breaks(self, breaks: Array, n: int) -> Mapped:
        return Mapped(np.union1d(self.edges, breaks), n, self.map, self._scale)

    # Cells.

    @property
    def order_on_cells(self) -> int:
        return CELL_ORDER

    def mesh(self) -> Array:
        # Start from cells on which the polynomials in z have a moderate degree. They need some to
        # spare, since they are not polynomials in x.
        z_edges = self.reference.mesh() if self.n > CELL_ORDER else self.reference.finer().edges
        inner_edges = self.map(np.setdiff1d(z_edges, self.reference.edges))
        # Refinement may have put nodes beyond the usual depth.
        depth = max(_CELL_DEPTH, 4 * np.abs(self.map.depth(self.nodes)).max())
        ends = self.map.at_depth(np.array([-depth, depth]))
        edges = np.union1d(inner_edges, self.edges.clip(*ends))
        return np.union1d(edges, np.concatenate([self._cuts(a, b) for a, b in pairwise(edges)]))

    def _cuts(self, a: float, b: float) -> Array:
        """Return points that cut [a, b] into cells no longer than their distance from the core."""
        start, stop = np.arcsinh(self.map.depth(np.array([a, b])))
        count = math.ceil((stop - start) / math.log(_CELL_RATIO))
        return self.map.at_depth(np.sinh(np.linspace(start, stop, count + 1)[1:-1]))

    def in_cells(self) -> Piecewise:
        return Piecewise(self.mesh(), CELL_ORDER)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_finer"}

    def __repr__(self) -> str:
        a, *breaks, b = (
            format_point(edge, self._scale) if np.isfinite(edge) else str(edge)
            for edge in self.edges
        )
        arguments = [a, b, f"n={self.n}", *format_breaks(breaks)]
        if self._scale != 1:
            arguments.append(f"scale={self._scale:g}")
        return f"L2({', '.join(arguments)})"


def _require_enough_floats(starts: list[float], scale: float) -> None:
    """Check that floats resolve the length ``scale`` at the points where the tails start."""
    start = max(starts, key=abs)
    relative_spacing = np.spacing(abs(start)) / scale
    if relative_spacing > 1e-9:
        raise ValueError(
            f"Floats near {start:g} lie {relative_spacing:.0e} of scale apart, which is too far to "
            "place the nodes of a tail. Shift the variable, so that the tail starts near 0, or "
            "raise scale."
        )
