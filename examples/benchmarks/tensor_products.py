"""Tensor products on a square, beside ARPACK on the Kronecker product of PyLops."""

import numpy as np
import pylops
from scipy.sparse.linalg import eigsh

import hsops as hs

from measure import peak_bytes, race, row, size


def gaussian(y, x):
    return np.exp(-((x - y) ** 2) / (2 * 0.1**2))


def covariance(n):
    K = hs.KernelOperator(gaussian, hs.L2(0, 1, n))
    return hs.kron(K, K)


def eigenpairs(n):
    def with_pylops():
        nodes, weights = np.polynomial.legendre.leggauss(n)
        x, roots = (nodes + 1) / 2, np.sqrt(weights / 2)
        factor = pylops.MatrixMult(roots[:, None] * gaussian(x[:, None], x) * roots)
        return eigsh(pylops.Kronecker(factor, factor), 20)[0][::-1]

    def with_hsops():
        return covariance(n).eig(20).values

    theirs, ours = race(with_pylops, with_hsops, rounds=5)
    remark = f"{ours:.3f} s; they differ by {np.abs(with_hsops() - with_pylops()).max():.0e}"
    row(f"Twenty eigenpairs on {n} x {n} nodes: speed over eigsh", theirs / ours, remark)
    row("The same: memory, in MB", peak_bytes(with_hsops) / 1e6)


def projection(few, many):
    small, large = covariance(few), covariance(many)
    small_time, large_time = race(
        lambda: hs.project(small, rows=0, cols=0),
        lambda: hs.project(large, rows=0, cols=0),
        rounds=9,
    )
    work = f"Projection: time at {many} x {many} nodes over {few} x {few}"
    row(work, large_time / small_time, f"{large_time:.3f} s")


if __name__ == "__main__":
    eigenpairs(size(200, 40))
    projection(size(316, 20), size(1000, 60))
