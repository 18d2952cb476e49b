"""A model of the Silverbox circuit from data alone, in one call. Needs NLIDENT_DATA."""

import benchmark_data
import nlident as nl


def fit(train, **options):
    search = nl.Narmax(ny=10, nu=range(11), degree=3, n_terms=40)
    return nl.fit(search, train, focus="simulation", **options)


def main():
    train, tests = benchmark_data.silverbox()
    result = fit(train)
    print(result, end="\n\n")
    for name, test in tests.items():
        print(f"{name}: {1000 * benchmark_data.score(result.model, test, warmup=50):.3f} mV")


if __name__ == "__main__":
    main()
