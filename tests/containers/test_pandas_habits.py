"""Labels as pandas makes them: named axes, groupby, value_counts and categories."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hsops as hs


@pytest.mark.parametrize("name", ["data_vars", "is_sparse", "dtype", "_mask", "matvec", "tocsr"])
def test_a_column_or_an_attribute_may_have_any_name(name):
    frame = pd.DataFrame({name: [1.0, 3], "b": [1.0, 5]})
    for T in frame, xr.DataArray(frame, attrs={name: True}):
        assert_allclose(hs.project(T, rows=4), [[2, 2], [1, 3]])
        assert_allclose(hs.nearest(T, rows=4, lower=0 * T, variance=T).x, [[2, 2], [1.5, 2.5]])
        assert_allclose(hs.rescale(T, margins={0: 4}).x, [[2, 2], [1.5, 2.5]])


def test_a_dataset_is_not_one_table():
    with pytest.raises(TypeError, match="T is a Dataset"):
        hs.project(xr.Dataset({"a": (("y", "x"), np.eye(2))}), rows=1)
