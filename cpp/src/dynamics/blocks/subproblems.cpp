#include <algorithm>
#include <cmath>
#include <numeric>

#include "dynamics/blocks/compensation.hpp"
#include "nlident/simulation.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace nlident {
namespace {

using Values = std::vector<double>;
constexpr int kMostHalvings = 20;

double dot(const Values& a, const Values& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

// Solves a x = -slope by Cholesky's method. A variable that is held, or that depends on those
// before it, stays at 0.
Values newton_step(Values a, const Values& slope, const std::vector<bool>& held) {
  const size_t n = slope.size();
  Values x(n);
  for (size_t j = 0; j < n; ++j) {
    const double* row = &a[j * n];
    const double pivot = row[j] - std::inner_product(row, row + j, row, 0.0);
    const double inverse = !held[j] && pivot > 1e-13 * row[j] ? 1 / std::sqrt(pivot) : 0;
    for (size_t i = j + 1; i < n; ++i) {
      a[i * n + j] = (a[i * n + j] - std::inner_product(row, row + j, &a[i * n], 0.0)) * inverse;
    }
    x[j] = (-slope[j] - std::inner_product(row, row + j, x.begin(), 0.0)) * inverse;
    a[j * n + j] = inverse;
  }
  for (size_t j = n; j-- > 0;) {
    for (size_t i = j + 1; i < n; ++i) x[j] -= a[i * n + j] * x[i];
    x[j] *= a[j * n + j];
  }
  return x;
}

class Solver {
 public:
  Solver(const nlident_model& model, const double* parameters, const Subproblem& task,
         const SubproblemOptions& options, Watch& watch)
      : model_(model),
        origin_(parameters),
        task_(task),
        options_(options),
        watch_(watch),
        execution_{1, [&watch] { watch.check(); }},
        columns_{{}, task.parameters},
        n_(task.parameters.size()),
        parameters_(parameters, parameters + model.shape.parameters),
        step_(n_),
        own_gradient_(n_),
        own_gram_(n_ * n_),
        compensation_(n_),
        weight_(n_ * n_) {}

  void run() {
    double value = linearise();
    for (size_t i = 0; i < n_; ++i) {
      compensation_[i] = task_.gradient[i] - own_gradient_[i];
      for (size_t j = 0, at = i * n_; j < n_; ++j, ++at) {
        weight_[at] = task_.gram ? task_.gram[at] - own_gram_[at] : i == j;
      }
    }
    double first_promise = 0;
    for (int iteration = 0; iteration < options_.iterations; ++iteration) {
      if (iteration > 0 && !std::isfinite(linearise())) break;
      const Values slope = slopes(), direction = newton_step(hessian(), slope, held(slope));
      const double promise = -dot(slope, direction) / 2;
      first_promise = std::max(first_promise, promise);
      if (!(promise > options_.tolerance * first_promise) || !advance(direction, promise, value)) {
        break;
      }
    }
    std::copy(step_.begin(), step_.end(), task_.step);
    const Values matrix = hessian();
    std::copy(matrix.begin(), matrix.end(), task_.hessian);
  }

 private:
  Point point_at(const Values& step) {
    for (size_t i = 0; i < n_; ++i) {
      const int index = task_.parameters[i];
      parameters_[index] = std::clamp(origin_[index] + step[i], task_.lower[i], task_.upper[i]);
    }
    return {parameters_.data(), task_.initial_states, options_.substeps};
  }

  double linearise() {
    if (task_.samples == nullptr) return 0;
    Values r((n_ + 1) * (n_ + 1));
    const double own = factor(model_, *task_.samples, point_at(step_), columns_, nullptr, nullptr,
                              r.data(), execution_);
    if (!std::isfinite(own + dot(r, r))) return NAN;
    for (size_t i = 0; i < n_; ++i) {
      for (size_t j = 0; j <= n_; ++j) {
        double sum = 0;
        for (size_t k = 0; k <= i; ++k) sum += r[k * (n_ + 1) + i] * r[k * (n_ + 1) + j];
        (j < n_ ? own_gram_[i * n_ + j] : own_gradient_[i]) = sum;
      }
    }
    return own;
  }

  Values weighted(const Values& step) const {
    Values result(n_);
    for (size_t i = 0; i < n_; ++i) {
      result[i] = std::inner_product(step.begin(), step.end(), &weight_[i * n_], 0.0);
    }
    return result;
  }

  Values slopes() const {
    Values slope = weighted(step_);
    for (size_t i = 0; i < n_; ++i) slope[i] += own_gradient_[i] + compensation_[i];
    return slope;
  }

  Values hessian() const {
    Values sum = weight_;
    for (size_t i = 0; i < sum.size(); ++i) sum[i] += own_gram_[i];
    return sum;
  }

  double lowest(size_t i) const { return task_.lower[i] - origin_[task_.parameters[i]]; }
  double highest(size_t i) const { return task_.upper[i] - origin_[task_.parameters[i]]; }

  std::vector<bool> held(const Values& slope) const {
    std::vector<bool> result(n_);
    for (size_t i = 0; i < n_; ++i) {
      result[i] = slope[i] > 0 ? step_[i] <= lowest(i) : step_[i] >= highest(i);
    }
    return result;
  }

  bool advance(const Values& direction, double promise, double& value) {
    Values trial(n_);
    for (int halvings = 0; halvings < kMostHalvings; ++halvings) {
      watch_.check();  // a short simulation does not poll
      for (size_t i = 0; i < n_; ++i) {
        trial[i] =
            std::clamp(step_[i] + std::ldexp(direction[i], -halvings), lowest(i), highest(i));
      }
      const double own =
          task_.samples ? cost(model_, *task_.samples, point_at(trial), nullptr, execution_) : 0;
      const double reached = own + dot(compensation_, trial) + dot(trial, weighted(trial)) / 2;
      const bool is_lost_in_rounding = std::isfinite(own) && promise < 1e-11 * std::abs(own);
      if (reached < value || is_lost_in_rounding) {
        step_ = trial;
        value = reached;
        return !is_lost_in_rounding;
      }
    }
    return false;
  }

  const nlident_model& model_;
  const double* const origin_;
  const Subproblem& task_;
  const SubproblemOptions& options_;
  Watch& watch_;
  const Execution execution_;
  const Columns columns_;
  const size_t n_;
  Values parameters_, step_, own_gradient_, own_gram_, compensation_, weight_;
};

}  // namespace

void solve(const nlident_model& model, const double* parameters,
           const std::vector<Subproblem>& subproblems, const SubproblemOptions& options,
           const Execution& execution) {
  for (const Subproblem& each : subproblems) {
    require(parameters && each.lower && each.upper && each.gradient && each.step && each.hessian,
            "a subproblem lacks an array");
    for (size_t i = 0; i < each.parameters.size(); ++i) {
      require(each.parameters[i] >= 0 && each.parameters[i] < model.shape.parameters &&
                  each.lower[i] <= each.upper[i],
              "a subproblem's parameter is out of range, or its bounds are no interval");
    }
  }
  parallel_for(subproblems.size(), execution, [&](size_t index, Watch& watch) {
    watch.check();
    Solver(model, parameters, subproblems[index], options, watch).run();
  });
}

}  // namespace nlident
