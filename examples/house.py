"""The heat capacities of a test house, which sun and wind disturb. Needs NLIDENT_DATA."""

import numpy as np

import benchmark_data
import nlident as nl


def measurements():
    """Time is in hours, and heating in kW."""
    path = benchmark_data.locate("rigs/armadillo_data_H2.csv")
    _, outside, heating, _, inside = np.loadtxt(path, delimiter=",", skiprows=1)[:-1].T
    return nl.Data(inside, np.column_stack([outside, heating / 1000]), dt=0.5)


def temperatures(x, u, p, t):
    (wall, room), (outside, heating) = x, u
    inward = (wall - room) / p.Ri
    return [((outside - wall) / p.Ro - inward) / p.Cw, (inward + heating) / p.Ci]


def fit():
    data = measurements()
    starts = {"Ro": 10, "Ri": 1, "Cw": 3, "Ci": 1, "disturbance": 0.1, "sensor": 0.05}
    model = nl.ODEModel(
        temperatures,
        {name: nl.Param(start, log=True) for name, start in starts.items()},
        x0=[nl.Param(25.0), data.y[0]],
        output=lambda x, u, p, t: x[1],
        inputs="linear",
        sigma=lambda y, p: p.sensor,
        process_noise=lambda p: [p.disturbance, 0],
    )
    return nl.fit(model, data)


def main():
    result = fit()
    print(result)
    wall = result.model.states(measurements(), smooth=True)
    print(f"At the end the wall is at {wall.x[-1, 0]:.2f} +- {wall.std[-1, 0]:.2f} degrees.")
    return result


if __name__ == "__main__":
    main()
