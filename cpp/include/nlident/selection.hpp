// Forward regression among product terms, which are built a tile of rows at a time.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include "nlident/execution.hpp"

namespace nlident {

// Row i of a term is weight[i] times the product of its factors' variables at i, and the target is
// weighted likewise. The arrays must be finite, and outlive whatever is given them.
struct Regression {
  std::size_t rows = 0;
  std::vector<const double*> variables;
  const double* target = nullptr;
  const double* weight = nullptr;
  std::size_t degree = 1;
  std::vector<std::int32_t> factors;  // `degree` for each term; -1 stands for the factor 1

  std::size_t terms() const { return factors.size() / degree; }
};

// A term whose part outside the span of others is at most this fraction of it depends on them.
constexpr double kDependentTerm = 1e-11;

// Writes the terms and then the target as the columns of a column-major matrix.
void build_columns(const Regression& regression, double* matrix);

// Writes the square, row-major triangular factor of that matrix, without building it.
void reduce_columns(const Regression& regression, double* r, const Execution& execution = {});

// Keeps an orthonormal basis of the admitted terms, and how every term relates to it. Memory is
// (rows + terms) * admitted values; each admission takes one pass over the rows.
class Selector {
 public:
  explicit Selector(Regression regression, Execution execution = {});
  ~Selector();

  // Returns false, and does nothing, if the term depends on those already admitted.
  bool admit(std::size_t term);

  // Admits, one by one, the terms that reduce the residual most, the first of them on a tie. Stops
  // after `count`, once the residual's squared norm is at most `floor`, or once
  // log(that norm) + price * admitted has not reached a new low for `patience` terms.
  void select(std::size_t count, double floor, double price, std::size_t patience);

  struct State {
    std::vector<std::size_t> admitted;
    std::vector<double> coordinates;  // of every term in the basis; a row for each admitted one
    std::vector<double> target;       // its coordinates
    double residual = 0;              // the squared norm of the target's part outside the basis
    std::vector<double> norms;        // each term's squared norm
    std::vector<double> outside;      // that of its part outside the basis
    std::vector<double> overlap;      // its inner product with the residual
  };
  const State& state() const;

 private:
  class Implementation;
  std::unique_ptr<Implementation> implementation_;
};

}  // namespace nlident
