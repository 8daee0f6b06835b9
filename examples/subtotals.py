"""Fit a table of sales to each product's subtotals by region, and to each city's total."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hsops as hs

from figures import save

rng = np.random.default_rng(0)
products = ["tea", "coffee", "cocoa", "juice", "milk"]
region = pd.Series(
    {"Oslo": "north", "Turku": "north", "Riga": "north", "Lyon": "west", "Ghent": "west"}
    | {"Porto": "south", "Bari": "south", "Split": "south"}
)
truth = pd.DataFrame(rng.uniform(20, 100, (5, 8)), products, region.index)
survey = truth * rng.lognormal(0.1, 0.15, truth.shape)

e = pd.get_dummies(region)  # One column for each region, which is true for its cities.
subtotals, cities = truth @ e.astype(float), truth.sum()
table = hs.project(survey, e=e, rows=subtotals, cols=cities)
plain = hs.project(survey, rows=truth.sum(axis=1), cols=cities)

print(table.round(1))
for name, own in {"survey": survey, "row totals": plain, "subtotals": table}.items():
    print(f"{name}: off by {np.linalg.norm(own - truth):.1f}")

figure = plt.figure(figsize=(13, 5), layout="constrained")
for own, title, part in zip(
    (survey, table), ("Survey", "Projected"), figure.subfigures(1, 2), strict=True
):
    hs.plot.margins(own, e=e, rows=subtotals, cols=cities, figure=part).suptitle(title)
save(figure, "subtotals")
