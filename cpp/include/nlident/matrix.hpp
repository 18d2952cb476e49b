// Views of a matrix that the caller owns.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <variant>

namespace nlident {

struct DenseMatrix {
  const double* values = nullptr;
  bool row_major = true;
  std::size_t stride = 0;  // from one row to the next, or one column to the next
};

// Compressed rows. Entries may be unsorted or repeated.
template <class Index>
struct SparseMatrix {
  const double* values = nullptr;
  const Index* columns = nullptr;
  const Index* row_starts = nullptr;  // one more than there are rows
};

// Called on the calling thread only. Exceptions pass through to the caller.
struct MatrixProducts {
  std::function<void(const double* x, double* result)> multiply;
  std::function<void(const double* y, double* result)> multiply_transposed;
};

struct Matrix {
  std::size_t rows = 0;
  std::size_t columns = 0;
  std::variant<DenseMatrix, SparseMatrix<std::int32_t>, SparseMatrix<std::int64_t>, MatrixProducts>
      entries;
};

}  // namespace nlident
