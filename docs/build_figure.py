"""Draw the README's figure, from the README's first example: python docs/build_figure.py"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

import spatialcvx as sx

readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
example = {}
exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], example)

figure, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4.4), width_ratios=[1.25, 1], layout="constrained")
sx.plot.path(example["model"], ax=left)
sx.plot.coefficients(example["model"], ax=right, standardize=True)
figure.savefig(Path(__file__).with_name("baltimore.png"), dpi=100)
