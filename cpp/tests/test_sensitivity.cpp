#include <cmath>

#include "models.hpp"
#include "nlident/simulation.hpp"

namespace nlident::tests {
namespace {

std::vector<Columns> choices(const Case& c) {
  if (c.states == 0) return {{{}, {0, 1, 2}}, {{}, {2, 0}}};
  if (c.samples > 1000) return {{{0, 1}, {0, 1, 2}}};
  return {{{0, 1}, {0, 1, 2}}, {{1}, {2, 0}}, {{}, {1}}, {{1, 0}, {}}};
}

Dense jacobian_of(const Case& c, Problem& problem, const Columns& columns) {
  Values rows(c.samples * kOutputs * columns.size(), NAN);
  const double value = jacobian(c.model, problem, c.point(), columns, rows.data(), on(2));
  CHECK_CLOSE(value, c.cost(c.unknowns), 1e-12);
  std::vector<size_t> heights;
  for (size_t length : c.lengths) heights.push_back(length * kOutputs);
  return c.widen(columns, rows, heights);
}

Dense factor_of(const Case& c, Problem& problem, const Columns& columns, int threads,
                const double* cotangent = nullptr) {
  const size_t n = columns.states.size(), size = columns.parameters.size() + 1;
  Values own(c.lengths.size() * n * columns.size(), NAN), shared(size * size, NAN);
  factor(c.model, problem, c.point(), columns, cotangent, own.data(), shared.data(), on(threads));
  CHECK(Dense(size, size, shared).is_upper_triangular());
  return c.widen(columns, own, std::vector<size_t>(c.lengths.size(), n), shared);
}

TEST(jacobian_matches_differences_by_each_kind_of_derivative) {
  for (auto kind : {Derivatives::kAdjoint, Derivatives::kJacobian, Derivatives::kTangent}) {
    const auto test = [](Case& c) {
      Problem problem = c.problem();
      for (const Columns& columns : choices(c)) {
        CHECK_CLOSE(jacobian_of(c, problem, columns).values, c.rows(columns).values, 1e-7);
      }
    };
    for_each_case(test, kind);
  }
}

TEST(factor_has_the_gram_matrix_of_the_jacobian) {
  for_each_case([](Case& c) {
    Problem problem = c.problem();
    const Values cotangent = noise(c.samples * kOutputs, 7);
    for (const Columns& columns : choices(c)) {
      Dense rows = c.rows(columns);
      const Dense replaced = factor_of(c, problem, columns, 2, cotangent.data());
      const Dense reduced = factor_of(c, problem, columns, 1);
      CHECK_CLOSE(reduced.gram().values, rows.gram().values, 1e-8);
      CHECK(factor_of(c, problem, columns, 3).values == reduced.values);
      for (size_t i = 0; i < rows.rows; ++i) rows(i, rows.columns - 1) = cotangent[i];
      CHECK_CLOSE(replaced.gram().values, rows.gram().values, 1e-8);
    }
  });
}

TEST(a_robust_loss_scales_the_rows) {
  for (int lanes : {1, vector_width()}) {
    for (LossKind kind : {LossKind::kHuber, LossKind::kSoftL1, LossKind::kCauchy}) {
      Case c(make_model(2, lanes), {131, 6});
      c.loss = {kind, {0.4, 0.9}};
      Problem problem = c.problem();
      const Columns columns = choices(c)[0];
      CHECK_CLOSE(jacobian_of(c, problem, columns).values, c.rows(columns).values, 1e-6);
    }
  }
}

TEST(a_trajectory_of_another_point_is_not_reused) {
  Case c(make_model(2, vector_width()), {50});
  Problem problem = c.problem();
  const Columns columns = choices(c)[0];
  for (size_t change = 0; change <= c.unknowns.size(); ++change) {
    cost(c.model, problem, c.point(), nullptr);
    if (change < c.unknowns.size()) {
      c.unknowns[change] += 0.1;
    } else {
      ++c.substeps;
    }
    CHECK_CLOSE(jacobian_of(c, problem, columns).values, c.rows(columns).values, 1e-7);
  }
}

TEST(a_trajectory_of_another_context_is_not_reused) {
  Case c(make_model(0, 1), {9});
  double first_parameter = 1;
  c.model.context = &first_parameter;
  c.model.prepare = [](const double* p, double* constants, const void* given) {
    constants[0] = p[2], constants[1] = p[1], constants[2] = *static_cast<const double*>(given);
  };
  Problem problem = c.problem();
  Values r(c.samples * kOutputs);
  cost(c.model, problem, c.point(), r.data());
  first_parameter = c.unknowns[0];
  CHECK_CLOSE(cost(c.model, problem, c.point(), r.data()), c.cost(c.unknowns), 1e-13);
}

TEST(bad_columns_and_missing_derivatives_are_refused) {
  Case c(make_model(2, 1), {3});
  Problem problem = c.problem();
  for (const Columns& columns : {Columns{{2}, {}}, {{0, 0}, {}}, {{}, {-1}}, {{}, {3}}}) {
    CHECK_INVALID(jacobian_of(c, problem, columns));
  }
  c.model.step.adjoint = nullptr;
  CHECK_INVALID(factor_of(c, problem, {{}, {0}}, 1));
  const Case wide(make_model(2, vector_width(), Derivatives::kTangent), {3});
  Problem other = wide.problem();
  CHECK_INVALID(factor_of(wide, other, {{}, {0}}, 1));
}

TEST(a_poll_stops_the_factor) {
  const Case c(make_model(2, 1), {300});
  Problem problem = c.problem();
  const Slow slow;
  double shared[4];
  CHECK(stops(1, [&](const Execution& execution) {
    factor(c.model, problem, c.point(), {{}, {0}}, nullptr, nullptr, shared, execution);
  }));
}

}  // namespace
}  // namespace nlident::tests
