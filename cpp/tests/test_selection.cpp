#include <algorithm>
#include <cmath>

#include "dense.hpp"
#include "nlident/selection.hpp"

namespace nlident::tests {
namespace {

// Every product of at most two of four variables, and the last term again.
struct Pool {
  explicit Pool(size_t rows) : target(noise(rows, 5)), weight(noise(rows, 6)) {
    for (unsigned i = 0; i < 4; ++i) variables.push_back(noise(rows, i));
    for (size_t t = 0; t < rows; ++t) {
      weight[t] += 2;
      target[t] = target[t] / 100 + 2 * variables[0][t] * variables[2][t] - variables[1][t] + 0.5;
    }
    regression = {rows, {}, target.data(), weight.data(), 2, {}};
    for (const Values& variable : variables) regression.variables.push_back(variable.data());
    for (int i = -1; i < 4; ++i) {
      for (int j = i; j < 4; ++j) regression.factors.insert(regression.factors.end(), {i, j});
    }
    regression.factors.insert(regression.factors.end(), {3, 3});
  }

  Dense columns() const {
    Dense matrix(regression.rows, regression.terms() + 1);
    for (size_t t = 0; t < matrix.rows; ++t) {
      const auto factor = [&](size_t k) {
        return regression.factors[k] < 0 ? 1 : variables[regression.factors[k]][t];
      };
      for (size_t j = 0; j < regression.terms(); ++j) {
        matrix(t, j) = weight[t] * factor(2 * j) * factor(2 * j + 1);
      }
      matrix(t, regression.terms()) = weight[t] * target[t];
    }
    return matrix;
  }

  std::vector<Values> variables;
  Values target, weight;
  Regression regression;
};

// The inner product of two columns' parts outside the span of the chosen ones.
double outside(const Dense& gram, const std::vector<size_t>& chosen, size_t a, size_t b) {
  Dense inner(chosen.size(), chosen.size());
  Values with_a, with_b;
  for (size_t i = 0; i < chosen.size(); ++i) {
    for (size_t j = 0; j < chosen.size(); ++j) inner(i, j) = gram(chosen[i], chosen[j]);
    with_a.push_back(gram(chosen[i], a));
    with_b.push_back(gram(chosen[i], b));
  }
  return gram(a, b) - dot(with_a, solve_dense(inner, with_b));
}

TEST(columns_and_their_factor_match_plain_products) {
  for (size_t rows : {1, 7, 513, 8195}) {
    const Pool pool(rows);
    const Dense expected = pool.columns();
    Dense built(expected.columns, rows), r(expected.columns, expected.columns), again = r;
    build_columns(pool.regression, built.values.data());
    CHECK_CLOSE(built.transposed().values, expected.values, 1e-15);
    reduce_columns(pool.regression, r.values.data());
    CHECK(r.is_upper_triangular());
    CHECK_CLOSE(r.gram().values, expected.gram().values, 1e-12);
    reduce_columns(pool.regression, again.values.data(), on(3));
    CHECK(again.values == r.values);
  }
}

TEST(selection_matches_trying_every_term) {
  for (size_t rows : {23, 513, 8195}) {
    const Pool pool(rows);
    const Dense gram = pool.columns().gram();
    const size_t y = pool.regression.terms();
    std::vector<size_t> chosen;
    while (chosen.size() < 6) {
      Values left(y - 1, INFINITY);
      for (size_t term = 0; term < left.size(); ++term) {
        if (std::count(chosen.begin(), chosen.end(), term)) continue;
        chosen.push_back(term);
        left[term] = outside(gram, chosen, y, y);
        chosen.pop_back();
      }
      chosen.push_back(std::min_element(left.begin(), left.end()) - left.begin());
    }
    Selector selector(pool.regression), threaded(pool.regression, on(3));
    selector.select(6, 0, 0, 100);
    threaded.select(6, 0, 0, 100);
    const Selector::State& state = selector.state();
    CHECK(state.admitted == chosen && threaded.state().coordinates == state.coordinates);
    CHECK_CLOSE(state.residual, outside(gram, chosen, y, y), 1e-8);
    CHECK_CLOSE(dot(state.target, state.target) + state.residual, gram(y, y), 1e-12);
    const Dense coordinates(6, y, state.coordinates);
    for (size_t j = 0; j < y; ++j) {
      CHECK_CLOSE(state.norms[j], gram(j, j), 1e-12);
      CHECK_CLOSE(state.outside[j], outside(gram, chosen, j, j), 1e-8);
      CHECK_CLOSE(state.overlap[j], outside(gram, chosen, j, y), 1e-8);
      CHECK_CLOSE(dot(coordinates.column(j), state.target) + state.overlap[j], gram(j, y), 1e-8);
    }
  }
}

TEST(selection_stops_at_the_floor_or_when_terms_no_longer_pay) {
  const Pool pool(300);
  Selector floored(pool.regression), priced(pool.regression);
  floored.select(10, 1, 0, 100);
  CHECK(floored.state().admitted.size() == 3);
  priced.select(10, 0, 0.1, 2);
  CHECK(priced.state().admitted.size() == 3 + 2);
}

TEST(a_dependent_term_is_not_admitted) {
  const Pool pool(40);
  Selector selector(pool.regression);
  CHECK(selector.admit(14) && !selector.admit(14) && !selector.admit(15));
  CHECK(selector.state().admitted.size() == 1);
}

TEST(malformed_regressions_are_refused) {
  const Pool pool(3);
  Regression broken[] = {pool.regression, pool.regression, pool.regression, pool.regression};
  broken[0].degree = 0;
  broken[1].factors[0] = 4;
  broken[2].factors.pop_back();
  broken[3].weight = nullptr;
  double out[17 * 17];
  for (const Regression& regression : broken) {
    CHECK_INVALID(Selector(regression));
    CHECK_INVALID(build_columns(regression, out));
    CHECK_INVALID(reduce_columns(regression, out));
  }
  CHECK_INVALID(Selector(pool.regression).admit(16));
}

TEST(a_poll_stops_the_selection) {
  const Pool pool(40);
  CHECK(stops(2, [&](const Execution& execution) {
    Selector selector(pool.regression, execution);
    pause(60);
    selector.select(6, 0, 0, 100);
  }));
}

}  // namespace
}  // namespace nlident::tests
