"""The sets that the splitting methods work on: `Box`, and any other object with a ``project``.

The projection onto a box clips each entry to its bounds. That is the nearest point only if the
inner product is diagonal, so other spaces are refused.

The methods iterate on bare arrays where they can. `Geometry` finds the inner product in which those
arrays are measured, and `array_projection` turns a set into a function on them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeGuard, TypeVar, overload

import numpy as np

from hsops._arrays import Array, DType, norms, working_dtype
from hsops._bounds import Bounds, read_bounds, require_clippable
from hsops._checks import require_finite
from hsops._solution import NumPyInput, TableT
from hsops.algebra._entries import kernel_at_nodes
from hsops.algebra._form import CannotRemake
from hsops.algebra._stored import Dense
from hsops.containers._adapters._array import ArrayTable
from hsops.containers._adapters._operator import OperatorTable
from hsops.containers._align import align
from hsops.containers._array_libraries import snapshots
from hsops.containers._layout import Layout
from hsops.containers._open import open_table
from hsops.containers._table import Table
from hsops.containers._targets._implied import (
    broadcast_axes,
    layout_of_argument,
    mix_labels_and_positions,
)
from hsops.margins._affine import AffineSet
from hsops.margins._set import MarginSet
from hsops.operators._hs_space import HSSpace
from hsops.operators._operator import HSOperator, form_of, with_recipe, wrap_hs
from hsops.spaces._space import HilbertSpace, is_plain
from hsops.spaces._vector import Vector
from hsops.splitting._methods import Projection


class Box:
    """The set of arrays or operators whose entries lie between bounds.

    Use it as one of the two sets of a splitting method.

    Parameters
    ----------
    lower, upper : scalar, array, DataFrame or DataArray, optional
        The bounds in ``lower <= T <= upper``. They broadcast against ``T``, with labels matched by
        name, and they may be infinite. By default there is no bound.
    integer : bool, default False
        If true, the entries must also be whole numbers. The set is then not convex.

    Attributes
    ----------
    lower, upper : scalar, array, DataFrame, DataArray or None
        Copies of the bounds that were given.
    integer : bool
        Whether the entries must be whole numbers.

    Raises
    ------
    ValueError
        If a bound is NaN, if the two bounds do not broadcast, or if no allowed value lies between
        them for some entry.

    See Also
    --------
    MarginSet : The set of matrices or operators with given margins.
    douglas_rachford : Find a point in a box and another set.
    nearest : Find the nearest table with given margins and bounds.

    Notes
    -----
    The entries of an operator are the values of its kernel at the nodes. The same holds for a
    matrix ``T`` in a splitting method whose other set has a weighted domain. The bounds then apply
    to the kernel ``T / weights``.

    Examples
    --------
    >>> hs.Box(lower=0, upper=[1, 9, 9], integer=True).project([7.2, -3.0, 2.5])
    array([1., 0., 2.])
    """

    def __init__(self, lower: object = None, upper: object = None, integer: bool = False) -> None:
        self.lower, self.upper = snapshots(lower=lower, upper=upper)
        self.integer = bool(integer)
        _check_bounds(self.lower, self.upper, self.integer)

    @overload
    def project(self, T: HSOperator) -> HSOperator: ...
    @overload
    def project(self, T: NumPyInput) -> Array: ...
    @overload
    def project(self, T: TableT) -> TableT: ...
    def project(self, T: object) -> object:
        """Return the member of the box that is nearest to ``T``.

        Parameters
        ----------
        T : array, DataFrame, DataArray, Vector or operator
            The point to project. Its entries must be real and finite.

        Returns
        -------
        array, DataFrame, DataArray, Vector or HSOperator
            The projection, of the same kind as ``T``. A sparse matrix or a PyLops operator gives an
            `HSOperator`. Entries in float32 stay in float32, and all others become float64.

        Raises
        ------
        ValueError
            If ``T`` is not finite, or the bounds do not broadcast against it. Also if its space has
            a full Gram matrix, or it is a kernel built with ``singular="diagonal"``, since clipping
            would not give the nearest point.
        TypeError
            If ``T`` is complex.

        See Also
        --------
        MarginSet.project : The projection onto given margins.

        Notes
        -----
        The result is ``clip(T, lower, upper)``. With ``integer=True`` it is
        ``rint(clip(T, ceil(lower), floor(upper)))``, in which halves round to even.

        Examples
        --------
        >>> hs.Box(lower=0, upper=1).project([[-0.5, 0.25], [2.0, 1.0]])
        array([[0.  , 0.25],
               [1.  , 1.  ]])
        """
        if isinstance(T, Vector):
            require_clippable(T.space)
            return T.space.element(self.project(T.values))
        table = open_table(T, least_axes=1)
        table.require_real("Box")
        if isinstance(table, OperatorTable):
            return self._project_operator(table.data)
        array = table.in_numpy("Box")
        table.require_finite()
        dtype = working_dtype(array.dtype)
        bounds = bounds_of(self, table.layout, dtype)
        return table.rebuild(bounds.project(array.astype(dtype, copy=False)))

    def _project_operator(self, T: HSOperator) -> HSOperator:
        require_clippable(T.domain, T.codomain, operator=T)
        kernel = self.project(kernel_at_nodes(form_of(T)))
        projection = wrap_hs(Dense.from_kernel(kernel, T.domain, T.codomain))
        # The check of accuracy repeats the projection on other nodes, which needs scalar bounds.
        bounds_vary = np.ndim(self.lower) > 0 or np.ndim(self.upper) > 0
        remake = _refuse_other_nodes if bounds_vary else self.project
        return with_recipe(projection, remake, T, at_nodes=True)

    def __repr__(self) -> str:
        lower, upper = (
            bound if np.ndim(bound) == 0 else f"<{np.shape(bound)}>"
            for bound in (self.lower, self.upper)
        )
        return f"Box(lower={lower}, upper={upper}, integer={self.integer})"


def bounds_of(box: Box, layout: Layout, dtype: DType) -> Bounds:
    """Return the bounds of a box in the order of a table's labels, and in its dtype."""
    return read_bounds(box.lower, box.upper, box.integer, layout, dtype)


def _check_bounds(lower: object, upper: object, integer: bool) -> None:
    """Check the bounds as far as that can be done without a table."""
    lower_layout = Layout(()) if lower is None else layout_of_argument(lower, "lower")
    upper_layout = Layout(()) if upper is None else layout_of_argument(upper, "upper")
    if mix_labels_and_positions(lower_layout, upper_layout):
        # Only a table can say which entries of the two bounds belong together.
        _check_bounds(lower, None, integer)
        _check_bounds(None, upper, integer)
        return
    try:
        layout = Layout(broadcast_axes(lower_layout.axes, upper_layout.axes))
    except ValueError:
        raise ValueError(
            f"lower has shape {lower_layout.shape}, but upper has {upper_layout.shape}."
        ) from None
    read_bounds(lower, upper, integer, layout, np.float64)


def _refuse_other_nodes(T: HSOperator) -> HSOperator:
    raise CannotRemake("a Box gave bounds for its nodes alone")


class Set(Protocol):
    """Any set that has a projection."""

    @property
    def project(self) -> Callable[..., object]: ...


BuiltInSet = TypeVar("BuiltInSet", Box, MarginSet, AffineSet)


def acts_as(C: Set, kind: type[BuiltInSet]) -> TypeGuard[BuiltInSet]:
    """Tell whether a set is an instance of ``kind`` whose class does not override ``project``."""
    return isinstance(C, kind) and type(C).project is kind.project


def _component_spaces(space: HilbertSpace[object] | None) -> list[HilbertSpace[object]]:
    """Return the domain and codomain of a space of operators, or else the space itself."""
    if isinstance(space, HSSpace):
        return [space.domain, space.codomain]
    return [] if space is None else [space]


class Geometry:
    """The inner product in which the iterates are measured when they are bare arrays.

    It is that of a `MarginSet` if there is one, or else that of an `AffineSet`. Without either, it
    is the dot product.
    """

    def __init__(self, sets: tuple[Set, Set], table: Table) -> None:
        #: The layout of the table, with any labels that the targets of a `MarginSet` add.
        self.layout = table.layout
        #: The space of one problem, or None for the dot product.
        self.space: HilbertSpace[object] | None = None
        self._axes_per_problem = min(2, len(table.layout.shape))
        inner_products = []  # For each set that has a space: that space, or None if it is plain.
        for C in sets:
            space: HilbertSpace[object] | None
            if isinstance(C, MarginSet):
                targets = C._constraint_for(table).targets
                self.layout = targets.layout
                self.space = space = HSSpace(targets.X, targets.Y)
            elif isinstance(C, AffineSet):
                # An operator that is given as one flat vector is in orthonormal coordinates.
                is_flat = isinstance(C._space, HSSpace) and table.layout.shape[-1] == C._space.dim
                space = None if is_flat else C._space
                if self.space is None:
                    self.space = space
            else:
                continue
            inner_products.append(None if is_plain(*_component_spaces(space)) else space)
        #: Whether the two sets project in different inner products.
        self.is_mixed = len(inner_products) == 2 and inner_products[0] != inner_products[1]
        if any(isinstance(C, Box) for C in sets):
            require_clippable(*_component_spaces(self.space))

    def norm(self, T: Array) -> Array:
        """Return the norm of each problem."""
        if isinstance(self.space, HSSpace):
            T = self.space._matrix_coords(T)
        elif self.space is not None and not is_plain(self.space):
            T = self.space.whitened(T.reshape(-1, self.space.dim)).reshape(T.shape)
        return norms(T, self._axes_per_problem)

    def on_kernel(self, project: Projection[Array]) -> Projection[Array]:
        """Turn a projection of a kernel's values into one of the matrix, which includes weights."""
        if not isinstance(self.space, HSSpace) or is_plain(self.space.domain):
            return project
        X = self.space.domain
        return lambda T: X.riesz(project(X.riesz_inverse(T))).astype(T.dtype)


def array_projection(C: Set, name: str, table: ArrayTable, geometry: Geometry) -> Projection[Array]:
    """Return the projection onto a set as a function of bare arrays, ordered as ``table`` is.

    ``name`` is that of the argument, "first" or "second".
    """
    if acts_as(C, Box):
        return geometry.on_kernel(bounds_of(C, geometry.layout, table.data.dtype).project)
    if acts_as(C, MarginSet):
        constraint = C._constraint_for(table)
        return lambda T: constraint.project(table.with_data(T))

    result_name = f"The result of {name}.project"

    def project_one(T: Array) -> Array:
        # The set gets a copy, since it may work in place. It gets labels unless T is in a stack.
        argument = table.rebuild(T.copy()) if T.shape == table.data.shape else T.copy()
        # It may also put the labels in another order.
        axes = range(-T.ndim, 0)
        result = align(C.project(argument), result_name, table.layout, axes, allow_missing=True)
        if result.shape != T.shape:
            raise ValueError(f"{name}.project turned shape {T.shape} into {result.shape}.")
        require_finite(result, result_name)
        # The answer must lie in the first set, and rounding to float32 could move it out.
        rounded = result.astype(T.dtype)
        return result if name == "first" and not np.array_equal(rounded, result) else rounded

    # A user's set may know nothing of stacks, and would give a wrong answer for one with no error.
    def project_each(T: Array) -> Array:
        return np.reshape([project_one(T[k]) for k in np.ndindex(T.shape[:-2])], T.shape)

    return project_each
