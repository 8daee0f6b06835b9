import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hsops as hs

from witnesses import in_new_process, peak_memory, two_step_projection

LAYOUTS = {
    "C": lambda T: T,
    "Fortran": np.asfortranarray,
    "float32": lambda T: T.astype("f4"),
    "float32 Fortran": lambda T: T.astype("f4", order="F"),
    "strided": lambda T: np.repeat(T, 2, axis=-1)[..., ::2],
    "reversed": lambda T: T[..., ::-1, :].copy()[..., ::-1, :],
    "big-endian": lambda T: T.astype(">f8"),
    "integers": lambda T: T.astype("i2"),
    "complex": lambda T: T * (1 - 2j),
    "unaligned": lambda T: np.frombuffer(b"." + T.tobytes(), offset=1).reshape(T.shape),
}
SHAPES = [
    (2051, 2053),
    (70_001, 17),
    (17, 70_001),
    (1, 300_000),
    (3, 301, 401),
    (14_001, 4, 5),
    (9, 101, 13, 23),
]


def problem(shape, seed=0):
    rng = np.random.default_rng(seed)
    T, S = rng.integers(-99, 99, (2, *shape)).astype(float)
    e, f = rng.standard_normal(shape[-1]), 5 * rng.standard_normal(shape[-2])
    return T, {"rows": S @ e, "cols": f @ S, "e": e, "f": f}


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_layout_gives_the_plain_answer(shape):
    plain, options = problem(shape)
    for name, arrange in LAYOUTS.items():
        T = arrange(plain)
        T.flags.writeable = False
        expected, P = two_step_projection(T, **options), hs.project(T, **options)
        assert P.dtype == {"float32": "f4", "complex": "c16"}.get(name.split()[0], "f8")
        assert np.abs(P - expected).max() < (3e-5 if P.dtype == "f4" else 1e-10), name


@pytest.mark.parametrize("shape", [(700, 500), (14_001, 4, 5)])
def test_reflection_and_an_out_of_another_order(shape):
    T, options = problem(shape)
    expected = two_step_projection(T, **options)
    assert_allclose(hs.MarginSet(**options).reflect(T), 2 * expected - T, atol=1e-10)
    assert_allclose(hs.project(T, **options, out=np.empty(shape, order="F")), expected, atol=1e-10)


def test_the_pylops_operators_on_large_arrays():
    T, options = problem((601, 703))
    rows, cols, e, f = options.values()
    A, b = hs.MarginOperator(e, f), np.concatenate([rows, cols])
    assert_allclose(A @ T.ravel(), np.concatenate([T @ e, f @ T]), atol=1e-9)
    assert_allclose(A.H @ b, (np.outer(rows, e) + np.outer(f, cols)).ravel(), atol=1e-9)
    assert_allclose(A / b, two_step_projection(0 * T, **options).ravel(), atol=1e-10)


def test_float32_sums_are_taken_in_float64():
    T = np.full((2, 2**20), 0.1, "f4")
    assert_array_equal(hs.project(T, rows=float(T[0, 0]) * 2**20), T)


@pytest.mark.parametrize("layout", ["C", "Fortran", "float32", "strided", "integers"])
def test_there_is_no_temporary_of_the_arrays_size(layout):
    T, options = problem((2000, 2000))
    T, out = LAYOUTS[layout](T), np.empty(T.shape)
    assert peak_memory(lambda: hs.project(T, **options, out=out)) < out.nbytes / 8


def test_memory_map_to_memory_map(tmp_path):
    T, options = problem((700, 500))
    np.save(tmp_path / "in.npy", T)
    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", float, T.shape)
    hs.project(np.load(tmp_path / "in.npy", mmap_mode="r"), **options, out=out).flush()
    assert_allclose(np.load(tmp_path / "out.npy"), two_step_projection(T, **options), atol=1e-10)


def test_the_answer_is_the_same_from_any_number_of_threads(monkeypatch):
    T, options = problem((1500, 1500))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: hs.project(T, **options), range(8)))
    monkeypatch.setenv("HSOPS_NUM_THREADS", "1")
    assert all(np.array_equal(P, hs.project(T, **options)) for P in results)
    monkeypatch.setenv("HSOPS_NUM_THREADS", "many")
    with pytest.raises(ValueError, match="HSOPS_NUM_THREADS"):
        hs.project(T, **options)


LARGE_CALL = """
    import os, threading, numpy as np, hsops as hs
    def works():
        return np.allclose(hs.project(np.ones((1500, 1500)), rows=0, cols=0), 0)
"""


def test_one_thread_means_no_other_thread():
    code = LARGE_CALL + "    print(works(), threading.active_count())"
    assert in_new_process(code, env=os.environ | {"HSOPS_NUM_THREADS": "1"}) == "True 1"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_it_works_after_a_fork():
    code = """
    works()
    if not os.fork():
        os._exit(7 if works() else 1)
    print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert in_new_process(LARGE_CALL + code) == "7"


def test_it_works_when_no_cache_can_be_written(tmp_path):
    # Permissions do not bind root, so put a file where each cache folder would go.
    package = tmp_path / "hsops"
    shutil.copytree(Path(hs.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        (blocked := module.with_name("__pycache__")).touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = LARGE_CALL + "    print(works(), hs.__file__)"
    output = in_new_process(code, cwd=tmp_path, env=os.environ | folders)
    assert output == f"True {package / '__init__.py'}"


def test_a_small_array_imports_nothing_heavy():
    code = """
    import sys, hsops as hs
    hs.project([[1, 2], [3, 8]], rows=1, cols=1), hs.MarginSet.bistochastic(2).project([[1, 2]] * 2)
    print({"numba", "pylops", "scipy", "pandas", "xarray", "dask", "jax"} & set(sys.modules))
    """
    assert in_new_process(code) == "set()"


def test_the_operators_are_imported_only_for_a_table_that_needs_them():
    code = """
    import sys, scipy.sparse, hsops as hs
    hs.project([[1, 2], [3, 8]], rows=1, cols=1)
    print("hsops.operators" in sys.modules, end=" ")
    print(round(hs.project(scipy.sparse.eye_array(5), rows=0, cols=0).norm(), 9))
    """
    assert in_new_process(code) == "False 2.0"
