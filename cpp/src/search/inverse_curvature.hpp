#pragma once

#include <cmath>
#include <numeric>
#include <vector>

namespace nlident {

inline double dot(const std::vector<double>& a, const std::vector<double>& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

// The BFGS estimate of an inverse Hessian. It is empty until it has learnt from one step.
class InverseCurvature {
 public:
  bool empty() const { return entries_.empty(); }
  void clear() { entries_.clear(); }
  double diagonal(std::size_t j, std::size_t size) const { return entries_[j * size + j]; }

  std::vector<double> times(const std::vector<double>& v) const {
    std::vector<double> result(v.size());
    for (std::size_t i = 0; i < v.size(); ++i) {
      result[i] = std::inner_product(v.begin(), v.end(), &entries_[i * v.size()], 0.0);
    }
    return result;
  }

  // Needs step'change > 0.
  void learn(const std::vector<double>& step, const std::vector<double>& change) {
    const std::size_t n = step.size();
    const double along = dot(step, change);
    if (empty()) {
      entries_.resize(n * n);
      for (std::size_t j = 0; j < n; ++j) entries_[j * n + j] = along / dot(change, change);
    }
    const std::vector<double> image = times(change);
    const double growth = 1 + dot(change, image) / along;
    for (std::size_t i = 0; i < n; ++i) {
      const double a = (growth * step[i] - image[i]) / along, b = step[i] / along;
      for (std::size_t j = 0; j < n; ++j) entries_[i * n + j] += a * step[j] - b * image[j];
    }
  }

 private:
  std::vector<double> entries_;
};

}  // namespace nlident
