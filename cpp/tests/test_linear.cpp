#include <algorithm>
#include <cmath>

#include "dense.hpp"
#include "nlident/mbls.hpp"
#include "nlident/qr.hpp"

namespace nlident::tests {
namespace {

constexpr QrMethod kMethods[] = {QrMethod::kClassicalGramSchmidt, QrMethod::kModifiedGramSchmidt,
                                 QrMethod::kHouseholder, QrMethod::kGivens};

// Each entry is stored as two halves, in descending order of column.
template <class Index>
struct Compressed {
  explicit Compressed(const Dense& a) {
    for (size_t i = 0; i < a.rows; ++i) {
      for (size_t k = 2 * a.columns; k-- > 0;) {
        values.push_back(a(i, k / 2) / 2);
        columns.push_back(static_cast<Index>(k / 2));
      }
      starts.push_back(static_cast<Index>(values.size()));
    }
  }

  SparseMatrix<Index> view() const { return {values.data(), columns.data(), starts.data()}; }

  Values values;
  std::vector<Index> columns, starts{0};
};

// [A b], with A in each form that a Matrix can take.
struct System {
  System(size_t row_count, size_t column_count)
      : m(row_count), n(column_count), rows(m, n + 1, noise(m * (n + 1), 1)), b(rows.column(n)) {}

  Matrix by_rows() const { return {m, n, DenseMatrix{rows.values.data(), true, n + 1}}; }

  void for_each_form(const std::function<void(const Matrix&)>& test, bool only_dense) const {
    const Dense a = rows.block(0, 0, m, n), transposed = a.transposed();
    test(by_rows());
    test({m, n, DenseMatrix{transposed.values.data(), false, m}});
    if (only_dense) return;
    test({m, n, Compressed<std::int32_t>(a).view()});
    test({m, n, Compressed<std::int64_t>(a).view()});
    const auto product = [](const Dense& matrix) {
      return [&matrix](const double* x, double* result) {
        std::copy_n(matrix.times({x, x + matrix.columns}).begin(), matrix.rows, result);
      };
    };
    test({m, n, MatrixProducts{product(a), product(transposed)}});
  }

  size_t m, n;
  Dense rows;
  Values b;
};

void for_each_system(const std::function<void(const System&)>& test) {
  for (const auto& [m, n] : {std::pair{1, 1}, {3, 3}, {9, 2}, {67, 17}, {265, 33}, {30011, 9}}) {
    context = "with " + std::to_string(m) + " rows";
    test(System(m, n));
  }
}

TEST(mbls_solves_the_normal_equations) {
  for_each_system([](const System& s) {
    for (double damp : {0.0, 0.7}) {
      const Values expected = least_squares(s.rows, Values(s.n, damp));
      Values point = expected;
      point.push_back(-1);
      const Values r = s.rows.times(point);
      const auto test = [&](const Matrix& a) {
        Values x(s.n), again = x;
        const MblsReport report = mbls(a, s.b.data(), x.data(), {damp, 1e-16, 1000});
        const bool is_exact = s.m == s.n && damp == 0;
        CHECK(report.stop == (is_exact ? MblsStop::kSolved : MblsStop::kLeastSquares));
        CHECK_CLOSE(x, expected, 1e-10);
        CHECK_CLOSE(report.residual_norm, std::sqrt(dot(r, r)), 1e-10);
        mbls(a, s.b.data(), again.data(), {damp, 1e-16, 1000}, on(3));
        CHECK(again == x);
      };
      s.for_each_form(test, /*only_dense=*/s.m > 1000 && damp > 0);
    }
  });
}

TEST(mbls_finds_the_solution_nearest_to_its_start) {
  const System s(5, 13);
  const Dense transposed = s.rows.block(0, 0, s.m, s.n).transposed();
  Values x = noise(s.n + 1, 2);
  x.back() = -1;
  Values expected = transposed.times(solve_dense(transposed.gram(), s.rows.times(x)));
  x.pop_back();
  for (size_t j = 0; j < s.n; ++j) expected[j] = x[j] - expected[j];
  CHECK(mbls(s.by_rows(), s.b.data(), x.data(), {}).stop == MblsStop::kSolved);
  CHECK_CLOSE(x, expected, 1e-12);
}

TEST(mbls_reports_the_condition_and_why_it_stopped) {
  const double diagonal[] = {100, 0, 0, 0, 10, 0, 0, 0, 1};
  const Matrix a{3, 3, DenseMatrix{diagonal, true, 3}};
  Values b{1, 1, 1}, x(3);
  const double condition = mbls(a, b.data(), x.data(), {}).condition;
  CHECK(condition > 50 && condition <= 100.0001);
  x.assign(3, 0);
  const MblsReport cut = mbls(a, b.data(), x.data(), {0, 1e-16, 1});
  CHECK(cut.stop == MblsStop::kIterationLimit && cut.iterations == 1);
  b[1] = NAN;
  CHECK(mbls(a, b.data(), x.data(), {}).stop == MblsStop::kNotFinite);
}

TEST(each_triangular_factor_has_the_gram_matrix) {
  const auto test = [](const System& s) {
    const Values expected = s.rows.gram().values;
    const auto check_form = [&](const Matrix& a) {
      for (QrMethod method : kMethods) {
        Dense r(s.n + 1, s.n + 1, Values((s.n + 1) * (s.n + 1), NAN)), again = r;
        triangular_factor(a, s.b.data(), method, r.values.data());
        CHECK(r.is_upper_triangular());
        CHECK_CLOSE(r.gram().values, expected, 1e-12);
        triangular_factor(a, s.b.data(), method, again.values.data(), on(3));
        CHECK(again.values == r.values);
      }
    };
    s.for_each_form(check_form, /*only_dense=*/true);
  };
  for_each_system(test);
  context = "with dependent columns";
  test(System(3, 10));
  System deficient(21, 4);
  for (size_t i = 0; i < 21; ++i)
    deficient.rows(i, 0) = 0, deficient.rows(i, 2) = deficient.rows(i, 1);
  test(deficient);
}

TEST(malformed_matrices_are_refused) {
  const System s(2, 2);
  Compressed<std::int32_t> sparse(s.rows.block(0, 0, 2, 2));
  double out[9] = {};
  CHECK_INVALID(triangular_factor({2, 2, sparse.view()}, s.b.data(), QrMethod::kGivens, out));
  for (std::int32_t column : {-1, 2}) {
    sparse.columns[0] = column;
    CHECK_INVALID(mbls({2, 2, sparse.view()}, s.b.data(), out, {}));
  }
  sparse.columns[0] = 0;
  sparse.starts[1] = 99;
  CHECK_INVALID(mbls({2, 2, sparse.view()}, s.b.data(), out, {}));
}

TEST(a_product_s_exception_reaches_the_caller) {
  const auto fail = [](const double*, double*) { throw std::invalid_argument("from the host"); };
  double b = 1, x = 0;
  CHECK_INVALID(mbls({1, 1, MatrixProducts{fail, fail}}, &b, &x, {}));
}

TEST(a_poll_stops_them) {
  // The rows overlap, so that a large matrix takes little memory.
  constexpr size_t kRows = 40000, kColumns = 1000;
  const Values values = noise(kRows + kColumns, 1), b = noise(kRows, 2);
  const Matrix a{kRows, kColumns, DenseMatrix{values.data(), true, 1}};
  Values out((kColumns + 1) * (kColumns + 1));
  for (int threads : {1, 2}) {
    for (QrMethod method : kMethods) {
      CHECK(stops(threads, [&](const Execution& execution) {
        triangular_factor(a, b.data(), method, out.data(), execution);
      }));
    }
    CHECK(stops(threads, [&](const Execution& execution) {
      const Matrix wide{kRows / 2, kRows / 2, a.entries};
      mbls(wide, b.data(), Values(wide.columns).data(), {}, execution);
    }));
  }
}

}  // namespace
}  // namespace nlident::tests
