#include "integrator/online.hpp"

#include <cmath>

#include "dynamics/evaluation.hpp"
#include "runtime/parallel.hpp"

namespace nlident {

constexpr double kNoState = 0;

OnlineRun::OnlineRun(const nlident_model& model, const double* parameters,
                     std::vector<size_t> delayed)
    : flow_(as_integrated(model)->flow),
      parameters_(parameters, parameters + model.shape.parameters),
      constants_(prepare(model, model.shape, {parameters, &kNoState, 1})),
      delayed_(std::move(delayed)),
      trajectory_(model, constants_.data, parameters_.data()) {}

void OnlineRun::reset() {
  past_rows_ = 0;
  is_running_ = false;
}

void OnlineRun::add_row(double time, const double* inputs, const double* changes) {
  history_.push_back(time);
  for (size_t i : delayed_) history_.push_back(inputs[i] + (changes ? changes[i] : 0));
}

void OnlineRun::arrive(const double* x, const double* inputs, const double* changes,
                       double* drive) {
  if (flow_.delays) {
    const size_t width = 1 + flow_.delays;
    size_t dropped = is_running_ ? trajectory_.oldest_row() : 0;
    dropped = dropped > past_rows_ / 2 + 64 ? dropped - 2 : 0;
    history_.erase(history_.begin() + (dropped ? width : 0),
                   history_.begin() + (dropped ? (dropped + 1) * width : 0));
    history_.resize((past_rows_ -= dropped) * width);
    if (past_rows_ == 0) add_row(-INFINITY, inputs, nullptr);
    drive[flow_.row] = static_cast<double>(history_.size() / width);
    add_row(drive[flow_.time], inputs, nullptr);
    if (flow_.linear_inputs) add_row(drive[flow_.time] + drive[flow_.interval], inputs, changes);
    add_row(INFINITY, inputs, changes);
    trajectory_.move_history(history_.data(), dropped);
  }
  if (!is_running_) trajectory_.begin(x, drive);
  trajectory_.delay_inputs(drive);
}

void OnlineRun::advance(const double* drive, double* x, const Execution& execution) {
  is_running_ = false;
  parallel_for(1, execution, [&](size_t, Watch& watch) { trajectory_.advance(drive, x, watch); });
  is_running_ = status() == NL_OK;
  if (is_running_ && flow_.delays) past_rows_ = static_cast<size_t>(drive[flow_.row]) + 1;
}

}  // namespace nlident
