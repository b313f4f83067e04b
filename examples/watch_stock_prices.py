"""Intervals for tomorrow's price: adaptive ones keep the coverage that fixed ones lose."""

import numpy as np

import lal_jax as lal
from _datasets import load
from _report import options, panels, save, table

arguments = options(__doc__)
ALPHA, CALIBRATION = 0.1, 200
prices = load("stock_prices").to_numpy()
y, forecast, later = prices[1:], prices[:-1], slice(CALIBRATION, None)  # tomorrow's price will be today's

rule = lal.conformal.fit_intervals(y[:CALIBRATION], forecast[:CALIBRATION], ALPHA)
intervals = {"fixed": rule.predict(forecast)}
for method in ("quantile", "aci", "decay"):
    intervals[method] = lal.online.track_intervals(y, forecast, ALPHA, method=method)
covered = {
    name: lal.conformal.summarize(y, sets, where=np.arange(len(y)) >= CALIBRATION).coverage
    for name, sets in intervals.items()
}
table(
    ["90% intervals; stock", *range(1, 11)],
    *([name, *(f"{x:.1%}" for x in row)] for name, row in covered.items()),
)

worst, days = int(np.argmin(covered["fixed"])), np.arange(CALIBRATION, len(y)) + 2
errors = abs(y - forecast)[later, worst]
for ax, name, title in zip(panels(2), ("fixed", "quantile"), ("fixed", "adaptive"), strict=True):
    lal.plot.stream(errors, (intervals[name].high - forecast)[later, worst], times=days, ax=ax)
    ax.set(xlabel="day", ylabel="change in price, dollars", title=f"Stock {worst + 1}, {title}")
save(arguments)
