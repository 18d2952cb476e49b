#pragma once

#include <vector>

#include "nlident/selection.hpp"
#include "runtime/shards.hpp"

namespace nlident {

// Throws std::invalid_argument if the regression is malformed.
const Regression& checked(const Regression& regression);

// Writes `count` rows of a term. The index after the last term's stands for the target.
void build_term(const Regression& regression, size_t term, size_t first, size_t count, double* to);

// The inner products of one vector with all the terms.
class TermProducts {
 public:
  TermProducts(const Regression& regression, const Execution& execution);

  // A vector that is made as it is needed. Each row is asked for once, on any thread.
  struct Rows {
    std::function<void(size_t first, size_t count, double* to, double* sums)> write;
    std::vector<const double*> reads = {};  // columns that are worth fetching ahead
    size_t sums = 0;                        // of its own, which `write` adds to
  };

  // The products, then the vector's own sums. With `squared`, the products with the terms' squares.
  std::vector<double> operator()(Rows vector, bool squared = false) const;

 private:
  void add_rows(const Rows& vector, bool squared, size_t first, size_t end, double* sums,
                Watch& watch) const;

  const Regression& regression_;
  const Execution& execution_;
  const RowShards shards_;
  std::vector<const double*> signals_;  // the weight, and one of each run of lagged variables
  // Terms that differ only in their last factor form a family. `order_` lists them by family.
  std::vector<size_t> order_, inherited_, factor_starts_, factors_, member_starts_, last_factors_;
};

}  // namespace nlident
