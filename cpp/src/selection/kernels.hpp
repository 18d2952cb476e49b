// The inner loop of term selection.
#pragma once

#include "runtime/buffer.hpp"
#include "runtime/dispatch.hpp"

namespace nlident {

constexpr size_t kTermTile = 192;  // rows

// Each family is the terms that share all factors but the last. Of those it inherits the first few
// from the family before, and lists the rest. Arrays by family have count + 1 entries.
struct Families {
  size_t count;
  const size_t* inherited;
  const size_t* factor_starts;
  const size_t* factors;
  const size_t* member_starts;
  const size_t* last_factors;
};

// The kTermTile rows from `first` of some columns, to be fetched into cache in passing.
struct Upcoming {
  const double* const* columns;
  size_t count;
  size_t first;
};

struct SelectionKernels {
  // Adds one tile's part of each member's product with `vector` to that member's vector of sums.
  // The arrays are aligned, `variables` has kTermTile rows of each in turn, and `partial` is room
  // for as many rows for each degree.
  void (*correlate)(const Families&, const double* variables, const double* vector, double* partial,
                    double* sums, Upcoming);
};

NLIDENT_KERNELS(SelectionKernels, selection_kernels)

}  // namespace nlident
