"""Average consensus: nodes in a ring agree on their mean, by averaging with neighbours.

python docs/examples/consensus.py [PICTURE.png]
"""

import sys

import numpy as np

from rbkvs_sparse import gallery, rbkvs

METHODS = {
    "gossip (s=1, beta=0)": {"s": 1, "beta": 0.0},
    "momentum (s=2, beta=0.45)": {"s": 2, "beta": 0.45},
    "LSQR with sweeps (s=2)": {"s": 2},
    "default": {},
}


def run(nodes=100):
    """For each method, the distance from the mean after each pass, relative to that at first."""
    A = gallery.cycle_graph(nodes)
    values = np.random.default_rng(0).uniform(size=nodes)
    distances = {}
    for name, options in METHODS.items():
        iterates = [values]
        # A x = 0 says that neighbours agree. The solution nearest the start is its mean.
        rbkvs(A, np.zeros(nodes), values, callback=iterates.append, rtol=1e-8, rng=0, **options)
        distance = np.linalg.norm(np.array(iterates) - values.mean(), axis=1)
        distances[name] = distance / distance[0]
    return distances


def draw(distances, path):
    from matplotlib.figure import Figure

    figure = Figure((7, 3), dpi=90, layout="constrained")
    axes = figure.subplots()
    for name, distance in distances.items():
        axes.loglog(np.arange(1, len(distance)), distance[1:], label=name)
    axes.set(xlabel="passes over the edges", ylabel="distance from the mean", ylim=(1e-6, 1))
    figure.legend(frameon=False, fontsize="small", loc="outside right center")
    figure.savefig(path)


if __name__ == "__main__":
    distances = run()
    for name, distance in distances.items():
        print(f"{name:32} {np.flatnonzero(distance < 1e-6)[0]:6} passes to 1e-6")
    if len(sys.argv) > 1:
        draw(distances, sys.argv[1])
