#include <algorithm>
#include <cmath>

#include "models.hpp"
#include "nlident/adjoint.hpp"
#include "nlident/simulation.hpp"

namespace nlident::tests {
namespace {

const Loss kLosses[] = {{LossKind::kHuber, {0.5, 1.2}},
                        {LossKind::kSoftL1, {0.3, INFINITY}},
                        {LossKind::kCauchy, {2.0, 0.4}}};

Values gradient_of(const Case& c, int threads, const double* cotangent = nullptr) {
  Problem problem = c.problem();
  Values g(c.unknowns.size(), NAN);
  const double value = gradient(c.model, problem, c.point(), cotangent,
                                {g.data(), g.data() + kParameters}, on(threads));
  CHECK_CLOSE(value, c.cost(c.unknowns), 1e-12);
  return g;
}

Values expected_gradient(const Case& c, const Values& cotangent) {
  const Columns all{c.states ? std::vector{0, 1} : std::vector<int>{}, {0, 1, 2}};
  Values g = c.rows(all).transposed().times(cotangent);
  g.pop_back();
  return g;
}

TEST(simulation_matches_a_plain_loop) {
  for_each_case([](Case& c) {
    Problem problem = c.problem();
    CHECK(problem.samples() == c.samples && problem.experiments() == c.lengths.size());
    CHECK(problem.shape().lanes == c.model.shape.lanes);
    Values y(c.samples * kOutputs), r = y, x(c.samples * c.states), trajectory;
    simulate(c.model, problem, c.point(), y.data(), x.data(), on(3));
    CHECK_CLOSE(y, c.outputs(c.unknowns, &trajectory), 1e-12);
    CHECK_CLOSE(x, trajectory, 1e-12);
    const double value = cost(c.model, problem, c.point(), r.data());
    CHECK_CLOSE(value, c.cost(c.unknowns), 1e-12);
    CHECK_CLOSE(r, c.residuals(c.unknowns), 1e-12);
    CHECK(cost(c.model, problem, c.point(), nullptr, on(3)) == value);
  });
}

TEST(gradient_matches_differences_on_any_number_of_threads) {
  for_each_case([](Case& c) {
    const Values g = gradient_of(c, 1), cotangent = noise(c.samples * kOutputs, 9);
    CHECK_CLOSE(g, expected_gradient(c, c.residuals(c.unknowns)), 1e-7);
    CHECK(gradient_of(c, 3) == g);
    CHECK_CLOSE(gradient_of(c, 2, cotangent.data()), expected_gradient(c, cotangent), 1e-7);
  });
}

TEST(robust_losses_match_their_formulas) {
  for_each_case([](Case& c) {
    if (c.samples > 1000) return;
    for (const Loss& loss : kLosses) {
      c.loss = loss;
      Problem problem = c.problem();
      Values r(c.samples * kOutputs);
      cost(c.model, problem, c.point(), r.data());
      CHECK_CLOSE(r, c.residuals(c.unknowns), 1e-12);
      CHECK_CLOSE(gradient_of(c, 1), expected_gradient(c, r), 1e-6);
    }
  });
}

TEST(a_residual_whose_square_overflows_is_not_a_good_fit) {
  Case c(make_model(0, 1), {1});
  c.measured = {1e200, NAN};
  c.weight = {1, 1};
  for (const Loss& loss : kLosses) {
    c.loss = loss;
    Problem problem = c.problem();
    const double value = cost(c.model, problem, c.point(), nullptr);
    CHECK(!(value < 100));
    if (loss.kind == LossKind::kHuber) CHECK_CLOSE(value, loss.scales[0] * 1e200, 1e-14);
  }
}

TEST(absent_arrays_mean_unit_weights_and_no_measurements) {
  Case c(make_model(2, vector_width()), {37});
  std::vector<Experiment> experiments = c.experiments();
  experiments[0].weight = nullptr;
  Problem unweighted(c.model.shape, experiments);
  std::fill(c.weight.begin(), c.weight.end(), 1.0);
  CHECK_CLOSE(cost(c.model, unweighted, c.point(), nullptr), c.cost(c.unknowns), 1e-12);
  experiments[0].measured = nullptr;
  Problem unmeasured(c.model.shape, experiments);
  CHECK(cost(c.model, unmeasured, c.point(), nullptr) == 0);
}

TEST(divergence_is_reported) {
  for (int lanes : {1, vector_width()}) {
    Case c(make_model(2, lanes), {2000});
    c.unknowns[0] = -1e4;
    Problem problem = c.problem();
    Values g(c.unknowns.size()), y(c.samples * kOutputs);
    const Gradient result{g.data(), g.data() + kParameters};
    CHECK(!std::isfinite(gradient(c.model, problem, c.point(), nullptr, result)));
    CHECK(std::all_of(g.begin(), g.end(), [](double value) { return std::isnan(value); }));
    simulate(c.model, problem, c.point(), y.data(), nullptr);
    CHECK(std::isfinite(y.front()) && std::isnan(y.back()));
  }
}

TEST(forecasts_match_a_plain_loop) {
  for (int lanes : {1, vector_width()}) {
    for (size_t count : {0, 1, 13, 4099}) {
      for (size_t steps : {0, 3}) {
        const Case c(make_model(2, lanes), {count + steps + 1});
        const Values starts = noise(2 * count + 1, 5);
        Values y(count * kOutputs), expected = y;
        forecast(c.model, c.unknowns.data(), {count, steps, starts.data(), c.drive.data()},
                 y.data(), on(2));
        for (size_t i = 0; i < count; ++i) {
          double x[] = {starts[2 * i], starts[2 * i + 1]};
          const double* v = &c.drive[i * kDrives];
          for (size_t k = 0; k < steps; ++k, v += kDrives) step(c.unknowns.data(), x, v, 0, 1, x);
          observe(c.unknowns.data(), x, v, &expected[i * kOutputs]);
        }
        CHECK_CLOSE(y, expected, 1e-13);
      }
    }
  }
}

TEST(malformed_problems_are_refused) {
  const Case c(make_model(2, 1), {5});
  CHECK_INVALID(Problem({3, 2, 2, 2, 3}, c.experiments()));
  CHECK_INVALID(Problem({1, -1, 2, 2, 3}, c.experiments()));
  CHECK_INVALID(Problem({1, 2, 2, 0, 3}, c.experiments()));
  CHECK_INVALID(Problem(c.model.shape, {}));
  CHECK_INVALID(Problem(c.model.shape, {{0, c.drive.data(), nullptr, nullptr}}));
  CHECK_INVALID(Problem(c.model.shape, {{5, nullptr, nullptr, nullptr}}));
  CHECK_INVALID(Problem(c.model.shape, c.experiments(), {LossKind::kHuber, {1}}));
  CHECK_INVALID(Problem(c.model.shape, c.experiments(), {LossKind::kCauchy, {1, 0}}));
}

TEST(malformed_models_and_points_are_refused) {
  const Case c(make_model(2, vector_width()), {5});
  Problem problem = c.problem();
  const double* p = c.unknowns.data();
  CHECK_INVALID(cost(make_model(2, 1), problem, c.point(), nullptr));
  CHECK_INVALID(cost(c.model, problem, {p, p, 0}, nullptr));
  CHECK_INVALID(cost(c.model, problem, {nullptr, p, 1}, nullptr));
  CHECK_INVALID(cost(c.model, problem, {p, nullptr, 1}, nullptr));
  nlident_model lacking[] = {c.model, c.model, c.model, c.model};
  lacking[0].step.value = lacking[1].step.value_lane = lacking[2].output.value = nullptr;
  lacking[3].step.adjoint = nullptr;
  double g[5];
  for (const nlident_model& model : lacking) {
    CHECK_INVALID(gradient(model, problem, c.point(), nullptr, {g, g + kParameters}));
  }
}

TEST(forecasts_refuse_a_malformed_shape) {
  Case c(make_model(2, 1), {5});
  double y[kOutputs];
  c.model.shape.outputs = 0;
  CHECK_INVALID(forecast(c.model, c.unknowns.data(), {1, 1, c.drive.data(), c.drive.data()}, y));
}

TEST(a_poll_stops_them_and_leaves_the_problem_usable) {
  const Case c(make_model(0, 1), {4200});
  Problem problem = c.problem();
  Values y(c.samples * kOutputs), g(kParameters);
  for (int threads : {1, 2}) {
    const Slow slow;
    CHECK(stops(threads, [&](const Execution& execution) {
      gradient(c.model, problem, c.point(), nullptr, {g.data(), nullptr}, execution);
    }));
    CHECK(stops(threads, [&](const Execution& execution) {
      forecast(c.model, g.data(), {c.samples, 0, nullptr, c.drive.data()}, y.data(), execution);
    }));
  }
  CHECK_CLOSE(cost(c.model, problem, c.point(), y.data(), on(2)), c.cost(c.unknowns), 1e-12);
}

}  // namespace
}  // namespace nlident::tests
