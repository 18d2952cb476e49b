// A nonlinear model in every form that the struct allows, and a plain simulation of it.
#pragma once

#include "dense.hpp"
#include "nlident/problem.hpp"
#include "nlident/sensitivity.hpp"

namespace nlident::tests {

constexpr size_t kDrives = 2, kOutputs = 2, kParameters = 3;

// The drive is an input and the sample's interval. A static model has no x.
void step(const double* p, const double* x, const double* v, double from, double span,
          double* next);
void observe(const double* p, const double* x, const double* v, double* y);

enum class Derivatives { kAdjoint, kJacobian, kTangent };
nlident_model make_model(int states, int lanes, Derivatives derivatives = Derivatives::kAdjoint);

// While one exists, each call of the model's value functions takes a millisecond.
struct Slow {
  Slow();
  ~Slow();
};

// Experiments with weights and missing values, and a point at which to evaluate a model on them.
struct Case {
  Case(const nlident_model& its_model, std::vector<size_t> sample_counts, int step_count = 1);

  std::vector<Experiment> experiments() const;
  Problem problem() const { return {model.shape, experiments(), loss}; }
  Point point() const { return {unknowns.data(), unknowns.data() + kParameters, substeps}; }

  // These call no kernel.
  Values outputs(const Values& at, Values* trajectory = nullptr) const;
  Values residuals(const Values& at) const;
  double cost(const Values& at) const;

  // [J r] by differences, over [chosen parameters, each experiment's chosen states, r].
  Dense rows(const Columns& columns) const;

  // Moves rows from the kernels' order of columns to that one. Experiment i has heights[i] rows,
  // and any that follow are over the parameters and r alone.
  Dense widen(const Columns& columns, const Values& own, const std::vector<size_t>& heights,
              const Values& shared = {}) const;

  nlident_model model;
  std::vector<size_t> lengths;
  int substeps;
  size_t states, samples;
  Values unknowns;  // the parameters, then each experiment's initial state
  Values drive, measured, weight;
  Loss loss;
};

// Crosses static and dynamic models, one lane and all, and lengths that leave lanes idle, end
// within a bundle, and need several shards.
void for_each_case(const std::function<void(Case&)>& test,
                   Derivatives derivatives = Derivatives::kAdjoint);

}  // namespace nlident::tests
