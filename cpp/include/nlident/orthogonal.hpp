// Orthogonal-table search: a gradient by regression on a two-level table, then a step along it.
#pragma once

#include <memory>

#include "nlident/search.hpp"

namespace nlident {

constexpr std::size_t kMaxTableColumns = 2000;

// Entries are +1 and -1. Every column sums to 0, and T'T = rows * I.
class OrthogonalTable {
 public:
  // The smallest from Sylvester's and Paley's constructions with more rows than columns.
  explicit OrthogonalTable(std::size_t columns);

  std::size_t rows() const { return rows_; }
  int operator()(std::size_t row, std::size_t column) const {
    return entries_[row * columns_ + column];
  }

  // T'y / rows: half the change of y from each column's low level to its high one.
  std::vector<double> effects(const double* y) const;

 private:
  std::size_t columns_, rows_;
  std::vector<std::int8_t> entries_;
};

struct OrthogonalOptions {
  std::vector<double> widths;  // the first half-widths; empty to derive them from the space
  bool curvature = true;       // learn it from successive gradients; else steepest descent
  // The mirrored table cancels interactions, at twice the evaluations.
  enum class FoldOver { kNever, kAlways, kWhenNeeded } fold_over = FoldOver::kWhenNeeded;
  double tolerance = 1e-8;  // of the widths, relative to the point or the first widths
  std::size_t restarts = 0;
};

// Needs a start or finite bounds. A function that gives two values at one point is taken as noisy,
// and the find is then the last centre with its mean value, not the luckiest point.
std::unique_ptr<Search> orthogonal_search(SearchSpace space, const OrthogonalOptions& options);

}  // namespace nlident
