"""Tikhonov regularisation with a penalty on a derivative.

The problem is to::

    minimise |T u - g|^2 + damp^2 |v|^2,    where v is a derivative of u.

Differentiation is ill-conditioned, so the unknown is ``v``. Then ``u = p + J v``, where ``J``
integrates as many times as ``u`` was differentiated, and ``p`` is a polynomial of lower degree. So
``u`` is continuous across the breaks of its space, and for the second derivative, so is ``u'``.

The penalty does not see ``p``, which fits as much of the data as it can. If ``P`` is the orthogonal
projection that removes the images of those polynomials, what remains is a problem in *standard
form*, which `_tikhonov` solves::

    minimise |P T J v - P g|^2 + damp^2 |v|^2

Source: L. Eldén, "Algorithms for the regularization of ill-conditioned least squares problems",
1977.
"""

from __future__ import annotations

import math

import numpy as np

from hsops._arrays import Array, SparseArray, norm, norms
from hsops.algebra._compound import Adjoint, Product
from hsops.algebra._entries import new_coords
from hsops.algebra._form import Form
from hsops.algebra._spectral import (
    Triplets,
    can_be_dense,
    estimate_norm,
    norm_of_terms,
    project_out,
)
from hsops.algebra._stored import Dense
from hsops.equations._solver import solution_dtype
from hsops.equations._tikhonov import (
    Fit,
    LeastSquares,
    default_cutoff,
    quadrature_cutoff,
    tikhonov_inverse,
)
from hsops.spaces._gauss_rules import Piecewise
from hsops.spaces._kinds import Euclidean
from hsops.spaces._metric import along_last_axis
from hsops.spaces._quadrature import composite
from hsops.spaces._rule import Indices, UserRule
from hsops.spaces._space import HilbertSpace, factors_of, rule_of, with_rule

# Between two neighbouring nodes, a polynomial of any degree makes less than one oscillation. This
# many Gauss nodes integrate that to rounding.
_NODES_PER_GAP = 16
# Each integration magnifies norms by about the length of the interval at most, unless the weight
# function has a deep valley. Beyond this further factor, rounding errors would take over.
_MAX_MAGNIFICATION = 1e8


def differentiable_rule(space: HilbertSpace) -> Piecewise:
    """Return the rule of a bounded interval. For any other space, say why it has no derivative."""
    rule = rule_of(space)
    if isinstance(rule, Piecewise):
        return rule
    if factors_of(space):
        cause = "is a product of spaces, so it has no single variable to differentiate by"
    elif isinstance(rule, Indices | UserRule):
        cause = "has no points between its nodes, and so no derivative"
    else:
        cause = "is unbounded, and the smoothest fit would not decay at infinity"
    raise ValueError(
        f"order asks for a penalty on a derivative, but the domain {space!r} {cause}. Build the "
        "operator on a bounded interval, L2(a, b), or pass order=0."
    )


class Antiderivative(Form):
    """The integral to each node of the codomain, from the one that is the median of its measure.

    From an end instead, the integral would be huge wherever a weight function is tiny at that end.
    """

    def __init__(self, domain: HilbertSpace, codomain: HilbertSpace) -> None:
        super().__init__(domain, codomain)
        rule, target = differentiable_rule(domain), rule_of(codomain)
        points = np.union1d(rule.edges[1:-1], target.nodes)
        self._over_gaps = _integrals_over_gaps(rule, points)
        #: Where the nodes lie among the points, and where the integral starts.
        self._nodes = np.searchsorted(points, target.nodes)
        self._start = self._nodes[np.argmax(np.cumsum(target.weights) >= target.weights.sum() / 2)]

    def apply(self, x: Array) -> Array:
        integrals = along_last_axis(lambda columns: self._over_gaps @ columns, x)
        left, right = np.split(integrals, [self._start], axis=-1)
        at_start = np.zeros((*x.shape[:-1], 1))
        at_points = [-_cumsum_backwards(left), at_start, np.cumsum(right, axis=-1)]
        return np.concatenate(at_points, axis=-1)[..., self._nodes]

    def apply_adjoint(self, y: Array) -> Array:
        at_points = np.zeros((*y.shape[:-1], self._over_gaps.shape[0] + 1), y.dtype)
        at_points[..., self._nodes] = self.codomain.riesz(y)
        left, _, right = np.split(at_points, [self._start, self._start + 1], axis=-1)
        at_gaps = np.concatenate([-np.cumsum(left, axis=-1), _cumsum_backwards(right)], axis=-1)
        duals = along_last_axis(lambda columns: self._over_gaps.T @ columns, at_gaps)
        return self.domain.riesz_inverse(duals)


def _cumsum_backwards(terms: Array) -> Array:
    return np.cumsum(terms[..., ::-1], axis=-1)[..., ::-1]


def _integrals_over_gaps(rule: Piecewise, points: Array) -> SparseArray:
    """Return the integral of each basis function from each of some points to the next."""
    from scipy.sparse import diags_array

    nodes, weights = (a.reshape(-1, _NODES_PER_GAP).T for a in composite(points, _NODES_PER_GAP))
    return sum(diags_array(w) @ rule.basis(x) for x, w in zip(nodes, weights, strict=True))


def _repeated_integral(space: HilbertSpace, order: int) -> Form:
    """Return ``J``, from the space of the derivatives of that order to ``space`` itself."""
    rule = differentiable_rule(space)
    # Each integration raises the degree by one. A space of too low a degree gets the values of the
    # integrals of step functions.
    lowest = max(rule.n - order, 1)
    spaces = [*(with_rule(space, rule.with_order(lowest + k)) for k in range(order)), space]
    return Product(*(Antiderivative(spaces[k], spaces[k + 1]) for k in reversed(range(order))))


def _polynomials(space: HilbertSpace, count: int) -> Array:
    """Return the coordinates of the first orthonormal polynomials, one to a row."""
    rule = rule_of(space)
    centred = rule.nodes - np.average(rule.nodes, weights=rule.weights)
    powers = space.whitened(centred ** np.arange(count)[:, None])
    return np.linalg.qr(powers.T).Q.T


class StandardForm(Form):
    """The operator ``P T J``, between orthonormal coordinates."""

    def __init__(self, T: Form, order: int, error: float) -> None:
        """``error`` is that of ``T``. A polynomial with a smaller image is in its null space."""
        self.T, self.J = T, _repeated_integral(T.domain, order)
        super().__init__(Euclidean(self.J.shape[1]), Euclidean(T.shape[0]))
        self.precision, self.is_complex = T.precision, T.is_complex
        self._polynomials = _polynomials(T.domain, order)
        U, values, Vh = np.linalg.svd(T.on_coords(self._polynomials).T, full_matrices=False)
        #: The SVD of ``T`` on the polynomials.
        self.on_polynomials = Triplets(U.T, values, Vh.conj() @ self._polynomials).above(error)

    def apply(self, x: Array) -> Array:
        return self.project(self.T.on_coords(self._integral(x)))

    def apply_adjoint(self, y: Array) -> Array:
        image = self.T.adjoint_on_coords(self.project(y))
        return self.J.adjoint_on_coords(project_out(image, self._polynomials))

    def project(self, g: Array) -> Array:
        """Return ``P g``, the part of the data that no polynomial fits."""
        return project_out(g, self.on_polynomials.left)

    def solution(self, v: Array, g: Array | float) -> Array:
        """Return the function with the derivative ``v`` that fits the data ``g`` best."""
        svd, integral = self.on_polynomials, self._integral(v)
        residual = g - self.T.on_coords(integral)
        return np.asarray(integral + svd.sum_of_right(svd.along_left(residual) / svd.values))

    def _integral(self, v: Array) -> Array:
        # Take the one of least norm, in case the data cannot determine the polynomial.
        return project_out(self.J.on_coords(v), self._polynomials)


class PenalisedLeastSquares:
    """`LeastSquares` for a penalty on the derivative of some ``order``, with the same methods."""

    has_false_null_space = False

    def __init__(self, T: Form, order: int) -> None:
        self.T, self.scale = T, norm_of_terms(T)
        rounding_error = default_cutoff(T) * self.scale
        self._standard = A = StandardForm(T, order, max(rounding_error, quadrature_cutoff(T)))
        self._integral_norm = math.sqrt(estimate_norm(Product(Adjoint(A.J), A.J)))
        length = np.ptp(differentiable_rule(T.domain).edges)
        if self._integral_norm > _MAX_MAGNIFICATION * length**order:
            raise ValueError(
                f"The weight of {T.domain!r} nearly vanishes inside the interval, so a derivative "
                "cannot be penalised there. Put the weight into the kernel instead."
            )
        if not can_be_dense(T):
            self._solver = LeastSquares(A)
            return
        # The projection may cancel all of T, so measure the rounding errors against T itself.
        matrix = Dense(new_coords(A), A.domain, A.codomain)
        self._solver = LeastSquares(matrix, absolute_cutoff=rounding_error * self._integral_norm)

    def fit(self, b: Array, damp: float) -> Fit:
        """Solve for each row of ``b``."""
        return self._transformed_back(self._solver.fit(self._standard.project(b), damp), b)

    def fit_truncated(self, b: Array, operator_error: float, data_error: float) -> Fit:
        """Return the smoothest of the fits that are as close as the errors allow."""
        remainder = self._standard.project(b)
        # The error of the data is relative to all of them, and not to the remainder.
        data_errors = (data_error + operator_error / self.scale) * norms(b)
        is_error = norms(remainder) <= data_errors
        remainder = np.where(is_error[:, None], 0, remainder)
        relative = np.max(data_errors[~is_error] / norms(remainder[~is_error]), initial=0)
        fit = self._solver.fit_truncated(remainder, operator_error * self._integral_norm, relative)
        return self._transformed_back(fit, b)

    def fit_to_noise(self, b: Array, noise: float) -> Fit:
        """Return the smoothest fit whose residual is at most ``noise``."""
        v = np.zeros((len(b), self._standard.shape[1]), solution_dtype(self.T, b))
        inverse_norms = np.zeros(len(b))
        remainder = self._standard.project(b)
        needs_more = norms(remainder) > noise  # Elsewhere, a polynomial fits well enough.
        fit = self._solver.fit_to_noise(remainder[needs_more], noise)
        v[needs_more], inverse_norms[needs_more] = fit.x, fit.inverse_norms
        return self._transformed_back(Fit(v, inverse_norms), b)

    def _transformed_back(self, fit: Fit, b: Array) -> Fit:
        """Turn the derivatives in a solution of the standard form into functions."""
        x = self._standard.solution(fit.x, b)
        of_polynomials = np.max(1 / self._standard.on_polynomials.values, initial=0)
        inverse_norm = self._inverse_norm(float(np.max(fit.inverse_norms, initial=0)))
        # The terms that a truncated SVD leaves out oscillate, so integration shrinks them too.
        shrinking = inverse_norm / (np.max(fit.inverse_norms, initial=0) or 1.0)
        truncation_error = fit.truncation_error * shrinking * norm(fit.x) / (norm(x) or 1.0)
        return Fit(x, math.hypot(inverse_norm, of_polynomials), truncation_error)

    def _inverse_norm(self, for_derivative: float) -> float:
        """Estimate the norm of the map from the data to ``u``, given that of the map to ``v``."""
        svd = self._solver.svd
        if svd is None or not for_derivative:
            return for_derivative * self._integral_norm
        damp = 1 / (2 * for_derivative)  # With this damping, the largest factor has that size.
        right_vectors = svd.sum_of_right(np.eye(len(svd.values)))
        sizes = norms(self._standard.solution(right_vectors, 0.0))
        return float(np.max(sizes * tikhonov_inverse(svd.values, damp), initial=0))
