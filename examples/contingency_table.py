"""Fit a simulated three-way table to two-way margins that are known from elsewhere."""

import numpy as np
import xarray as xr

import hsops as hs

labels = {"age": ["young", "middle", "old"], "area": ["town", "country"], "travel": ["car", "bus"]}
rng = np.random.default_rng(0)
population = xr.DataArray(rng.integers(2000, 9000, (3, 2, 2)), labels)
survey = population.copy(data=100 * rng.poisson(population / 100))

known = {
    ("age", "area"): population.sum("travel"),
    ("area", "travel"): population.sum("age"),
    ("age", "travel"): population.sum("area"),
}
raked = hs.rescale(survey, margins=known).x
print(raked.to_series().unstack().round())
for name, table in {
    "survey": survey,
    "rescale": raked,
    "nearest": hs.nearest(survey, margins=known, variance=survey, lower=0).x,
    "project_tensor": hs.project_tensor(survey, known),
}.items():
    print(f"mean error of {name}: {float(abs(table - population).mean()):.0f}")
