#include "nlident/search.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace nlident {

Search::Search(SearchSpace space)
    : n_(space.lower.size()),
      best_{{}, INFINITY},
      space_(std::move(space)),
      stream_(space_.seed * 0xD1342543DE82EF95) {
  if (space_.logarithmic.empty()) space_.logarithmic.resize(n_);
  require(n_ > 0 && space_.upper.size() == n_ && space_.logarithmic.size() == n_ &&
              (space_.start.empty() || space_.start.size() == n_),
          "the bounds and the start must have one length");
  for (size_t j = 0; j < n_; ++j) {
    const double low = space_.lower[j], high = space_.upper[j];
    require(low <= high, "a lower bound is above its upper bound");
    require(!space_.logarithmic[j] || (low > 0 && std::isfinite(high)),
            "a logarithmic variable needs positive, finite bounds");
    lower_.push_back(internal(j, low));
    upper_.push_back(internal(j, high));
    if (!space_.start.empty())
      start_.push_back(internal(j, std::clamp(space_.start[j], low, high)));
  }
}

double Search::internal(size_t axis, double x) const {
  return space_.logarithmic[axis] ? std::log(x) : x;
}

void Search::to_external(std::vector<double>& points) const {
  for (size_t j = 0; j < n_; ++j) {
    const bool is_logarithmic = space_.logarithmic[j];
    const double low = space_.lower[j], high = space_.upper[j];
    for (size_t i = j; i < points.size(); i += n_) {
      // In this order, even NaN ends up within the bounds.
      points[i] = std::min(high, std::max(low, is_logarithmic ? std::exp(points[i]) : points[i]));
    }
  }
}

const std::vector<double>& Search::ask() {
  if (!asked_.empty() || budget() == 0) return asked_;
  batch_.clear();
  ceilings_.clear();
  propose();
  batch_.resize(std::min(batch_.size() / n_, budget()) * n_);
  ceilings_.resize(batch_.size() / n_, INFINITY);
  asked_ = batch_;
  to_external(asked_);
  return asked_;
}

void Search::tell(const double* values) {
  require(!asked_.empty(), "there is no point to be told about");
  values_.assign(values, values + asked_.size() / n_);
  asked_.clear();
  evaluations_ += values_.size();
  for (double& value : values_) value = std::isfinite(value) ? value : INFINITY;
  const size_t lowest = std::min_element(values_.begin(), values_.end()) - values_.begin();
  if (values_[lowest] < best_.value) {
    best_.x.assign(&batch_[lowest * n_], &batch_[lowest * n_] + n_);
    best_.value = values_[lowest];
  }
  receive(values_);
}

void Search::end_run(bool has_settled) {
  if (!best_.x.empty()) finds_.push_back(std::move(best_));
  best_ = {{}, INFINITY};
  settled_runs_ += has_settled;
}

std::vector<SearchPoint> Search::finds() const {
  std::vector<SearchPoint> all = finds_;
  if (!best_.x.empty()) all.push_back(best_);
  for (SearchPoint& find : all) to_external(find.x);
  std::stable_sort(all.begin(), all.end(), [](auto& a, auto& b) { return a.value < b.value; });
  return all;
}

bool run(Search& search, BatchFunction& function, size_t batches, const Execution& execution) {
  require(function.dimensions() == search.dimensions(), "the function has other dimensions");
  Pacer pacer(execution);
  std::vector<double> values;
  for (; batches > 0 && !search.ask().empty(); --batches) {
    values.resize(search.ceilings().size());
    function.evaluate(search.ask().data(), search.ceilings().data(), values.size(), values.data());
    search.tell(values.data());
    pacer.check();
  }
  return search.ask().empty();
}

}  // namespace nlident
