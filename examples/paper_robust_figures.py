"""The four figures of the robust spatial single-index paper (doi:10.3390/e25020230).

    python examples/paper_robust_figures.py FOLDER

As in the paper, the grid has 16 points a side, and a fitted surface is that of the replication with the median error.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from paper_robust import model

from spatialcvx.simulate import IndexDesign

SIDE = 16
FUNCTIONS = {"z1": "$g_1 = \\sin t$", "z2": "$g_2 = 3t^2$", "z3": "$g_3 = t/6$"}
LOSSES = {"expsquared": "exponential squared", "squared": "squared", "lad": "LAD"}


def fitted_functions(sample, loss):
    """The fitted value of each function at each unit."""
    fit = model(loss, "adaptive_lasso").set_params(weights=sample.weights, progress=False).fit(sample.X, sample.y)
    return fit.functions(sample.X[sample.coef.index] @ fit.coef_).set_axis(sample.X.index)


def median_case(design, loss, names, replications):
    """The true and the fitted functions of the replication whose error in the named ones is the median."""
    cases = []
    for number in range(replications):
        sample = design([0, number])
        cases.append((sample.functions, fitted_functions(sample, loss)))
    errors = [np.mean((fitted - true)[names].to_numpy() ** 2) for true, fitted in cases]
    return cases[np.argsort(errors)[replications // 2]]


def draw(path, title, panels, same_scale=False):
    """A row of surfaces. A panel is its title, the values at the units, and the truth to show as a mesh, or None."""
    figure, axes = plt.subplots(1, len(panels), figsize=(4.2 * len(panels), 4.2), subplot_kw={"projection": "3d"})
    plane = np.meshgrid(0.5 * np.arange(SIDE), 0.5 * np.arange(SIDE))
    for ax, (name, values, truth) in zip(axes, panels, strict=True):
        ax.plot_surface(*plane, values.to_numpy().reshape(SIDE, SIDE), cmap="viridis", alpha=0.9)
        if truth is not None:
            ax.plot_wireframe(*plane, truth.to_numpy().reshape(SIDE, SIDE), color="grey", linewidth=0.4)
        ax.set(title=name, xlabel="$u_1$", ylabel="$u_2$")
    if same_scale:
        limits = [ax.get_zlim() for ax in axes]
        plt.setp(axes, zlim=(np.min(limits), np.max(limits)))
    figure.suptitle(title)
    figure.savefig(path, dpi=110, bbox_inches="tight", pad_inches=0.3)
    plt.close(figure)


def compare_losses(path, title, design, replications):
    panels = []
    for loss, name in LOSSES.items():
        true, fitted = median_case(design, loss, ["z3"], replications)
        if not fitted["z3"].any():
            name += " (dropped)"
        panels.append((name, fitted["z3"], true["z3"]))
    draw(path, f"{title}; the mesh is the truth", panels, same_scale=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replications", type=int, default=100)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    true = IndexDesign(n=SIDE**2, jitter=0.0)(0).functions
    panels = [(title, true[name], None) for name, title in FUNCTIONS.items()]
    draw(args.folder / "figure1.png", "The true functions", panels)

    true, fitted = median_case(IndexDesign(n=SIDE**2), "expsquared", list(FUNCTIONS), args.replications)
    panels = [(title, fitted[name], true[name]) for name, title in FUNCTIONS.items()]
    draw(args.folder / "figure2.png", "Fitted with the exponential squared loss; the mesh is the truth", panels)

    outliers = IndexDesign(n=SIDE**2, outliers=0.05, variance_spread=0.0)
    compare_losses(args.folder / "figure3.png", "$g_3$ with 5% outliers", outliers, args.replications)
    removed = IndexDesign(n=SIDE**2, removed=0.5, block=12)
    compare_losses(args.folder / "figure4.png", "$g_3$ with half of the weights removed", removed, args.replications)


if __name__ == "__main__":
    main()
