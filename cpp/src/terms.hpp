#pragma once

#include <vector>

#include "nlident/selection.hpp"
#include "shards.hpp"

namespace nlident {

// Throws std::invalid_argument if the regression is malformed.
const Regression& checked(const Regression& regression);

// Writes `count` rows of a term. The index after the last term's stands for the target.
void build_term(const Regression& regression, size_t term, size_t first, size_t count, double* to);

// The inner products of one vector with all the terms.
class TermProducts {
 public:
  TermProducts(const Regression& regression, const Execution& execution);

  // Writes rows of the vector. It is asked once for each, on any thread.
  using Rows = std::function<void(size_t first, size_t count, double* to)>;

  // With `squared`, the products with the terms' squares.
  std::vector<double> operator()(const Rows& vector, bool squared = false) const;

 private:
  void add_rows(const Rows& vector, bool squared, size_t first, size_t end, double* sums,
                Watch& watch) const;

  const Regression& regression_;
  const Execution& execution_;
  const RowShards shards_;
  // Terms that differ only in their last factor form a family. `order_` lists them by family.
  std::vector<size_t> order_, inherited_, factor_starts_, factors_, member_starts_, last_factors_;
};

}  // namespace nlident
