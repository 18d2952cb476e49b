#include "selection/terms.hpp"

#include <algorithm>
#include <map>
#include <numeric>
#include <stdexcept>

#include "linear/kernels.hpp"
#include "linear/triangular.hpp"
#include "selection/kernels.hpp"

namespace nlident {

const Regression& checked(const Regression& regression) {
  const auto is_factor = [&](std::int32_t factor) {
    return factor == -1 || static_cast<size_t>(factor) < regression.variables.size();
  };
  if (regression.degree == 0 || regression.factors.size() % regression.degree != 0 ||
      !regression.target || !regression.weight ||
      !std::all_of(regression.factors.begin(), regression.factors.end(), is_factor)) {
    throw std::invalid_argument("the regression lacks an array, or has a factor out of range");
  }
  return regression;
}

void build_term(const Regression& regression, size_t term, size_t first, size_t count, double* to) {
  std::copy_n(regression.weight + first, count, to);
  if (term == regression.terms())
    return linear_kernels().multiply(regression.target + first, count, to);
  for (size_t k = 0; k < regression.degree; ++k) {
    const std::int32_t factor = regression.factors[term * regression.degree + k];
    if (factor >= 0) linear_kernels().multiply(regression.variables[factor] + first, count, to);
  }
}

void build_columns(const Regression& regression, double* matrix) {
  for (size_t term = 0, terms = checked(regression).terms(); term <= terms; ++term) {
    build_term(regression, term, 0, regression.rows, matrix + term * regression.rows);
  }
}

void reduce_columns(const Regression& regression, double* r, const Execution& execution) {
  const auto fill = [&](size_t term, size_t first, size_t count, double* to) {
    build_term(regression, term, first, count, to);
  };
  reduce_rows(regression.rows, checked(regression).terms() + 1, fill, r, execution);
}

TermProducts::TermProducts(const Regression& regression, const Execution& execution)
    : regression_(regression), execution_(execution), shards_(regression.rows, 4096, kTermTile) {
  const size_t one = regression.variables.size();  // the place of a variable that is always 1
  std::map<std::vector<size_t>, std::vector<std::pair<size_t, size_t>>> families;
  for (size_t term = 0; term < regression.terms(); ++term) {
    std::vector<size_t> common;
    const auto first = regression.factors.begin() + term * regression.degree;
    std::copy_if(first, first + regression.degree, std::back_inserter(common),
                 [](std::int32_t factor) { return factor >= 0; });
    const size_t last = common.empty() ? one : common.back();
    if (!common.empty()) common.pop_back();
    families[common].emplace_back(term, last);
  }
  factor_starts_ = member_starts_ = {0};
  std::vector<size_t> previous;
  for (const auto& [common, members] : families) {
    const auto own =
        std::mismatch(common.begin(), common.end(), previous.begin(), previous.end()).first;
    inherited_.push_back(own - common.begin());
    factors_.insert(factors_.end(), own, common.end());
    previous = common;
    for (const auto& [term, last] : members) order_.push_back(term), last_factors_.push_back(last);
    factor_starts_.push_back(factors_.size());
    member_starts_.push_back(order_.size());
  }
  inherited_.push_back(0);

  signals_ = regression.variables;
  signals_.push_back(regression.weight);
  std::sort(signals_.begin(), signals_.end(), std::less<>());
  const auto overlap = [](const double* a, const double* b) {
    return std::uintptr_t(b) - std::uintptr_t(a) < kTermTile * sizeof(double);
  };
  signals_.erase(std::unique(signals_.begin(), signals_.end(), overlap), signals_.end());
}

std::vector<double> TermProducts::operator()(Rows vector, bool squared) const {
  vector.reads.insert(vector.reads.begin(), signals_.begin(), signals_.end());
  return shards_.sum(order_.size() + vector.sums, execution_,
                     [&](size_t first, size_t end, double* sums, Watch& watch) {
                       add_rows(vector, squared, first, end, sums, watch);
                     });
}

void TermProducts::add_rows(const Rows& vector, bool squared, size_t first, size_t end,
                            double* sums, Watch& watch) const {
  constexpr size_t kStretch = 2 * kTermTile;
  const LinearKernels& simd = linear_kernels();
  const size_t variables = regression_.variables.size(), width = vector_width();
  const Families families{factor_starts_.size() - 1, inherited_.data(),     factor_starts_.data(),
                          factors_.data(),           member_starts_.data(), last_factors_.data()};
  const Buffer tile((variables + 1) * kTermTile), weighted(kStretch), lanes(order_.size() * width);
  const Buffer partial(regression_.degree * kTermTile);
  std::fill_n(tile.data + variables * kTermTile, kTermTile, 1.0);
  for (; first < end; first += kStretch) {
    watch.check();
    const size_t rows = std::min(kStretch, end - first);
    vector.write(first, rows, weighted.data, sums + order_.size());
    for (int i = 0; i <= int{squared}; ++i)
      simd.multiply(regression_.weight + first, rows, weighted.data);
    std::fill(weighted.data + rows, weighted.data + kStretch, 0.0);
    for (size_t done = 0; done < rows; done += kTermTile) {
      const size_t count = std::min(kTermTile, rows - done);
      for (size_t k = 0; k < variables; ++k) {
        const double* from = regression_.variables[k] + first + done;
        simd.scale(1, from, count, tile.data + k * kTermTile);  // quicker than memcpy
        if (squared) simd.multiply(from, count, tile.data + k * kTermTile);
      }
      const size_t next = first + done + kStretch;
      const Upcoming upcoming{vector.reads.data(),
                              next + kTermTile <= end ? vector.reads.size() : 0, next};
      selection_kernels().correlate(families, tile.data, weighted.data + done, partial.data,
                                    lanes.data, upcoming);
    }
  }
  for (size_t i = 0; i < order_.size(); ++i) {
    sums[order_[i]] = std::accumulate(lanes.data + i * width, lanes.data + (i + 1) * width, 0.0);
  }
}

}  // namespace nlident
