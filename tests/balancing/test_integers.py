"""`nearest` with ``integer=True``: the answer is exact or refused."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal

import hsops as hs

ODD = np.array([[2**24 + 1, 3], [5, 2**24 + 3]])


@pytest.mark.parametrize("kind", [np.array, pd.DataFrame, xr.DataArray, scipy.sparse.csr_array])
def test_an_answer_that_float32_cannot_hold_is_refused_and_float64_holds_it(kind):
    options = {"rows": ODD.sum(1), "cols": ODD.sum(0), "integer": True}
    options["variance"] = kind(np.ones((2, 2)))
    with pytest.raises(ValueError, match="float32 cannot hold exactly. Pass T as float64"):
        hs.nearest(kind(ODD.astype("f4")), **options)
    assert (hs.nearest(kind(ODD.astype("f8")), **options).x != kind(ODD)).sum().sum() == 0


def test_large_numbers_that_float32_holds_are_returned():
    X = np.array([[2**25, 3], [5, 2**30]])
    found = hs.nearest(X.astype("f4"), rows=X.sum(1), cols=X.sum(0), integer=True, rtol=0.1)
    assert (found.x.dtype, found.converged, found.residual) == ("f4", True, 0)
    assert_array_equal(found.x, X)


def test_a_line_whose_partial_sums_would_be_rounded_is_refused():
    T = np.repeat([[2**47 + 1, -(2**47)]], 100, axis=1)
    with pytest.raises(ValueError, match=r"at most 2\*\*52"):
        hs.nearest(T, rows=1, integer=True)


@pytest.mark.parametrize(("upper", "total"), [(3 - 4e-16, 3), (3 - 1e-10, 2)])
def test_only_rounding_extends_the_range_of_a_total(upper, total):
    found = hs.nearest([[2, 3]], rows=hs.Totals(upper=upper), integer=True)
    assert found.x.sum() == found.rows[0] == total
