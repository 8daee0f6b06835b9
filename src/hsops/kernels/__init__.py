"""Integral operators: their discretisation, their kernels between the nodes, and their errors.

An integral operator maps ``u`` to ``y -> integral of k(y, x) u(x) dx``. Its kernel is called
*split* if it was built with ``singular="diagonal"`` or is weakly singular, because its integrals
are then split at ``x = y``. Each module imports only from those above it in this list:

- `_diagonal` tests how a kernel behaves near ``x = y``.
- `_decay` tests how it behaves at infinity.
- `_product_integration` integrates a split kernel over ``x``, at given points ``y``.
- `_smooth_sides` integrates it near the diagonal, if it has only a kink or a jump there.
- `_galerkin` integrates it over both variables.
- `_evaluation` evaluates the kernel of any operator between the nodes.
- `_separable` evaluates and integrates the kernels of tensor products.
- `_sampled` discretises a user's kernel.
- `_projected_data` discretises the right-hand side of a weakly singular equation.
- `_resampling` makes an operator again on other spaces.
- `_sample_points` puts breaks at the sample points of a split kernel.
- `_error_estimates` estimates the discretisation error of an operator.
- `_refinement` refines the spaces until an error is small.
- `_accuracy` checks the accuracy of every result.
- `_separable` evaluates and integrates the kernels of tensor products.
- `_trace_and_norm` integrates ``k(x, x)`` and ``|k(y, x)|^2``.
"""
