// An ODE that the integrator crosses each interval of, in place of a model's step.
#pragma once

#include <cstddef>
#include <exception>

#include "integrator/kernels.hpp"
#include "runtime/watch.hpp"

namespace nlident {

// It passes for an nlident_model with one lane, whose step is `integrated_step`. States beyond the
// flow's own stay as they are.
struct IntegratedModel {
  nlident_model model;
  nl_flow flow;
  nl_settings settings;
  const int* moves_states;  // for each parameter
  // For each state and then each parameter, whether a gradient's error counts. Null: all do.
  const int* is_unknown;
};

// Only a mark, never called.
void integrated_step(const double*, const double*, const double*, double, double, double*);

// Null for any other model.
const IntegratedModel* as_integrated(const nlident_model& model);

// How the run of one experiment went.
struct RunReport {
  int status = NL_OK;
  double time = 0;  // at which it stopped
  double steps = 0, stiff_steps = 0, switches = 0;
};

// Asks the caller for the model again, with the functions that this status is in need of.
struct MissingFunctions : std::exception {
  explicit MissingFunctions(int cause) : status(cause) {}
  int status;
};

// One experiment's run. Nothing here is inline: see dispatch.hpp. For a model that is not
// integrated it must not be used, and takes no memory.
class Trajectory {
 public:
  // `constants` and `parameters` are the model's, and must outlive it.
  Trajectory(const nlident_model& model, const double* constants, const double* parameters);
  Trajectory(const Trajectory&) = delete;
  ~Trajectory();

  // Either of these may come before `begin`. The first asks for sensitivities to some initial
  // states and then some parameters. The second keeps a tape of the steps, which it makes short
  // enough for derivatives in a few random directions.
  void differentiate(const int* states, std::size_t state_count, const int* parameters,
                     std::size_t parameter_count);
  void record();

  void begin(const double* x, const double* drive);

  // Writes the delayed inputs into the drive of the present sample.
  void delay_inputs(double* drive) const;

  // Moves x to the next sample. From a failure on, it is NaN. Throws MissingFunctions.
  void advance(const double* drive, double* x, Watch& watch);

  // Writes the rows of the flow's states in a row-major matrix with the columns asked for.
  void sensitivities(double* matrix) const;

  // Pulls an adjoint back over the last interval on the tape, adding to the parameters' gradient.
  void pull(double* adjoint, double* gradient, Watch& watch);

  // For a history that changes: where it now is, and how many first rows it has lost.
  void move_history(const double* history, std::size_t dropped);
  std::size_t oldest_row() const;

  RunReport report() const;
  void peaks(double* values) const;  // of the flow's states

 private:
  struct State;
  State* state_;
};

}  // namespace nlident
