// The dense algebra of a trust-region step.
#include "linear/quadratic.hpp"

#include "bindings.hpp"
#include "linear/singular.hpp"

namespace nlident::bindings {
namespace {

using Flags = py::array_t<bool, py::array::c_style | py::array::forcecast>;

SmallFactor factor_of(const Array& array) {
  if (array.ndim() != 2 || array.shape(1) == 0) throw py::value_error("that is not a factor");
  return {array.data(), static_cast<size_t>(array.shape(0)), array.shape(1) - size_t{1}};
}

py::tuple triplets_of(const Array& given) {
  const size_t rows = given.shape(0), columns = given.shape(1);
  Array left = matrix(columns, rows), values(columns), right = matrix(columns, columns);
  singular_triplets(sized(given, rows * columns), rows, columns, left.mutable_data(),
                    values.mutable_data(), right.mutable_data());
  return py::make_tuple(left, values, right);
}

py::tuple norms_of(const Array& array) {
  const SmallFactor factor = factor_of(array);
  Array norms(factor.unknowns);
  return py::make_tuple(norms, column_norms(factor, norms.mutable_data()));
}

py::tuple linearised(const Array& array, const Array& scale) {
  const SmallFactor factor = factor_of(array);
  Array scaled = matrix(factor.rows, factor.unknowns), gradient(factor.unknowns);
  linearise(factor, sized(scale, factor.unknowns), scaled.mutable_data(), gradient.mutable_data());
  return py::make_tuple(scaled, gradient);
}

py::tuple rescaled(const Array& theta, const Array& norms, const Array& per_width,
                   const Flags& is_logarithm, const Array& old_sizes, double residual_norm,
                   bool cautious) {
  const size_t n = is_logarithm.size();
  Array scale(n), sizes(n, sized(old_sizes, n));
  const Unknowns unknowns{n,
                          sized(theta, n),
                          sized(norms, n),
                          sized(per_width, n),
                          is_logarithm.data(),
                          sizes.mutable_data()};
  const bool is_any_weak = rescale(unknowns, residual_norm, cautious, scale.mutable_data());
  return py::make_tuple(scale, sizes, is_any_weak);
}

Array step_of(const Array& curvatures, const Array& slopes, double radius) {
  const size_t n = slopes.size();
  Array step(n);
  step_within(sized(curvatures, n), slopes.data(), n, radius, step.mutable_data());
  return step;
}

}  // namespace

void bind_quadratic(py::module_& module) {
  module.def("singular_triplets", triplets_of);
  module.def("column_norms", norms_of);
  module.def("linearised", linearised);
  module.def("rescaled", rescaled);
  module.def("step_within", step_of);
}

}  // namespace nlident::bindings
