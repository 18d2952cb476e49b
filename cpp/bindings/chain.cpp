#include "dynamics/blocks/chain.hpp"

#include "bindings.hpp"

namespace nlident::bindings {

void bind_chain(py::module_& module) {
  module.def("solve_chain", [](const Array& own, const Array& shared, const Array& damping) {
    const size_t segments = own.shape(0), n = own.shape(1) / 2, p = shared.shape(1) - 1;
    const size_t rows = shared.shape(0), unknowns = p + segments * n;
    const Chain chain{segments, n,
                      p,        sized(own, segments * 2 * n * (2 * n + p + 1)),
                      rows,     sized(shared, rows * (p + 1))};
    Array step(unknowns), transitions({segments, n, n + p});
    const double* diagonal = sized(damping, unknowns);
    double *d = step.mutable_data(), *maps = transitions.mutable_data();
    const double explained =
        without_gil([&] { return solve(chain, diagonal, d, maps, interruptible(1)); });
    return py::make_tuple(step, explained, transitions);
  });
}

}  // namespace nlident::bindings
