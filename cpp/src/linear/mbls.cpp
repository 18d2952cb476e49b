#include "nlident/mbls.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "linear/kernels.hpp"
#include "linear/matrix_pass.hpp"

namespace nlident {
namespace {

using Values = std::vector<double>;
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kRounding = 32 * kEpsilon;
constexpr size_t kLargestBasis = size_t{1} << 25;  // values

double dot(const Values& a, const Values& b) {
  return linear_kernels().dot(a.data(), b.data(), a.size());
}

double norm(const Values& a) { return std::sqrt(dot(a, a)); }

void add_scaled(double factor, const double* from, Values& to) {
  linear_kernels().add_scaled(factor, from, to.size(), to.data());
}

void scale(double factor, Values& values) {
  linear_kernels().scale(factor, values.data(), values.size(), values.data());
}

// A power of two that brings the largest value near to 1, so that no square overflows.
double unit_for(const double* values, size_t count, double least = 0) {
  for (size_t i = 0; i < count; ++i) least = std::max(least, std::abs(values[i]));
  return least > 0 && std::isfinite(least) ? std::ldexp(1, -std::max(std::ilogb(least), -1000)) : 1;
}

// A whole basis is worth a pass or two an iteration. A small part of one is worth little.
size_t basis_limit(const Matrix& a, size_t entries) {
  const size_t whole = std::min(a.rows, a.columns) * a.columns;
  return std::min(whole <= 4 * entries ? whole : entries / 32, kLargestBasis);
}

// Works on [A; damp I] and b, each scaled to about unit size.
class Solver {
 public:
  Solver(const Matrix& a, const double* b, const MblsOptions& options, const Execution& execution)
      : pass_(a, execution),
        pacer_(execution),
        options_(options),
        m_(a.rows),
        n_(a.columns),
        b_unit_(unit_for(b, m_)),
        b_(b, b + m_),
        v_(m_ + n_),
        r_(m_ + n_),
        basis_limit_(basis_limit(a, pass_.entries())) {
    scale(b_unit_, b_);
    b_norm_ = norm(b_);
  }

  MblsReport solve(double* x) {
    x_.assign(x, x + n_);
    scale(b_unit_, x_);
    Values gradient = measure();
    a_unit_ = unit_for(gradient.data(), n_, options_.damp);
    scale(1 / a_unit_, x_);
    if (options_.damp > 0) {
      gradient = measure();
    } else {
      scale(a_unit_, gradient);
    }
    // The recurrences say when to stop, and the true residual says whether they were right.
    for (bool is_first = true; !is_over(norm(gradient), is_first); is_first = false) {
      descend(std::move(gradient));
      gradient = measure();
    }
    for (size_t j = 0; j < n_; ++j) x[j] = x_[j] * a_unit_ / b_unit_;
    report_.condition = std::max(a_norm_ * inverse_norm_, 1.0);
    return report_;
  }

 private:
  MatrixPass::Sums pass(Values u, double along, double keep, Values& vs) {
    pacer_.check();
    scale(a_unit_, u);
    MatrixPass::Sums sums = pass_(u.data(), along, keep, vs.data(), r_.data());
    top_vv_ = sums.vv;
    scale(a_unit_, sums.z);
    for (size_t j = 0; options_.damp > 0 && j < n_; ++j) {
      double &v = vs[m_ + j], &r = r_[m_ + j];
      r -= along * v;
      v = options_.damp * u[j] - keep * v;
      sums.z[j] += options_.damp * a_unit_ * v;
      sums.vv += v * v, sums.vr += v * r, sums.rr += r * r;
    }
    return sums;
  }

  // Sets r = b - A x and returns A'r.
  Values measure() {
    std::fill(std::copy(b_.begin(), b_.end(), v_.begin()), v_.end(), 0.0);
    Values negated = x_;
    scale(-1, negated);
    MatrixPass::Sums sums = pass(std::move(negated), 0, -1, v_);
    r_ = v_;
    r_norm_ = std::sqrt(sums.vv);
    report_.residual_norm = std::sqrt(top_vv_) / b_unit_;
    return std::move(sums.z);
  }

  double data_norm() const { return a_norm_ * norm(x_) + b_norm_; }

  bool is_over(double gradient_norm, bool is_first) {
    // The true residual carries rounding of the data's size, which no iteration could remove.
    const double allowed = options_.tolerance + (is_first ? 0 : kRounding);
    const double solved = r_norm_ == 0 ? 0 : r_norm_ / data_norm();
    const double stationary =
        gradient_norm == 0 ? 0 : gradient_norm / (a_norm_ * (r_norm_ + data_norm()));
    const bool is_solved = solved <= allowed;
    report_.backward_error = is_solved ? solved : stationary;
    if (!std::isfinite(gradient_norm + r_norm_)) {
      report_.stop = MblsStop::kNotFinite;
    } else if (is_solved || (stationary <= allowed && is_settled_)) {
      report_.stop = is_solved ? MblsStop::kSolved : MblsStop::kLeastSquares;
    } else {
      return report_.iterations >= options_.max_iterations;
    }
    return true;
  }

  // v_ is kept at the length alpha, and r_ one step behind, so that a single pass does it all.
  void descend(Values u) {
    Values w(n_);
    basis_.clear();
    double beta = 0, alpha = 1, eta = 0, error = 1, r_at_gradient = r_norm_;
    double longest_w = std::numeric_limits<double>::infinity();
    is_settled_ = true;
    for (double length = norm(u); length > 0; length = norm(u)) {
      if (report_.iterations == options_.max_iterations) {
        is_settled_ = false;
        return;
      }
      ++report_.iterations;
      scale(1 / length, u);
      if (basis_.size() + n_ <= basis_limit_) basis_.insert(basis_.end(), u.begin(), u.end());
      const MatrixPass::Sums sums = pass(u, eta / alpha, beta / alpha, v_);
      alpha = std::sqrt(sums.vv);
      a_norm_ = std::max(a_norm_, std::hypot(alpha, beta));
      for (size_t j = 0; j < n_; ++j) w[j] = (u[j] - beta * w[j]) / alpha;

      // |A w| = 1, so a long w is nearly null. Once only rounding is left to fit, it would blow up.
      error = std::min(error, std::sqrt(sums.rr) / data_norm());
      if (error <= kRounding) longest_w = std::min(longest_w, 2 * inverse_norm_);
      const double w_norm = norm(w);
      if (!(w_norm <= longest_w && w_norm * a_norm_ * kRounding < 1)) return;
      // A leap toward the null space may be this descent's own rounding. It has to happen twice.
      if (inverse_norm_ > 0 && w_norm > 1e4 * inverse_norm_ && !std::exchange(has_leapt_, true)) {
        is_settled_ = false;
        return;
      }
      inverse_norm_ = std::max(inverse_norm_, w_norm);
      eta = sums.vr / alpha;
      add_scaled(eta, w.data(), x_);

      for (size_t j = 0; j < n_; ++j) u[j] = sums.z[j] / alpha - alpha * u[j];
      reorthogonalise(u);
      beta = norm(u);
      a_norm_ = std::max(a_norm_, std::hypot(alpha, beta));
      const double r_norm = std::sqrt(std::max(sums.rr - eta * eta, 4 * kEpsilon * sums.rr));
      error = std::min(r_norm / data_norm(), beta * std::abs(eta) / (a_norm_ * r_norm));
      if (error <= options_.tolerance || beta <= kEpsilon * a_norm_) return;
      // A wide matrix is sure to have a null space. Any other seldom does, and passes cost time.
      const double slack = m_ < n_ ? 4 : 100;
      if (r_norm < r_at_gradient / slack && a_norm_ * inverse_norm_ > 3 * slack) {
        renew(u, eta / alpha);
        eta = 0, r_at_gradient = r_norm;
      }
    }
  }

  // u is along A'r, but carries the rounding of the first and largest r. Its part in A's null space
  // would reach x multiplied by the squared condition number, so u is taken afresh as r shrinks.
  void renew(Values& u, double along) {
    add_scaled(-along, v_.data(), r_);
    Values residual = r_;
    Values gradient = pass(Values(n_), 0, -1, residual).z;
    reorthogonalise(gradient);
    const double cosine = dot(gradient, u) / (norm(gradient) * norm(u));
    if (!(std::abs(cosine) > 0.9999)) return;
    scale(cosine, gradient);
    u = std::move(gradient);
  }

  // Without this, an ill-conditioned problem takes many times more iterations than it has columns.
  void reorthogonalise(Values& u) const {
    for (int round = 0; round < 2; ++round) {
      const double before = dot(u, u);
      for (size_t first = 0; first < basis_.size(); first += n_) {
        add_scaled(-linear_kernels().dot(&basis_[first], u.data(), n_), &basis_[first], u);
      }
      if (dot(u, u) > before / 2) return;
    }
  }

  const MatrixPass pass_;
  Pacer pacer_;
  const MblsOptions options_;
  const size_t m_, n_;
  const double b_unit_;
  Values b_, v_, r_, x_, basis_;
  const size_t basis_limit_;
  double a_unit_ = 1, a_norm_ = 0, inverse_norm_ = 0, b_norm_ = 0, r_norm_ = 0, top_vv_ = 0;
  bool is_settled_ = true;  // the last descent stopped by its own test
  bool has_leapt_ = false;
  MblsReport report_;
};

}  // namespace

MblsReport mbls(const Matrix& a, const double* b, double* x, const MblsOptions& options,
                const Execution& execution) {
  return Solver(a, b, options, execution).solve(x);
}

}  // namespace nlident
