#include <algorithm>
#include <cmath>

#include "models.hpp"
#include "nlident/population.hpp"

namespace nlident::tests {
namespace {

Values evaluate(BatchFunction& function, const Values& points, double ceiling = INFINITY) {
  Values values(points.size() / function.dimensions(), NAN);
  function.evaluate(points.data(), Values(values.size(), ceiling).data(), values.size(),
                    values.data());
  return values;
}

void check_costs(const Case& c, size_t count) {
  const std::vector<size_t> varied{c.unknowns.size() - 1, 0};
  Values points = noise(2 * count, 1), expected;
  for (size_t i = 0; i < count; ++i) {
    Values at = c.unknowns;
    for (size_t j = 0; j < 2; ++j) at[varied[j]] = points[2 * i + j] += 1.5;
    expected.push_back(c.cost(at));
  }
  const auto make = [&](int threads) {
    return model_cost(c.model, c.experiments(), c.unknowns, varied, c.substeps, on(threads),
                      c.loss);
  };
  const Values values = evaluate(*make(1), points);
  CHECK_CLOSE(values, expected, 1e-12);
  CHECK(evaluate(*make(3), points) == values);
  const double ceiling = values[count / 2] * 0.999;
  const Values cut = evaluate(*make(1), points, ceiling);
  for (size_t i = 0; i < count; ++i) {
    CHECK(values[i] > ceiling ? cut[i] > ceiling : cut[i] == values[i]);
  }
}

TEST(model_costs_match_a_plain_loop) {
  for_each_case([](Case& c) {
    if (c.samples > 2000) return;
    check_costs(c, 1);
    check_costs(c, 11);
    c.loss = {LossKind::kCauchy, {0.5, 2}};
    check_costs(c, 3);
  });
}

TEST(a_diverging_point_leaves_its_neighbours_alone) {
  const Case c(make_model(2, vector_width()), {500});
  const auto function = model_cost(c.model, c.experiments(), c.unknowns, {0}, 1);
  const Values values = evaluate(*function, {-1e4, c.unknowns[0]});
  CHECK(!std::isfinite(values[0]));
  CHECK_CLOSE(values[1], c.cost(c.unknowns), 1e-12);
}

template <bool kWide>
nlident_model difference_of_two() {
  nlident_model model{};
  model.shape = {kWide ? vector_width() : 1, 0, 0, 1, 2};
  model.output.value = [](const double* p, const double*, const double*, double, double,
                          double* y) {
    const int lanes = kWide ? vector_width() : 1;
    for (int lane = 0; lane < lanes; ++lane) y[lane] = p[lane] - p[lanes + lane];
  };
  return model;
}

TEST(model_values_come_back_in_order) {
  const Values points = noise(2 * 37, 1);
  for (const nlident_model& model : {difference_of_two<false>(), difference_of_two<true>()}) {
    for (int threads : {1, 3}) {
      CHECK(evaluate(*model_value(model, on(threads)), points) ==
            Dense(37, 2, points).times({1, -1}));
    }
  }
}

TEST(malformed_functions_are_refused) {
  const Case c(make_model(2, 1), {3});
  CHECK_INVALID(model_cost(c.model, c.experiments(), {1, 2, 3}, {0}, 1));
  CHECK_INVALID(model_cost(c.model, c.experiments(), c.unknowns, {5}, 1));
  CHECK_INVALID(model_cost(c.model, c.experiments(), c.unknowns, {0}, 0));
  CHECK_INVALID(model_cost(c.model, {{3, c.drive.data(), nullptr, nullptr}}, c.unknowns, {0}, 1));
  CHECK_INVALID(
      model_cost(c.model, c.experiments(), c.unknowns, {0}, 1, {}, {LossKind::kHuber, {}}));
  CHECK_INVALID(model_value(c.model));
}

TEST(a_poll_stops_a_batch) {
  const Case c(make_model(0, 1), {200});
  const Slow slow;
  for (int threads : {1, 2}) {
    CHECK(stops(threads, [&](const Execution& execution) {
      evaluate(*model_cost(c.model, c.experiments(), c.unknowns, {0}, 1, execution), noise(8, 1));
    }));
  }
}

}  // namespace
}  // namespace nlident::tests
