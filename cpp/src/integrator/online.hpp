#pragma once

#include <vector>

#include "integrator/trajectory.hpp"
#include "runtime/buffer.hpp"

namespace nlident {

// A trajectory whose inputs become known a sample at a time. It keeps what its delays still need.
class OnlineRun {
 public:
  // `delayed` lists the inputs that have a dead time. The model must outlive the run.
  OnlineRun(const nlident_model& model, const double* parameters, std::vector<size_t> delayed);

  void reset();

  // Is told the present sample's inputs and their change to the next, and completes its drive. It
  // may be told again, with others.
  void arrive(const double* x, const double* inputs, const double* changes, double* drive);

  // Moves x to the next sample. After a failure x is NaN, and the run begins anew from the next x.
  void advance(const double* drive, double* x, const Execution& execution);

  int status() const { return trajectory_.report().status; }

 private:
  void add_row(double time, const double* inputs, const double* changes);

  const nl_flow& flow_;
  const std::vector<double> parameters_;
  const Buffer constants_;
  const std::vector<size_t> delayed_;
  Trajectory trajectory_;
  std::vector<double> history_;
  size_t past_rows_ = 0;
  bool is_running_ = false;
};

}  // namespace nlident
