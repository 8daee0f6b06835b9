"""Mend a transfer between two meshes so that it keeps constants and conserves mass."""

import numpy as np
import scipy.sparse

import hsops as hs


def linear_elements(nodes):
    """Return the space of piecewise linear functions: its Gram matrix is the mass matrix."""
    h = np.diff(nodes)
    diagonal = (np.append(h, 0) + np.append(0, h)) / 3
    mass = scipy.sparse.diags_array([h / 6, diagonal, h / 6], offsets=[-1, 0, 1])
    return hs.Euclidean(len(nodes), gram=mass)


fine, coarse = np.linspace(0, 1, 401) ** 2, np.linspace(0, 1, 12)
X, Y = linear_elements(fine), linear_elements(coarse)
interpolation = np.transpose([np.interp(coarse, fine, unit) for unit in np.eye(len(fine))])
T = hs.MatrixOperator(interpolation, domain=X, codomain=Y)

# T 1 = 1 keeps constants. T* 1 = 1 says that the integral of T u is that of u.
P = hs.project(T, rows=1, cols=1)
u = X.element(np.exp(3 * fine))
for name, image in ("before the transfer", u), ("interpolated", T @ u), ("mended", P @ u):
    print(f"mass {name}: {image.inner(1):.12f}")
