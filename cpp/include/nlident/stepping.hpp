// A model's step under error control, and a sample at a time.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "nlident/execution.hpp"
#include "nlident/problem.hpp"

namespace nlident {

// A time within the interval that follows a sample.
struct MeshPoint {
  std::size_t sample;
  double fraction;
};

// Where to split an experiment's intervals, so that each step of a fourth-order method differs from
// two half steps by at most `tolerance`, relative to each state. The point has one initial state.
// There is no answer if the states do not stay finite, or if it takes more than `most` steps.
std::optional<std::vector<MeshPoint>> choose_mesh(const nlident_model& model,
                                                  const Experiment& experiment, const Point& point,
                                                  double tolerance, std::size_t most,
                                                  const Execution& execution = {});

// Evaluates a model at one state and drive at a time, in plain arrays, without allocating. The
// model must outlive it.
class Stepper {
 public:
  Stepper(const nlident_model& model, const double* parameters);
  ~Stepper();

  void set_drive(const double* drive);
  void output(const double* x, double* y);

  // Crosses the part of the interval that begins at `from`, in equal steps. `next` may be x.
  void advance(const double* x, double* next, int substeps = 1, double from = 0, double span = 1);

  // Crosses the interval in spans of at most `longest`, each halved until its two halves change no
  // state by more than `tolerance`, relatively. Returns false if `most` trials are not enough.
  bool advance_accurately(const double* x, double* next, double tolerance, int most,
                          double longest = 1);

 private:
  struct Memory;
  const nlident_model& model_;
  std::unique_ptr<Memory> memory_;
};

}  // namespace nlident
