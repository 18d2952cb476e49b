"""Fits a PEtab problem and plots it. Give its YAML file, or set NLIDENT_DATA for Boehm's."""

import sys

import benchmark_data
import nlident as nl


def main(path=None):
    problem = nl.from_petab(path or benchmark_data.locate("petab/Boehm_JProteomeRes2014"))
    result = nl.fit(problem.model, problem.data, priors=problem.priors)
    print(result)
    return result


if __name__ == "__main__":
    main(*sys.argv[1:2]).plot().savefig("petab.png")
