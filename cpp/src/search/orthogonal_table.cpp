#include <vector>

#include "nlident/orthogonal.hpp"
#include "runtime/require.hpp"

namespace nlident {
namespace {

using Entry = std::function<int(size_t row, size_t column)>;

bool is_prime(size_t q) {
  for (size_t d = 2; d * d <= q; ++d) {
    if (q % d == 0) return false;
  }
  return q > 2;
}

// Paley's conference matrix of order q + 1, from the squares modulo the prime q.
Entry conference(size_t q) {
  std::vector<int> character(q, -1);
  for (size_t a = 0; a < q; ++a) character[a * a % q] = a > 0;
  return [q, character](size_t i, size_t j) {
    if (i == 0 || j == 0) return i == j ? 0 : i == 0 || q % 4 == 1 ? 1 : -1;
    return character[(q + j - i) % q];
  };
}

// A Hadamard matrix, or nothing if these constructions have none of the order.
Entry hadamard(size_t order) {
  if ((order & (order - 1)) == 0) {
    return [](size_t i, size_t j) { return __builtin_parityll(i & j) ? -1 : 1; };
  }
  if (order % 4 != 0) return nullptr;
  if (is_prime(order - 1)) {
    return [c = conference(order - 1)](size_t i, size_t j) { return c(i, j) + (i == j); };
  }
  if (order % 8 == 4 && is_prime(order / 2 - 1)) {
    return [c = conference(order / 2 - 1)](size_t i, size_t j) {
      if (i / 2 == j / 2) return (i | j) & 1 ? -1 : 1;
      return i & j & 1 ? -c(i / 2, j / 2) : c(i / 2, j / 2);
    };
  }
  const Entry half = hadamard(order / 2);
  if (!half) return nullptr;
  return [half](size_t i, size_t j) { return (i & j & 1 ? -1 : 1) * half(i / 2, j / 2); };
}

}  // namespace

OrthogonalTable::OrthogonalTable(size_t columns) : columns_(columns), rows_(columns + 1) {
  require(columns >= 1 && columns <= kMaxTableColumns, "a table has from 1 to 2000 columns");
  while (!hadamard(rows_)) ++rows_;
  const Entry entry = hadamard(rows_);
  // Rows are turned to begin with +1. The columns after that one are then balanced.
  for (size_t i = 0; i < rows_; ++i) {
    const int sign = entry(i, 0);
    for (size_t j = 1; j <= columns; ++j)
      entries_.push_back(static_cast<std::int8_t>(sign * entry(i, j)));
  }
}

std::vector<double> OrthogonalTable::effects(const double* y) const {
  std::vector<double> sums(columns_);
  if ((rows_ & (rows_ - 1)) == 0) {  // the fast Walsh-Hadamard transform
    std::vector<double> all(y, y + rows_);
    for (size_t span = 1; span < rows_; span *= 2) {
      for (size_t i = 0; i < rows_; ++i) {
        if (i & span) continue;
        const double a = all[i], b = all[i + span];
        all[i] = a + b, all[i + span] = a - b;
      }
    }
    sums.assign(all.begin() + 1, all.begin() + 1 + columns_);
  } else {
    for (size_t i = 0; i < rows_; ++i) {
      for (size_t j = 0; j < columns_; ++j) sums[j] += (*this)(i, j) * (y[i] - y[0]);
    }
  }
  for (double& sum : sums) sum /= static_cast<double>(rows_);
  return sums;
}

}  // namespace nlident
