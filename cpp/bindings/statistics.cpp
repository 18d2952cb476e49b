// Sums over the samples. Each matrix has a column for each output.
#include <cstring>
#include <numeric>
#include <optional>

#include "bindings.hpp"
#include "statistics/sums.hpp"

namespace nlident::bindings {
namespace {

Signal column(const std::optional<Array>& array, const Array& like, size_t index) {
  return {array ? sized(*array, like.size()) + index : nullptr, static_cast<size_t>(like.shape(1))};
}

// A row of numbers for each output.
template <class Sum>
Array rows_of(size_t outputs, Sum sum) {
  constexpr size_t kSize = sizeof sum(0);
  Array rows = matrix(outputs, kSize / sizeof(double));
  for (size_t j = 0; j < outputs; ++j) {
    const auto sums = sum(j);
    std::memcpy(rows.mutable_data(j), &sums, kSize);
  }
  return rows;
}

py::tuple residual_sums_of(const Array& model, const Array& measured, const Array& given,
                           const Array& weights, const std::optional<Array>& pulls,
                           const std::optional<Array>& stiffness,
                           const std::vector<size_t>& lengths, const std::vector<double>& sizes) {
  sized(model, std::accumulate(lengths.begin(), lengths.end(), size_t{0}) * model.shape(1));
  Array levels = matrix(model.shape(1), lengths.size());
  const Array rows = rows_of(model.shape(1), [&](size_t j) {
    const auto own = [&](const std::optional<Array>& array) { return column(array, model, j); };
    return residual_sums(
        {own(model), own(measured), own(given), own(weights), own(pulls), own(stiffness)}, lengths,
        sizes.at(j), levels.mutable_data(j));
  });
  return py::make_tuple(rows, levels);
}

Array difference_of(const Array& first, const Array& second, const Array& measured,
                    const Array& weights) {
  return rows_of(first.shape(1), [&](size_t j) {
    const auto own = [&](const Array& array) { return column(array, first, j); };
    return difference(own(first), own(second), own(measured), own(weights), first.shape(0));
  });
}

}  // namespace

void bind_statistics(py::module_& module) {
  module.def("residual_sums", residual_sums_of);
  module.def("difference", difference_of);
  module.def("levinson", [](const Array& lagged) {
    std::vector<double> shares;
    const auto coefficients = levinson(lagged.data(0), lagged.size() - 1, shares);
    return py::make_tuple(Array(coefficients.size(), coefficients.data()), shares);
  });
}

}  // namespace nlident::bindings
