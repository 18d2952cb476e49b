#include <algorithm>
#include <cmath>
#include <optional>

#include "dense.hpp"
#include "nlident/adjoint.hpp"
#include "nlident/plain_model.hpp"
#include "nlident/sensitivity.hpp"
#include "nlident/simulation.hpp"

namespace nlident::tests {
namespace {

constexpr PlainVariable kFree{1, -INFINITY, INFINITY};

void advance(const double* x, const double* u, const double* p, double t, double dt, double* next) {
  next[0] = x[0] + dt * (x[1] - p[0] * x[0]);
  next[1] = x[1] + dt * (p[1] * u[0] - std::sin(x[0]) - x[1] + std::cos(t));
}

void advance_slopes(const double* x, const double* u, const double* p, double, double dt,
                    double* by_x, double* by_u, double* by_p) {
  by_x[0] = 1 - dt * p[0], by_x[1] = dt, by_x[2] = -dt * std::cos(x[0]), by_x[3] = 1 - dt;
  by_u[1] = dt * p[1];
  by_p[0] = -dt * x[0], by_p[3] = dt * u[0];
}

void measure(const double* x, const double* u, const double* p, double, double, double* y) {
  y[0] = x[0] * x[1], y[1] = p[0] * x[1], y[2] = p[1] + u[0];
}

// At [two states, two parameters].
Values plain_outputs(const Values& z, const Values& drive, PlainFunction output) {
  Values y;
  double x[] = {z[0], z[1]};
  for (const double* v = drive.data(); v != drive.data() + drive.size(); v += 3) {
    double now[3] = {x[0], x[1]}, next[2];
    if (output) output(x, v, &z[2], v[1], v[2], now);
    y.insert(y.end(), now, now + (output ? 3 : 2));
    advance(x, v, &z[2], v[1], v[2], next);
    std::copy_n(next, 2, x);
  }
  return y;
}

void check_derivatives(PlainMap step, PlainFunction output, size_t samples) {
  const size_t outputs = output ? 3 : 2;
  const PlainModel plain(2, 1, static_cast<int>(outputs), step, {output, nullptr},
                         {kFree, kFree, kFree, kFree});
  const Values z{0.3, -0.2, 0.7, 1.4}, zeros(samples * outputs);
  Values drive = noise(3 * samples, 1);
  for (size_t t = 0; t < samples; ++t) drive[3 * t + 2] = 0.1;
  const auto simulated = [&](const Values& at) { return plain_outputs(at, drive, output); };
  const Dense expected = differences(simulated, z);
  const Experiment one{samples, drive.data(), zeros.data(), nullptr};
  Problem problem(plain.model().shape, {one});
  Dense rows(samples * outputs, 5);
  jacobian(plain.model(), problem, {&z[2], &z[0], 1}, {{0, 1}, {0, 1}}, rows.values.data());
  CHECK_CLOSE(rows.column(4), simulated(z), 1e-13);
  CHECK_CLOSE(rows.block(0, 0, rows.rows, 4).values, expected.values, 1e-7);

  // The same experiment twice doubles the parameters' gradient, and gives each thread a shard.
  Problem twice(plain.model().shape, {one, one});
  const double starts[] = {z[0], z[1], z[0], z[1]};
  double by_p[2], by_x[4];
  gradient(plain.model(), twice, {&z[2], starts, 1}, nullptr, {by_p, by_x}, on(2));
  CHECK_CLOSE({by_x[2], by_x[3], by_p[0] / 2, by_p[1] / 2},
              expected.transposed().times(simulated(z)), 1e-7);
}

TEST(derivatives_match_differences_of_a_plain_loop) {
  for (size_t samples : {1, 19, 2100}) {
    check_derivatives({advance, nullptr}, measure, samples);
    check_derivatives({advance, advance_slopes}, nullptr, samples);
  }
}

// The slope at p of a static model with one parameter.
double slope(PlainMap output, PlainVariable variable, double p) {
  const PlainModel plain(0, 0, 1, {}, output, {variable});
  const double drive[] = {0, 1}, measured = 0;
  Problem problem(plain.model().shape, {{1, drive, &measured, nullptr}});
  double row[2];
  jacobian(plain.model(), problem, {&p, nullptr, 1}, {{}, {0}}, row);
  return row[0];
}

void kinked(const double*, const double*, const double* p, double, double, double* y) {
  *y = *p > 0 ? 3 * *p : -*p;
}

void one_sided(const double*, const double*, const double* p, double, double, double* y) {
  *y = *p >= 0 ? 5 * *p + 1 : NAN;
}

TEST(differences_stay_within_the_bounds_and_the_domain) {
  CHECK_CLOSE(slope({kinked, nullptr}, kFree, 0), 1, 1e-9);
  CHECK_CLOSE(slope({kinked, nullptr}, {1, 0, 1}, 0), 3, 1e-9);
  CHECK_CLOSE(slope({kinked, nullptr}, {1, -1, 0}, 0), -1, 1e-9);
  CHECK_CLOSE(slope({kinked, nullptr}, {1e-9, -1, 1}, 1e-8), 3, 1e-9);
  CHECK(slope({kinked, nullptr}, {1, 2, 2}, 2) == 0);
  CHECK_CLOSE(slope({one_sided, nullptr}, kFree, 0), 5, 1e-9);
}

TEST(a_given_jacobian_is_used) {
  const PlainJacobian seven = [](const double*, const double*, const double*, double, double,
                                 double*, double*, double* by_p) { *by_p = 7; };
  CHECK(slope({kinked, seven}, kFree, 1) == 7);
}

TEST(two_models_can_share_a_problem_and_even_an_address) {
  const double drive[] = {0, 1}, measured = 0, p = 1;
  Problem problem({1, 0, 2, 1, 1}, {{1, drive, &measured, nullptr}});
  std::optional<PlainModel> plain;
  for (const auto& [function, expected] : {std::pair{&kinked, 3}, std::pair{&one_sided, 6}}) {
    plain.emplace(0, 0, 1, PlainMap{}, PlainMap{function, nullptr}, std::vector{kFree});
    double residual = 0;
    cost(plain->model(), problem, {&p, nullptr, 1}, &residual);
    CHECK(residual == expected);
  }
}

TEST(malformed_models_are_refused) {
  const PlainMap map{advance, nullptr};
  CHECK_INVALID(PlainModel(-1, 0, 1, map, map, {kFree}));
  CHECK_INVALID(PlainModel(1, -1, 1, map, map, {kFree}));
  CHECK_INVALID(PlainModel(1, 0, 0, map, map, {kFree}));
  CHECK_INVALID(PlainModel(2, 0, 1, map, map, {kFree}));
  CHECK_INVALID(PlainModel(1, 0, 1, {}, map, {kFree}));
  CHECK_INVALID(PlainModel(1, 0, 2, map, {}, {kFree}));
  CHECK_INVALID(PlainModel(4000, 0, 1, map, map, std::vector(4000, kFree)));
}

}  // namespace
}  // namespace nlident::tests
