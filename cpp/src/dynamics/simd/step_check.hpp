// Whether equal steps will do at a state: they are compared with twice as many, from the state
// itself and from one nearby. The latter shows a mode that is unstable but has not been excited.
#pragma once

#include "dynamics/simd/sweep.hpp"

namespace nlident {
namespace {

template <class V>
class StepCheck {
 public:
  StepCheck(const nlident_model& model, const double* constants, int substeps)
      : step_(model.step.value),
        c_(constants),
        nx_(model.shape.states),
        substeps_(substeps),
        memory_(7 * nx_) {}

  void note_peaks(const V* x, V is_used) {
    for (size_t i = 0; i < nx_; ++i)
      peak_[i] = larger(peak_[i], weighted(is_used, magnitude(x[i])));
  }

  // Raises the errors to those of the interval from x, in the lanes that are used.
  void look(const V* x, const double* v, V is_used) {
    constexpr double kNudge = 1e-6;
    V *coarse = peak_ + 3 * nx_, *fine = coarse + nx_, *near_coarse = fine + nx_;
    V *near_fine = near_coarse + nx_, *near = peak_ + 2 * nx_;
    for (size_t i = 0; i < nx_; ++i) near[i] = x[i] + (i % 3 == 1 ? -kNudge : kNudge) * peak_[i];
    cross(x, v, substeps_, coarse);
    cross(x, v, 2 * substeps_, fine);
    cross(near, v, substeps_, near_coarse);
    cross(near, v, 2 * substeps_, near_fine);
    for (size_t i = 0; i < nx_; ++i) {
      const V size = larger(peak_[i], magnitude(fine[i])) + 1e-290;
      const V response = near_fine[i] - fine[i], missed = near_coarse[i] - coarse[i] - response;
      of_states = larger(of_states, weighted(is_used, magnitude(coarse[i] - fine[i]) / size));
      of_slopes = larger(
          of_slopes, weighted(is_used, magnitude(missed) / (kNudge * size + magnitude(response))));
    }
  }

  V of_states{}, of_slopes{};  // relative errors

 private:
  void cross(const V* x, const double* v, int substeps, V* next) const {
    const double span = 1.0 / substeps;
    for (int left = substeps; left-- > 0;) {
      V* const to = left % 2 ? peak_ + nx_ : next;
      step_(c_, raw(x), v, (substeps - 1 - left) * span, span, raw(to));
      x = to;
    }
  }

  const nlident_value step_;
  const double* const c_;
  const size_t nx_;
  const int substeps_;
  const Scratch<V> memory_;
  V* const peak_ = memory_;
};

// Looks at the start of each run, and at every `stride`th block.
template <class V>
StepErrors step_errors(const Frame& frame, const Run* runs, size_t count, size_t stride) {
  StepCheck<V> check(*frame.model, frame.constants, frame.substeps);
  const auto for_each_chosen = [&](auto visit) {
    for (const Run* run = runs; run != runs + count; ++run) {
      const Sweep<V> s(frame, *run);
      size_t t = 0;
      for (const Bundle* bundle = run->begin; bundle != run->end; t -= bundle++->blocks) {
        for (; t < bundle->blocks; t += stride) {
          V is_used;
          for (size_t i = 0; i < kLanes<V>; ++i) lane_of(is_used, i) = t < bundle->lane[i].steps;
          visit(s.states(bundle->first_block + t), s.drive(bundle->first_block + t), is_used);
        }
      }
    }
  };
  for_each_chosen([&](const V* x, const double*, V is_used) { check.note_peaks(x, is_used); });
  for_each_chosen([&](const V* x, const double* v, V is_used) { check.look(x, v, is_used); });
  StepErrors errors{0, 0};
  for (size_t lane = 0; lane < kLanes<V>; ++lane) {
    errors.states = larger(errors.states, lane_of(check.of_states, lane));
    errors.slopes = larger(errors.slopes, lane_of(check.of_slopes, lane));
  }
  return errors;
}

}  // namespace
}  // namespace nlident
