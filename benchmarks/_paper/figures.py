"""Plots of the error against steps or time, one panel for each problem."""

import _harness as harness
from matplotlib.figure import Figure

STYLES = ["-", "--", "-.", ":"]


def draw(panels, path, *, columns):
    """A panel has a title, an x-axis label, and curves with ``x``, ``rse`` and ``label``."""
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(9.6, 2.7 * rows + 0.4), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=False):
        for k, curve in enumerate(panel["curves"]):
            axes.semilogy(curve["x"], curve["rse"], STYLES[k % len(STYLES)], label=curve["label"])
        axes.set(title=panel["title"], xlabel=panel["axis"], xlim=(0, None), ylim=(1e-12, 10))
        axes.title.set_fontsize(10)
        axes.ticklabel_format(axis="x", scilimits=(-2, 3), useMathText=True)
        axes.grid(alpha=0.3)
    for axes in grid[:, 0]:
        axes.set_ylabel("relative squared error")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    harness.save_figure(figure, path)
