// Free-run simulation. Arrays have a row for each sample, experiment after experiment.
#pragma once

#include "nlident/execution.hpp"
#include "nlident/problem.hpp"

namespace nlident {

// Half the sum of squared residuals. It is not finite if any state, or any output that has a
// measurement, is not. `residuals` may be null; a missing value has the residual 0.
double cost(const nlident_model& model, Problem& problem, const Point& point, double* residuals,
            const Execution& execution = {});

// Outputs are NaN wherever a state is not finite. `states` may be null.
void simulate(const nlident_model& model, Problem& problem, const Point& point, double* outputs,
              double* states, const Execution& execution = {});

// Forecast i starts from row i of `states` at row i of `drive`, and takes `steps` steps.
struct Forecasts {
  std::size_t count = 0;
  std::size_t steps = 0;
  const double* states = nullptr;
  const double* drive = nullptr;  // count + steps rows
};

// Writes the output at which each forecast arrives. They run side by side in vector lanes.
void forecast(const nlident_model& model, const double* parameters, const Forecasts& starts,
              double* outputs, const Execution& execution = {});

}  // namespace nlident
