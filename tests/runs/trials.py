"""Plain trials for process pools, whose workers import this module."""

import warnings

import ml_dtypes
import numpy as np
import pandas as pd


def of_every_kind(rng, point, data):
    x = point["scale"] * rng.normal(size=3) + data.sum()
    if x[0] > 11.2:
        raise ArithmeticError(f"no fit for {x[0]:.3f}")
    if x[1] > 10.5:
        warnings.warn("slow to converge", RuntimeWarning, stacklevel=1)
    partly = {"always": np.float32(x[0])} | ({"sometimes": x[1] > 10} if x[2] > 10 else {})
    return {
        "whole": {
            "boolean": x[0] > 10,
            "integer": int(-9 * x[1]),
            "half": ml_dtypes.bfloat16(x[2]),
            "array": x,
        },
        "partly": partly,
        "labelled": pd.Series(x[:2], ["a", "b"]).sort_values(),
        **({"rare": {"value": 1}} if x[2] > 11 else {}),
    }


def typed_miss(rng, point):
    draw = rng.normal()
    return {"float": float(draw > 1.5), "boolean": draw > 1.5, "number": draw, "integer": -int(draw > 0)}


def adds_to_shared(rng, point, y):
    y += 1
    return y[0] + rng.random()


def draws_from_shared(rng, point, holder):
    return holder.generator.random() + 0 * rng.random()


def warns_at_times(rng, point):
    if (draw := rng.random()) < 0.3:
        warnings.warn("did not converge", RuntimeWarning, stacklevel=1)
    return draw
