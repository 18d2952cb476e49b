"""A NARMAX model's equation, evaluated a sample at a time."""

import math

import numpy as np

from nlident._types import Floats
from nlident.experiments import Experiment, columns, inputs_of
from nlident.narmax.equation import Equation
from nlident.narmax.terms import INPUT, NOISE, OUTPUT


def run(model: Equation, data: Experiment, measured: int) -> Floats:
    """Predicts from the first `measured` outputs one step ahead, and runs freely after them."""
    structure, head = model.structure, model.head(data, measured)
    offsets, functions = structure.offsets, structure.vocabulary.functions
    predicted = np.full((len(data), head.shape[1]), np.nan)
    predicted[: len(head)] = head
    y, e = predicted - offsets[OUTPUT], np.zeros((len(data) + 1, head.shape[1]))
    signals = {OUTPUT: y, INPUT: columns(inputs_of(data)) - offsets[INPUT], NOISE: e}
    for t in range(structure.memory, len(data)):
        sides = np.array([np.zeros(head.shape[1]), np.ones(head.shape[1])])
        for part, coefficient in zip(structure.parts, model.coefficients, strict=True):
            sides[int(part.in_denominator), part.output] += coefficient * math.prod(
                functions.get(function, float)(signals[kind][max(t - lag, -1), channel])
                for function, kind, channel, lag in part.term
            )
        output = sides[0] / sides[1]
        predicted[t] = offsets[OUTPUT] + output
        y[t] = np.where(np.isnan(y[t]), output, y[t])
        e[t] = y[t] - output
    return predicted
