#include "integrator/trajectory.hpp"

#include <algorithm>
#include <cmath>
#include <optional>
#include <random>
#include <stdexcept>
#include <vector>

#include "integrator/tape.hpp"
#include "runtime/buffer.hpp"

namespace nlident {

void integrated_step(const double*, const double*, const double*, double, double, double*) {
  throw std::invalid_argument("this kernel does not take a model with error control");
}

const IntegratedModel* as_integrated(const nlident_model& model) {
  const bool is_marked = model.step.value == integrated_step;
  return is_marked ? reinterpret_cast<const IntegratedModel*>(&model) : nullptr;
}

struct Trajectory::State {
  State(const IntegratedModel& given, const double* constants, const double* values)
      : model(given), parameters(values), states(given.flow.states - 1) {
    run.flow = &given.flow;
    run.settings = given.settings;
    run.constants = constants;
    run.context = this;
    run.poll = [](void* self) { static_cast<State*>(self)->watch->check(); };
  }

  // One column for any unknown states, and the unknown parameters dealt out to the others.
  void seed_at_random(const double* x) {
    std::minstd_rand random;
    const auto around = [&](double size) {
      return (size != 0 ? size : 1) * (random() % 1024 / 1024.0 + 0.5) * (random() & 256 ? 1 : -1);
    };
    const auto is_unknown = [&](int index) { return !model.is_unknown || model.is_unknown[index]; };
    seeds.clear();
    for (int i = 0; i < states; ++i) {
      if (is_unknown(i)) seeds.push_back({0, i, around(x[i])});
    }
    const int first = !seeds.empty();
    for (int column = first; column < run.columns; ++column) {
      for (int j = column - first; j < model.flow.parameters; j += run.columns - first) {
        if (!model.moves_states[j] || !is_unknown(model.model.shape.states + j)) continue;
        seeds.push_back({column, states + 1 + j, around(parameters[j])});
      }
    }
  }

  void allocate() {
    const nl_flow& flow = model.flow;
    const size_t pattern = std::max(flow.free_motion.pattern.size, flow.sliding.pattern.size);
    const size_t n = flow.states, guards = flow.guard_count, width = vector_width();
    memory.emplace(NL_MEMORY(n, size_t{0} + flow.drives + flow.registers, guards, pattern,
                             size_t{0} + flow.parameters, size_t{0} + run.columns, width));
    kernels.lay_out(&run, memory->data);
  }

  const IntegratedModel& model;
  const IntegratorKernels& kernels = integrator_kernels();
  const double* const parameters;
  const int states;
  nl_run run{};
  std::optional<Buffer> memory;
  std::vector<nl_seed> seeds;
  std::vector<size_t> places;  // of the run's columns, among those asked for
  size_t columns = 0;
  std::optional<Tape> tape;
  std::vector<double> pull_memory;
  Watch* watch = nullptr;
  int status = NL_OK;
};

Trajectory::Trajectory(const nlident_model& model, const double* constants,
                       const double* parameters)
    : state_(as_integrated(model) ? new State(*as_integrated(model), constants, parameters)
                                  : nullptr) {}

Trajectory::~Trajectory() { delete state_; }

void Trajectory::differentiate(const int* states, size_t state_count, const int* parameters,
                               size_t parameter_count) {
  State& s = *state_;
  s.columns = state_count + parameter_count;
  for (size_t place = 0; place < s.columns; ++place) {
    const bool is_state = place < state_count;
    const int index = is_state ? states[place] : parameters[place - state_count];
    if (is_state ? index >= s.states : !s.model.moves_states[index]) continue;
    s.seeds.push_back({s.run.columns++, is_state ? index : s.states + 1 + index, 1});
    s.places.push_back(place);
  }
}

void Trajectory::record() {
  state_->tape.emplace();
  state_->run.columns = vector_width();
  state_->run.observe = [](void* self, int what, int which, double amount, const double* values) {
    State& s = *static_cast<State*>(self);
    s.tape->add(s.run, what, which, amount, values);
  };
}

void Trajectory::begin(const double* x, const double* drive) {
  State& s = *state_;
  if (!s.memory) s.allocate();
  if (s.tape) s.seed_at_random(x);
  s.run.seeds = s.seeds.data();
  s.run.seed_count = static_cast<int>(s.seeds.size());
  s.status = s.kernels.begin(&s.run, x, drive, s.parameters);
}

void Trajectory::delay_inputs(double* drive) const {
  const nl_flow& flow = state_->model.flow;
  if (state_->status == NL_BAD_DELAY) {
    std::fill_n(drive + flow.delayed, 4 * flow.delays, NAN);
  } else if (flow.delays) {
    state_->kernels.delay_inputs(&state_->run, drive);
  }
}

void Trajectory::advance(const double* drive, double* x, Watch& watch) {
  State& s = *state_;
  s.watch = &watch;
  if (s.tape) s.tape->open_interval();
  if (s.status == NL_OK) s.status = s.kernels.advance(&s.run, drive);
  if (s.status >= NL_NEEDS_JACOBIAN) throw MissingFunctions(s.status);
  for (int i = 0; i < s.states; ++i) x[i] = s.status == NL_OK ? s.run.x[i] : NAN;
}

void Trajectory::sensitivities(double* matrix) const {
  const State& s = *state_;
  const size_t width = vector_width();
  for (size_t j = 0; j < s.places.size(); ++j) {
    const double* column = s.run.sensitivity + j / width * s.run.n * width + j % width;
    for (int i = 0; i < s.states; ++i) {
      matrix[i * s.columns + s.places[j]] = s.status == NL_OK ? column[i * width] : NAN;
    }
  }
}

void Trajectory::pull(double* adjoint, double* gradient, Watch& watch) {
  State& s = *state_;
  const nl_flow& flow = s.model.flow;
  const size_t n = s.run.stride;
  const int slots = std::max({flow.free_motion.rate.slots, flow.free_motion.jacobian.slots,
                              flow.sliding.rate.slots, flow.sliding.jacobian.slots,
                              flow.margins.slots, flow.jump.slots});
  s.pull_memory.resize((2 * NL_MOST_STAGES + 3) * n + flow.guard_count + slots);
  double* const own = s.pull_memory.data();
  double* const points = own + (NL_MOST_STAGES + 2) * n;
  double* const selector = points + (NL_MOST_STAGES + 1) * n;
  Pull pull{own, gradient, 0, own + 2 * n, points, own + n, selector, selector + flow.guard_count};
  std::copy_n(adjoint, s.states, own);
  own[s.states] = 0;
  size_t count = 0;
  s.tape->unwind_interval(s.run, [&](int what, int which, double amount) {
    if (++count % 16 == 0) watch.check();
    s.kernels.pull(&s.run, what, which, amount, pull);
  });
  for (int i = 0; i < s.states; ++i) adjoint[i] = s.status == NL_OK ? own[i] : NAN;
}

void Trajectory::move_history(const double* history, size_t dropped) {
  State& s = *state_;
  s.run.settings.history = history;
  for (int j = 0; j < s.model.flow.delays && dropped; ++j) s.run.cursors[j] -= dropped;
}

size_t Trajectory::oldest_row() const {
  const double* cursors = state_->run.cursors;
  return static_cast<size_t>(*std::min_element(cursors, cursors + state_->model.flow.delays));
}

RunReport Trajectory::report() const {
  const nl_run& run = state_->run;
  const double time = run.v[run.flow->time] + run.x[run.n - 1];
  return {state_->status, time, run.steps, run.stiff_steps, run.switches};
}

void Trajectory::peaks(double* values) const {
  std::copy_n(state_->run.peak, state_->states, values);
}

}  // namespace nlident
