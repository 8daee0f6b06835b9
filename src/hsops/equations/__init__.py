"""Equations, spectra and determinants of operators.

Each result is computed for the discretised operator, and then goes through the check of accuracy
in `hsops.kernels._accuracy`. Each module imports only from those above it in this list:

- `_differences` measures how much a result changes on finer spaces.
- `_solver` is the interface of a method for a square linear system.
- `_block_solvers` has the methods for large block operators.
- `_kronecker_solvers` has those for tensor products.
- `_solvers` chooses the method that suits the structure of an operator.
- `_volterra` does so for Volterra equations whose solutions grow fast.
- `_invertibility` tells whether an operator has a bounded inverse.
- `_inverse` holds the inverse as an operator, with its resolvent kernel.
- `_nystrom` gives a solution between the nodes, by Nyström's formula.
- `_solve` solves equations of the second kind.
- `_kronecker_equations` extends the last four to tensor products.
- `_tikhonov` solves a discrete least-squares problem, with regularisation.
- `_derivative_penalty` reduces to that a problem whose penalty is on a derivative.
- `_least_squares` solves equations of the first kind with them.
- `_eigensolvers` finds the eigenvalues of a discretised operator.
- `_essential_spectrum` tells which of those come from a multiplier, and may be false.
- `_spectra` checks eigenvalues or singular values, and `_kronecker_spectra` their products.
- `_eigenvalues`, `_singular_values` and `_determinant` compute what their names say.
"""
