// Linear least squares.
#include "bindings.hpp"
#include "nlident/mbls.hpp"
#include "nlident/qr.hpp"

namespace nlident::bindings {
namespace {

// Each view borrows arrays that the caller's arguments keep alive.
Matrix dense_view(const py::array_t<double>& a) {
  constexpr py::ssize_t kSize = sizeof(double);
  const bool row_major = a.strides(1) == kSize || a.shape(1) == 1;
  const py::ssize_t stride = a.shape(!row_major) == 1 ? 0 : a.strides(!row_major);
  if (a.ndim() != 2 || stride < 0 || stride % kSize != 0 ||
      !(row_major || a.strides(0) == kSize || a.shape(0) == 1)) {
    throw py::value_error("the matrix is contiguous along neither axis");
  }
  return {static_cast<std::size_t>(a.shape(0)), static_cast<std::size_t>(a.shape(1)),
          DenseMatrix{a.data(), row_major, static_cast<std::size_t>(stride / kSize)}};
}

py::tuple solve(const Matrix& a, const Array& b, const Array& start, const MblsOptions& options,
                int threads) {
  const double* right = sized(b, a.rows);
  Array x(a.columns, sized(start, a.columns));
  double* solution = x.mutable_data();
  const MblsReport report =
      without_gil([&] { return mbls(a, right, solution, options, interruptible(threads)); });
  return py::make_tuple(x, static_cast<int>(report.stop), report.iterations, report.residual_norm,
                        report.backward_error, report.condition);
}

template <class Index>
using Indices = py::array_t<Index, py::array::c_style>;

template <class Index>
py::tuple solve_sparse(const Array& values, const Indices<Index>& columns,
                       const Indices<Index>& starts, const Array& b, const Array& start,
                       const MblsOptions& options, int threads) {
  if (starts.size() != b.size() + 1 ||
      starts.at(b.size()) > std::min(values.size(), columns.size())) {
    throw py::value_error("the sparse matrix has an index out of range");
  }
  const Matrix a{static_cast<std::size_t>(b.size()), static_cast<std::size_t>(start.size()),
                 SparseMatrix<Index>{values.data(), columns.data(), starts.data()}};
  return solve(a, b, start, options, threads);
}

auto product(const py::function& function, std::size_t from, std::size_t to) {
  return [&function, from, to](const double* x, double* result) {
    const py::gil_scoped_acquire gil;
    const Array values(function(Array(from, x)));
    std::copy_n(sized(values, to), to, result);
  };
}

}  // namespace

void bind_lstsq(py::module_& module) {
  py::class_<MblsOptions>(module, "MblsOptions").def(py::init<double, double, std::size_t>());
  module.def("mbls_dense", [](const py::array_t<double>& a, const Array& b, const Array& start,
                              const MblsOptions& options, int threads) {
    return solve(dense_view(a), b, start, options, threads);
  });
  module.def("mbls_sparse", solve_sparse<std::int32_t>);
  module.def("mbls_sparse", solve_sparse<std::int64_t>);
  module.def("mbls_products", [](const py::function& multiply, const py::function& transposed,
                                 const Array& b, const Array& start, const MblsOptions& options,
                                 int threads) {
    const std::size_t m = b.size(), n = start.size();
    return solve({m, n, MatrixProducts{product(multiply, n, m), product(transposed, m, n)}}, b,
                 start, options, threads);
  });
  module.def("triangular_factor", [](const py::array_t<double>& array, const Array& b, int method,
                                     int threads) {
    const Matrix a = dense_view(array);
    const double* right = sized(b, a.rows);
    Array r = matrix(a.columns + 1, a.columns + 1);
    double* values = r.mutable_data();
    without_gil([&] {
      triangular_factor(a, right, static_cast<QrMethod>(method), values, interruptible(threads));
    });
    return r;
  });
}

}  // namespace nlident::bindings
