"""Project a table and an integral operator, and check the closed form against LSQR."""

import numpy as np

import hsops as hs

T = np.array([[9.0, 4, 8], [7, 9, 15]])
rows, cols = [24, 30], [15, 15, 24]
X = hs.project(T, rows=rows, cols=cols)
print(f"The nearest matrix with row sums {rows} and column sums {cols}:\n{X.round(3)}")

space = hs.L2(0, 1, n=64)
K = hs.KernelOperator(lambda y, x: np.exp(x * y), domain=space, codomain=space)
P = hs.project(K, rows=1, cols=1)
print(f"\nThe nearest kernel to exp(x y) whose margins are 1:\n{P}")
print(f"At (0.25, 0.5) it is {P.kernel(0.25, 0.5):.12f}; its error is about {P.error():.0e}.")

A = hs.MarginOperator(space.element(1), space.element(1))
print("\nThe correction, in closed form and by iterative least squares:")
print(hs.compare_solvers(A, A(K) - A(P)))
print()
print(hs.check_pinv(A, A.pinv()))
