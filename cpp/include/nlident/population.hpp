// Functions for a search, which evaluate its points in vector lanes and on threads.
#pragma once

#include <memory>

#include "nlident/problem.hpp"
#include "nlident/search.hpp"

namespace nlident {

// The cost of a model on experiments, where a point replaces the entries `varied` of `values`: the
// parameters, and then each experiment's initial state. A simulation stops once it has diverged or
// passed its ceiling. The model and the experiments' arrays must outlive the function.
std::unique_ptr<BatchFunction> model_cost(const nlident_model& model,
                                          std::vector<Experiment> experiments,
                                          std::vector<double> values,
                                          std::vector<std::size_t> varied, int substeps,
                                          Execution execution = {}, const Loss& loss = {});

// The one output of a model with no states and no drive, as a function of all its parameters.
std::unique_ptr<BatchFunction> model_value(const nlident_model& model, Execution execution = {});

// With more than one thread, the function must be thread-safe.
std::unique_ptr<BatchFunction> pointwise(std::function<double(const double* x)> function,
                                         std::size_t dimensions, Execution execution = {});

}  // namespace nlident
