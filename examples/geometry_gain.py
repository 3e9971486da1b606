"""Draw the README's picture: ``python examples/geometry_gain.py docs/images/geometry_gain.png``.

Run it in the root of a clone. A second argument is the time limit, by default 60 seconds.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import fastdvh

result = fastdvh.sweep(
    "data/tg119_matrad.mat",
    protocol="data/tg119.toml",
    structure="Core",
    tau=np.arange(16, 37, 2),
    time_limit=float(sys.argv[2]) if sys.argv[2:] else 60,
)
tau = [point.tau for point in result.points]
free, proven, attained = (
    np.array([getattr(point, name) for point in result.points], dtype=float) * 100
    for name in ("moment_only", "proven", "attained")
)

figure = Figure(figsize=(7.5, 4), layout="constrained")
axes = figure.add_subplot(xlabel="Dose (Gy)", ylabel="Volume (%)", xticks=tau, ylim=(0, 104))
axes.set_title("TG-119 core: the highest DVH of any plan within the protocol's limits")
axes.plot(tau, free, "--", color="#777777", label="Bound from the core's limits alone")
axes.fill_between(tau, proven, free, color="#009E73", alpha=0.25, lw=0, label="What geometry gains")
axes.plot(tau, proven, ".-", color="#D55E00", label="Proven: no plan is higher")
axes.plot(tau, attained, ".-", color="#0072B2", label="Attained by a real plan")
axes.plot(28, 90, "v", color="black", label="The criterion V28Gy ≤ 90%")
axes.legend(loc="lower left")
axes.grid(alpha=0.25)
figure.savefig(sys.argv[1], dpi=130)
