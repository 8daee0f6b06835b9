"""Integral operators: their discretisation, their kernels between the nodes, and their errors.

An integral operator maps ``u`` to ``y -> integral of k(y, x) u(x) dx``. Its kernel is called
*split* if it was built with ``singular="diagonal"``, because its integrals are then split at
``x = y``. Each module imports only from those above it in this list:

- `_diagonal` tests how a kernel behaves near ``x = y``.
- `_product_integration` integrates a split kernel over ``x``, at given points ``y``.
- `_decay` tests how it behaves at infinity.
- `_galerkin` integrates it over both variables.
- `_evaluation` evaluates the kernel of any operator between the nodes.
- `_sampled` discretises a user's kernel.
- `_resampling` makes an operator again on other spaces.
- `_error_estimates` estimates the discretisation error of an operator.
- `_refinement` refines the spaces until an error is small.
- `_accuracy` checks the accuracy of every result.
- `_trace_and_norm` integrates ``k(x, x)`` and ``k(y, x)^2``.
"""
