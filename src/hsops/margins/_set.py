"""The affine set ``C = {T : T e = rows, T* f = cols}``, for projecting onto many times.

A `MarginSet` has to work before it has seen a table. So it first reads its arguments as if for the
smallest table that they fit. It reads them again for each table that has labels, and whenever the
shape or the space of a table without labels differs from that of the last.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from hsops._arrays import Array, Shape, default_rtol
from hsops._checks import as_count, as_number, as_scalar, dimensions, import_extra
from hsops.containers._align import align
from hsops.containers._array_libraries import (
    ForeignLibrary,
    computed,
    dtype_of,
    is_tracked,
    on_host,
    outside_torch_compile,
    snapshots,
)
from hsops.containers._labelled import labels_of, squeeze_frame
from hsops.containers._layout import COLS, ROWS, Labelled, Layout
from hsops.containers._open import Container, InNumPy, OperatorLike, open_table
from hsops.containers._table import Table
from hsops.containers._targets._arguments import Arguments, Line
from hsops.containers._targets._implied import implied_layout, layout_of_argument
from hsops.containers._targets._parts import with_parts
from hsops.containers._targets._two_way import read_targets
from hsops.margins._consistency import Policy, require_policy
from hsops.margins._project import Constraint
from hsops.operators._hs_space import HSSpace
from hsops.operators._operator import HSOperator
from hsops.spaces._kinds import Euclidean, space_of
from hsops.spaces._sampling import StoredFunction
from hsops.spaces._space import HilbertSpace, require_same
from hsops.spaces._vector import Vector

if TYPE_CHECKING:
    import pyproximal


class MarginSet:
    """The set of all matrices or operators with given row and column sums.

    Its members have ``T @ e == rows`` and ``T.T @ f.conj() == cols``. For an operator, ``cols`` is
    ``T.H @ f``, or its conjugate if the data are complex. The arguments are copied and checked when
    the set is made. Successive tables of one shape, without labels, need no further check of them,
    so this is the fast way to project many.

    Parameters
    ----------
    rows, cols : array, Series, dict, scalar or callable, optional
        The targets, as for `hsops.project`. If one is left out, that side is unconstrained.
    e, f : array, Series, dict, scalar or callable, optional
        The weights in the row sums and the column sums, as for `hsops.project`; ones by default.
    space : HSSpace or tuple of int, optional
        The space or the shape of the members. It is needed if no other argument gives the sizes or
        the spaces of the targets.
    inconsistent : {"warn", "raise", "reconcile"}, default "warn"
        What to do if the targets cannot both hold. "warn" replaces them by the nearest that can,
        and warns. "reconcile" does the same silently, and "raise" refuses them. This normally
        happens when the set is made. But if only a table can tell which entries of the arguments
        belong together, as when ``rows`` has labels and ``f`` has none, it happens when the set is
        used, and the warning may be repeated.

    Raises
    ------
    InconsistentMarginsError
        If the targets cannot both hold, and ``inconsistent="raise"``.
    ValueError
        If the arguments do not fit each other, or nothing gives the length of a target.

    Warns
    -----
    InconsistentMarginsWarning
        If the targets cannot both hold, and ``inconsistent="warn"``.

    See Also
    --------
    hsops.project : The projection of a single table.
    dykstra : The projection onto the intersection with another set.

    Examples
    --------
    >>> C = hs.MarginSet(rows=[4, 8], cols=[5, 9], inconsistent="reconcile")
    >>> C.rows
    array([4.5, 8.5])
    >>> C.contains(C.project([[1, 2], [3, 8]]))
    True
    """

    @outside_torch_compile
    def __init__(
        self,
        rows: Line | None = None,
        cols: Line | None = None,
        e: Line | None = None,
        f: Line | None = None,
        space: HSSpace | Shape | None = None,
        inconsistent: Policy = "warn",
    ) -> None:
        self._arguments = Arguments(*snapshots(rows=rows, cols=cols, e=e, f=f))
        self._shape, self._space = _read_space(space)
        if self._space:
            self._arguments = with_parts(self._arguments, self._space.domain, self._space.codomain)
        implied = implied_layout(self._arguments, self._shape)
        #: Those of `ROWS` and `COLS` whose number the arguments or ``space`` give.
        self._known_sides = implied.known_sides
        #: True if only a table can tell which entries of the arguments belong together. If ``rows``
        #: has labels and ``f`` has none, for example, ``f`` is in the order of the table's rows. So
        #: ``<f, rows>``, and whether the targets conflict, depend on that order.
        self._matching_needs_table = not implied.is_unambiguous
        targets = read_targets(self._arguments, implied.layout, self._space)
        self._constraint = Constraint(targets)
        self._arguments.warn_of_unused_weights()
        #: The arguments that are functions. They cannot be copied, so each use checks them again.
        self._functions = [
            (name, StoredFunction.of(function)) for name, function, _ in targets.functions()
        ]
        require_policy(inconsistent)
        self._reconciled = self._constraint.reconciled  # This refuses targets that overflow.
        # A conflict that is reported here is not reported again. One that depends on the table is
        # reported each time that it is found.
        reported = not self._matching_needs_table and self._constraint.report_conflict(inconsistent)
        self._policy: Policy = "reconcile" if reported else inconsistent
        #: The shape and space of the latest table without labels, and its constraint. They are one
        #: attribute so that another thread never sees one without the other.
        self._cached: tuple[object, Constraint] = (None, self._constraint)

    @classmethod
    def bistochastic(cls, n: int | HilbertSpace) -> MarginSet:
        """Return the set of square matrices whose row and column sums are all 1.

        These are the generalised bistochastic matrices, whose entries may take any sign.

        Parameters
        ----------
        n : int or HilbertSpace
            The number of rows. For a space, the set holds the operators on it with
            ``T 1 = 1 = T* 1``.

        Returns
        -------
        MarginSet
            The set.

        See Also
        --------
        eigenvectors : The same for any pair of eigenvectors.
        nearest : With ``lower=0``, the nearest doubly stochastic matrix.

        Notes
        -----
        If every entry of ``J`` is ``1 / n``, the projection of a matrix ``T`` is
        ``(I - J) T (I - J) + J``. See Khoury, "Closest matrices in the space of generalized doubly
        stochastic matrices" (1998).

        Examples
        --------
        >>> hs.MarginSet.bistochastic(2).project([[1, 2], [3, 8]]).round(12)
        array([[ 1.5, -0.5],
               [-0.5,  1.5]])
        """
        X = n if isinstance(n, HilbertSpace) else Euclidean(n)
        return cls(rows=1, cols=1, space=HSSpace(X, X))

    @classmethod
    def eigenvectors(cls, e: Line, f: Line, gamma: complex) -> MarginSet:
        """Return the set of square matrices or operators with given eigenvectors.

        Parameters
        ----------
        e : array, Series, dict or Vector
            The right eigenvector, with ``T e = gamma e``.
        f : array, Series, dict or Vector
            The left eigenvector, with ``T* f = conj(gamma) f``.
        gamma : float or complex
            The eigenvalue of both.

        Returns
        -------
        MarginSet
            The set with ``rows = gamma * e`` and ``cols = gamma * conj(f)``.

        Raises
        ------
        ValueError
            If ``e`` and ``f`` are not vectors of the same length, or with the same labels.

        See Also
        --------
        bistochastic : The case of vectors of ones, with the eigenvalue 1.

        Notes
        -----
        This is Corollary 2.10 of Bauschke, Singh and Wang, which extends Glunt, Hayden and Reams,
        "The nearest 'doubly stochastic' matrix to a real matrix with the same first moment" (1998).

        Examples
        --------
        >>> C = hs.MarginSet.eigenvectors([1, 2], [1, 1], gamma=3)
        >>> (C.project([[1, 2], [3, 8]]) @ [1, 2]).round(12)
        array([3., 6.])
        """
        # <f, gamma e> = <e, gamma f>, so the targets conflict only by rounding. With labels they
        # can truly conflict, if a table has its rows and its columns in different orders.
        policy: Policy = "warn" if labels_of(e) or labels_of(f) else "reconcile"
        return cls(*_eigenvector_arguments(e, f, gamma), inconsistent=policy)

    @property
    def rows(self) -> Any:
        """The row sums of every member: the reconciled targets, or None if none were given."""
        return None if self._arguments.rows is None else self._reconciled_margin(ROWS)

    @property
    def cols(self) -> Any:
        """The column sums of every member: the reconciled targets, or None if none were given."""
        return None if self._arguments.cols is None else self._reconciled_margin(COLS)

    @outside_torch_compile
    def _reconciled_margin(self, side: int) -> object:
        """Return the reconciled targets of `ROWS` or of `COLS`, with any labels."""
        targets = self._constraint.targets
        if targets.traced:
            raise TypeError("The targets are being traced, so they have no values yet.")
        A = self._constraint_without_table().A
        rows, cols = targets.without_vector_axis(*A.unscaled(*self._reconciled))
        return targets.labelled_margin(rows if side == ROWS else cols, side)

    @overload
    def project(self, T: InNumPy) -> Array: ...
    @overload
    def project(self, T: Container) -> Container: ...
    @overload
    def project(self, T: OperatorLike) -> HSOperator: ...
    def project(self, T: object) -> object:
        """Return the member of the set that is nearest to ``T``.

        Parameters
        ----------
        T : array, DataFrame, DataArray, sparse matrix or operator
            The table, as for `hsops.project`. Leading axes are a stack of problems.

        Returns
        -------
        array, DataFrame, DataArray or HSOperator
            The projection, in the same kind of container as ``T``. A sparse matrix or a PyLops
            operator gives an `HSOperator`.

        Raises
        ------
        ValueError
            If the shape or the labels of ``T`` do not fit the set, or an entry is NaN or infinite.
        SpaceMismatchError
            If ``T`` is an operator between other spaces than those of the set.

        See Also
        --------
        reflect, distance

        Notes
        -----
        With ``A T = (T e, T* f)``, the projection is ``T - A†(A T - (rows, cols))``.

        Examples
        --------
        >>> hs.MarginSet(rows=[4, 8], cols=[5, 7]).project([[1, 2], [3, 8]])
        array([[2.5, 1.5],
               [2.5, 5.5]])
        """
        key, constraint = self._cached
        # An array of the same shape as the last one needs no checks of its layout.
        is_like_last = type(T) is np.ndarray and key == (T.shape, None) and not self._functions
        if is_like_last and constraint.project_small:
            result = constraint.project_small(cast(Array, T))
            if result is not None:
                return result
        return self._relaxed_projection(T, step=1.0)

    @overload
    def reflect(self, T: InNumPy) -> Array: ...
    @overload
    def reflect(self, T: Container) -> Container: ...
    @overload
    def reflect(self, T: OperatorLike) -> HSOperator: ...
    def reflect(self, T: object) -> object:
        """Return the mirror image of ``T`` in the set, ``2 * project(T) - T``.

        Parameters
        ----------
        T : array, DataFrame, DataArray, sparse matrix or operator
            The table, as for `hsops.project`. Leading axes are a stack of problems.

        Returns
        -------
        array, DataFrame, DataArray or HSOperator
            The reflection, in the same kind of container as the projection.

        Raises
        ------
        ValueError
            If the shape or the labels of ``T`` do not fit the set, or an entry is NaN or infinite.
        SpaceMismatchError
            If ``T`` is an operator between other spaces than those of the set.

        See Also
        --------
        project, douglas_rachford

        Examples
        --------
        >>> hs.MarginSet(rows=[4, 8], cols=[5, 7]).reflect([[1, 2], [3, 8]])
        array([[4., 1.],
               [2., 3.]])
        """
        return self._relaxed_projection(T, step=2.0)

    @outside_torch_compile
    def _relaxed_projection(self, T: object, step: float) -> object:
        """Return ``T + step * (project(T) - T)``."""
        table = open_table(T)
        constraint = self._constraint_for(table)
        return table.rebuild(constraint.project(constraint.with_gradients(table), step))

    @outside_torch_compile
    def distance(self, T: object) -> float | Array:
        """Compute the Hilbert-Schmidt distance of a table from the set.

        Parameters
        ----------
        T : array, DataFrame, DataArray, sparse matrix or operator
            The table, as for `hsops.project`. Leading axes are a stack of problems.

        Returns
        -------
        float or array
            The distance, or one for each problem of a stack.

        Raises
        ------
        ValueError
            If the shape or the labels of ``T`` do not fit the set, or an entry is NaN or infinite.
        SpaceMismatchError
            If ``T`` is an operator between other spaces than those of the set.

        See Also
        --------
        contains, project

        Notes
        -----
        The distance is the norm of ``A†(A T - (rows, cols))``. It is computed from the margins of
        ``T``, without forming the projection.

        Examples
        --------
        >>> hs.MarginSet(rows=[4, 8], cols=[5, 7]).distance([[1, 2], [3, 8]])
        3.0
        """
        table = open_table(T)
        constraint = self._constraint_for(table)
        distance = constraint.distance(constraint.with_gradients(table))
        return float(distance) if isinstance(distance, np.floating) else distance

    @outside_torch_compile
    def contains(self, T: object, *, atol: float = 0, rtol: float | None = None) -> bool | Array:
        """Tell whether ``distance(T) <= atol + rtol * norm(T)``.

        Parameters
        ----------
        T : array, DataFrame, DataArray, sparse matrix or operator
            The table, as for `hsops.project`. Leading axes are a stack of problems.
        atol : float, default 0
            The absolute tolerance.
        rtol : float, optional
            The relative tolerance. By default it is 1e-10, or 1e-5 for single precision.

        Returns
        -------
        bool or array
            Whether ``T`` lies in the set, or that for each problem of a stack.

        Raises
        ------
        ValueError
            If the shape or the labels of ``T`` do not fit the set, or an entry is NaN or infinite.
        SpaceMismatchError
            If ``T`` is an operator between other spaces than those of the set.

        See Also
        --------
        distance, project

        Examples
        --------
        >>> C = hs.MarginSet.bistochastic(2)
        >>> C.contains(np.eye(2)), C.contains(np.ones((2, 2)))
        (True, False)
        """
        table = open_table(T)
        constraint = self._constraint_for(table)
        atol = as_scalar(atol, "atol", least=0)
        rtol = None if rtol is None else as_scalar(rtol, "rtol", least=0)
        table = constraint.with_gradients(table)
        distance = constraint.distance(table)
        norm = table.norms(HSSpace(constraint.A.X, constraint.A.Y))
        if rtol is None:  # A library without float64 sums even integers in float32.
            rtol = max(default_rtol(table.dtype), default_rtol(dtype_of(distance)))
        inside = distance <= atol + rtol * norm
        return bool(inside) if isinstance(inside, np.bool_) else inside

    def to_pyproximal(self) -> pyproximal.ProxOperator:
        """Return the indicator function of the set, for the solvers of PyProximal.

        Returns
        -------
        pyproximal.ProxOperator
            Its ``prox`` is the projection, and calling it tests membership. Both take flat
            orthonormal coordinates, which in unweighted Euclidean spaces are ``T.ravel()``.

        Raises
        ------
        ImportError
            If PyProximal is not installed.
        ValueError
            If the shape of the members is not known, or the targets or the weights are complex, or
            the targets are a stack.

        See Also
        --------
        project, contains

        Examples
        --------
        >>> indicator = hs.MarginSet(rows=[4, 8], cols=[5, 7]).to_pyproximal()
        >>> indicator.prox(np.array([1.0, 2.0, 3.0, 8.0]), 1.0)
        array([2.5, 1.5, 2.5, 5.5])
        """
        import_extra("pyproximal", "pyproximal")
        from hsops.margins._pyproximal import Indicator

        rows, _ = self._reconciled
        is_one_real_problem = rows.ndim == 2 and rows.dtype.kind == "f"
        if not (is_one_real_problem and len(self._known_sides) == 2):
            raise ValueError(
                "PyProximal works on one flat vector, so the set needs one pair of real targets "
                "and a known shape. Pass space=."
            )
        return Indicator(self._constraint_without_table())

    def _constraint_without_table(self) -> Constraint:
        """Return the constraint with the rows and columns in the order that the arguments have."""
        self._require_unchanged_functions()
        if self._matching_needs_table:
            self._constraint.report_conflict(self._policy)
        return self._constraint

    def _constraint_for(self, table: Table) -> Constraint:
        """Return the constraint in the order of a table's labels, and for its stack."""
        has_labels = bool(table.layout.relabel)
        key = table.layout.shape, table.space
        cached_key, constraint = self._cached
        if not has_labels and key == cached_key:
            self._require_unchanged_functions()
            return constraint
        self._require_fit(table)
        targets = read_targets(self._arguments, table.layout, table.space or self._space)
        constraint = Constraint(targets)
        # Labels reorder some arguments and not others, which can bring a new conflict.
        if has_labels or self._matching_needs_table:
            constraint.report_conflict(self._policy, table)
        if not has_labels:
            self._cached = key, constraint
        return constraint

    def _require_fit(self, table: Table) -> None:
        """Refuse a table of another shape, or between other spaces, than the members have."""
        shape, space = table.layout.shape, table.space
        if self._shape is not None and shape[-2:] != self._shape[-2:]:
            raise ValueError(
                f"T is {dimensions(shape)}, but the set holds {dimensions(self._shape)} matrices."
            )
        if space is not None:
            A = self._constraint.A
            X = A.X if COLS in self._known_sides else space.domain
            Y = A.Y if ROWS in self._known_sides else space.codomain
            require_same(space, HSSpace(X, Y), "T", "Give the set the right space=.")

    def _require_unchanged_functions(self) -> None:
        for name, function in self._functions:
            function.require_unchanged(name)

    def __repr__(self) -> str:
        names = ", ".join(name for name, _, _ in self._arguments.given()) or "no targets"
        A = self._constraint.A
        X = repr(A.X) if COLS in self._known_sides else "any space"
        Y = repr(A.Y) if ROWS in self._known_sides else "any space"
        return f"<MarginSet of {names}: {X} -> {Y}>"


def _read_space(space: object) -> tuple[Shape | None, HSSpace | None]:
    """Return the shape and the space that the argument ``space`` gives, where it gives them."""
    if space is None:
        return None, None
    if isinstance(space, tuple | list) and len(space) >= 2:
        return tuple(as_count(size, "A size in space", limit=10**9) for size in space), None
    if not isinstance(space, HSSpace):
        raise TypeError(f"space is {space!r}, but must be an HSSpace or a shape such as (4, 5).")
    return (space.codomain.dim, space.domain.dim), space


@outside_torch_compile
def _eigenvector_arguments(e: object, f: object, gamma: object) -> tuple[Line, Line, Line, Line]:
    """Return ``rows = gamma e``, ``cols = gamma conj(f)``, ``e`` and ``f``."""
    e, f, gamma = computed((squeeze_frame(e), squeeze_frame(f), gamma))
    if labels_of(e) or labels_of(f):
        return _labelled_eigenvector_arguments(e, f, as_number(gamma, "gamma"))
    host_e = cast(ArrayLike, on_host(e, "e", may_trace=True))
    host_f = cast(ArrayLike, on_host(f, "f", may_trace=True))
    host_gamma = on_host(gamma, "gamma", may_trace=True)
    X = space_of(f, "f") if isinstance(f, Vector) else space_of(host_e, "e")
    right = X.element(X.values_of(host_e, "e").copy())
    left = X.element(X.values_of(host_f, "f").copy())
    eigenvalue = as_number(host_gamma, "gamma")
    tracked = [value for value in (e, f, gamma) if is_tracked(value)]
    if not tracked:
        return eigenvalue * right, X.element(eigenvalue * left.values.conj()), right, left
    library = ForeignLibrary(tracked[0])
    convert = library.convert_argument
    e, f = convert(e, right.values), convert(f, left.values)
    gamma = convert(gamma, np.array(eigenvalue))
    return gamma * e, gamma * library.conj(f), e, f


def _labelled_eigenvector_arguments(
    e: object, f: object, gamma: complex
) -> tuple[Line, Line, Line, Line]:
    """Return ``rows = gamma e``, ``cols = gamma conj(f)``, ``e`` and ``f``, if a vector has labels.

    As weights, ``e`` has an entry for each column and ``f`` has one for each row. As targets,
    ``gamma e`` has an entry for each row and ``gamma f`` has one for each column. So the rows and
    the columns have the same labels, and each target needs the axis name of the *other* vector.

    For example, let ``e`` be a DataArray on the dimension "to" with the labels ``[a, b]``, and
    ``f`` one on "from" with ``[b, a]``. Then ``rows`` and ``f`` are returned on "from", and
    ``cols`` and ``e`` on "to". All four are in the order ``[a, b]``, which a table without labels
    is then taken to have for both its rows and its columns.
    """
    given = {"e": e, "f": f}
    layouts = {name: layout_of_argument(value, name) for name, value in given.items()}
    for name, layout in layouts.items():
        if len(layout.axes) > 1:
            raise ValueError(f"{name} has shape {layout.shape}, but must be a vector.")
    non_scalar = [name for name in given if layouts[name].axes]
    labelled = [name for name in non_scalar if layouts[name].axes[0].labels is not None]
    ordered = [name for name in labelled if not layouts[name].keyed]  # A dict has no order.

    # One argument sets the common order. A Series or a DataArray is preferred, then a dict, then a
    # bare array, and e before f. If both are scalars, there is no order and either will do.
    by_preference = [*ordered, *labelled, *non_scalar, "f"]
    reference = layouts[by_preference[0]]
    common = Layout(tuple(replace(axis, name=None) for axis in reference.axes))
    values = {
        name: align(value, name, common, [0], allow_complex=True) for name, value in given.items()
    }

    def like(name: str, entries: Array, axis_of: str) -> Line:
        """Label some entries like the vector ``name``, with the axis name of ``axis_of``."""
        if name not in labelled:  # A vector without labels is in the table's order already.
            return entries
        layout = layouts[axis_of] if axis_of in ordered else reference
        axis = replace(common.axes[0], name=layout.axes[0].name)
        return cast(Line, Labelled(entries, replace(layout, axes=(axis,))))

    rows = like("e", gamma * values["e"], axis_of="f")
    cols = like("f", gamma * values["f"].conj(), axis_of="e")
    return rows, cols, like("e", values["e"], axis_of="e"), like("f", values["f"], axis_of="f")
