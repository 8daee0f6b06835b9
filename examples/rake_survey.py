"""Rake a simulated survey to census totals, and calibrate it with bounds on the weights."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hsops as hs

from figures import save

rng, size = np.random.default_rng(0), 200_000
people = pd.DataFrame(
    {
        "sex": rng.choice(["female", "male"], size),
        "age": rng.choice(["18-34", "35-59", "60+"], size, p=[0.3, 0.4, 0.3]),
        "area": rng.choice(["city", "town", "country"], size, p=[0.45, 0.35, 0.2]),
    }
)
young, old, city = people["age"] == "18-34", people["age"] == "60+", people["area"] == "city"
people["cycles"] = rng.random(size) < 0.2 + 0.3 * young - 0.15 * old + 0.2 * city

# The young, men and those who live in cities answer less often.
chance = 0.04 * 0.5**young * 1.5**old * 0.6**city * 0.8 ** (people["sex"] == "male")
survey = people[rng.random(size) < chance].set_index(["sex", "age", "area"])
census = {
    ("sex", "age"): people.groupby(["sex", "age"]).size(),
    "area": people["area"].value_counts(),
}

equal = pd.Series(size / len(survey), survey.index)
bounds = {"lower": 0.45 * equal, "upper": 2.5 * equal}
weights = {
    "unweighted": equal,
    "raked": hs.rescale(equal, margins=census).x,
    "bounded": hs.nearest(equal, margins=census, variance=equal, **bounds).x,
}
print(
    f"{len(survey)} respondents. Share who cycle in the population: {people['cycles'].mean():.1%}"
)
for name, w in weights.items():
    share, factors = np.average(survey["cycles"], weights=w), w / equal
    print(f"{name}: {share:.1%}, with factors from {factors.min():.2f} to {factors.max():.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
shares = {"census": census["sex", "age"]} | {
    name: weights[name].groupby(["sex", "age"]).sum() for name in ("unweighted", "raked")
}
table = (100 / size * pd.DataFrame(shares)).rename_axis([None, None])
table.set_axis(table.index.map("\n".join)).plot.bar(ax=left, rot=0, color=["0.6", "C3", "C0"])
left.set(ylabel="share of the population (%)", ylim=(0, 30), title="Raking restores the margins")
left.legend(ncols=3, loc="upper center")
for name, color in ("raked", "C0"), ("bounded", "C1"):
    right.plot(np.sort(weights[name] / equal), color=color, label=name)
right.set(xlabel="respondents, by weight", ylabel="factor", title="Bounds trim the extreme weights")
right.legend()
save(figure, "rake_survey")
