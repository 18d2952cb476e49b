#pragma once

#include <cstdint>
#include <optional>
#include <tuple>

#include "bindings.hpp"
#include "nlident/problem.hpp"

namespace nlident::bindings {

// The drive, measurements and weights of an experiment.
using Arrays = std::tuple<Array, std::optional<Array>, std::optional<Array>>;

// The first two or all four members of a Loss, with numbers for the enumerations.
using LossFields = py::tuple;

inline Loss as_loss(const LossFields& fields) {
  Loss loss{static_cast<LossKind>(fields[0].cast<int>()), fields[1].cast<std::vector<double>>()};
  if (fields.size() > 2) {
    loss.likelihood = static_cast<Likelihood>(fields[2].cast<int>());
    loss.plain_outputs = fields[3].cast<std::size_t>();
  }
  return loss;
}

inline const nlident_model& model_at(std::uintptr_t address) {
  return *reinterpret_cast<const nlident_model*>(address);
}

inline std::vector<Experiment> views(const nlident_shape& shape,
                                     const std::vector<Arrays>& arrays) {
  std::vector<Experiment> experiments;
  for (const auto& [drive, measured, weight] : arrays) {
    const std::size_t samples = drive.shape(0), values = samples * shape.outputs;
    experiments.push_back({samples, sized(drive, samples * shape.drives),
                           measured ? sized(*measured, values) : nullptr,
                           weight ? sized(*weight, values) : nullptr});
  }
  return experiments;
}

}  // namespace nlident::bindings
