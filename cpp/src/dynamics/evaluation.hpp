#pragma once

#include <functional>
#include <vector>

#include "dynamics/kernels.hpp"
#include "dynamics/storage.hpp"
#include "nlident/execution.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace nlident {

// One kernel call's view of a model at a point: checked, with its constants prepared.
class Evaluation {
 public:
  Evaluation(const nlident_model& model, Problem& problem, const Point& point,
             bool keep_outputs = false);

  // Called for each run of finite cost, while its trajectory is still in cache.
  using AfterRun = std::function<void(size_t shard, const Run& run, Watch& watch)>;

  // Simulates and returns the cost. With `reuse`, a stored trajectory of this point is kept.
  double sweep(const Execution& execution, const AfterRun& after = nullptr, bool reuse = false);

  Problem::Storage& storage;
  const Recursions& recursions;
  Frame frame;
  const double* cotangent = nullptr;  // replaces the residuals once the cost is known

 private:
  double forward(const Run& run, int threads, Watch& watch) const;

  Buffer constants_;
  std::vector<double> point_;
};

// From within a task, whose watch this is. The sections get the threads if no other task has them.
void for_each_section(const Run& run, int threads, Watch& watch, const Task& task);

// The worst over a few hundred blocks of the trajectory that the last kernel left at this point.
StepErrors step_errors(const nlident_model& model, Problem& problem, const Point& point,
                       const Execution& execution);

// Checks the model against a shape, and returns its constants at the point.
Buffer prepare(const nlident_model& model, const nlident_shape& shape, const Point& point);

}  // namespace nlident
