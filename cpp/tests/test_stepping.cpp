#include <algorithm>
#include <cmath>

#include "models.hpp"
#include "nlident/stepping.hpp"

namespace nlident::tests {
namespace {

// x' = p (u - x) by the classical Runge-Kutta step, with unit intervals.
nlident_model lag() {
  nlident_model model{};
  model.shape = {1, 1, 1, 1, 1};
  model.step.value = [](const double* p, const double* x, const double* u, double, double span,
                        double* next) {
    const double z = -*p * span;
    *next = *u + (*x - *u) * (1 + z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4))));
  };
  model.output.value = [](const double*, const double* x, const double*, double, double,
                          double* y) { *y = *x; };
  return model;
}

double exact_lag(double rate, double x, double u) { return u + (x - u) * std::exp(-rate); }

TEST(a_stepper_matches_a_plain_loop) {
  for (int lanes : {1, vector_width()}) {
    for (int substeps : {1, 2, 3}) {
      const Case c(make_model(2, lanes), {9}, substeps);
      Stepper stepper(c.model, c.unknowns.data());
      Values x(c.unknowns.begin() + kParameters, c.unknowns.end()), y(c.samples * kOutputs);
      for (size_t t = 0; t < c.samples; ++t) {
        stepper.set_drive(&c.drive[t * kDrives]);
        stepper.output(x.data(), &y[t * kOutputs]);
        stepper.advance(x.data(), x.data(), substeps);
      }
      CHECK_CLOSE(y, c.outputs(c.unknowns), 1e-14);
    }
  }
}

TEST(a_stepper_crosses_part_of_an_interval) {
  const Case c(make_model(2, vector_width()), {1});
  const double *p = c.unknowns.data(), *x = p + kParameters;
  Stepper stepper(c.model, p);
  stepper.set_drive(c.drive.data());
  Values next(2), expected(2);
  stepper.advance(x, next.data(), 2, 0.25, 0.5);
  step(p, x, c.drive.data(), 0.25, 0.25, expected.data());
  step(p, expected.data(), c.drive.data(), 0.5, 0.25, expected.data());
  CHECK_CLOSE(next, expected, 1e-15);
}

TEST(a_stepper_evaluates_a_static_model) {
  const Case c(make_model(0, vector_width()), {1});
  Stepper stepper(c.model, c.unknowns.data());
  Values y(kOutputs);
  stepper.set_drive(c.drive.data());
  stepper.advance(nullptr, nullptr);
  stepper.output(nullptr, y.data());
  CHECK_CLOSE(y, c.outputs(c.unknowns), 1e-15);
}

TEST(accurate_steps_reach_the_exact_solution_or_say_that_they_did_not) {
  const nlident_model model = lag();
  const double rate = 6, u = 2;
  Stepper stepper(model, &rate);
  stepper.set_drive(&u);
  double x = -1;
  CHECK(stepper.advance_accurately(&x, &x, 1e-10, 4096));
  CHECK_CLOSE(x, exact_lag(rate, -1, u), 1e-10);
  x = -1;
  CHECK(!stepper.advance_accurately(&x, &x, 1e-10, 4));
  x = NAN;
  CHECK(!stepper.advance_accurately(&x, &x, 1e-10, 16));
}

TEST(a_mesh_reaches_the_exact_solution_and_is_fine_only_where_it_must_be) {
  const nlident_model model = lag();
  const double rate = 12, start = 1;
  const Values u{1, 1, 3, 3, 3, 3, 2, 2};
  size_t coarser = 0;
  for (double tolerance : {1e-5, 1e-10}) {
    const auto mesh = choose_mesh(model, {u.size(), u.data(), nullptr, nullptr}, {&rate, &start, 1},
                                  tolerance, 10000);
    CHECK(mesh && mesh->size() > coarser);
    coarser = mesh->size();
    Stepper stepper(model, &rate);
    auto split = mesh->begin();
    std::vector<size_t> splits(u.size());
    double x = start, exact = start;
    for (size_t t = 0; t + 1 < u.size(); ++t) {
      stepper.set_drive(&u[t]);
      double from = 0;
      for (; split != mesh->end() && split->sample == t; from = split++->fraction, ++splits[t]) {
        CHECK(from < split->fraction && split->fraction < 1);
        stepper.advance(&x, &x, 1, from, split->fraction - from);
      }
      stepper.advance(&x, &x, 1, from, 1 - from);
      exact = exact_lag(rate, exact, u[t]);
      CHECK_CLOSE(x, exact, 10 * tolerance);
    }
    CHECK(split == mesh->end());
    CHECK(splits[1] == 0);  // at rest, and past the cautious first steps
    CHECK(splits[2] > 2 * splits[4]);
  }
}

TEST(a_mesh_is_the_same_in_one_lane_and_in_all) {
  const Case narrow(make_model(2, 1), {12}), wide(make_model(2, vector_width()), {12});
  const auto a = choose_mesh(narrow.model, narrow.experiments()[0], narrow.point(), 1e-3, 10000);
  const auto b = choose_mesh(wide.model, wide.experiments()[0], wide.point(), 1e-3, 10000);
  CHECK(a && b && !a->empty() && a->size() == b->size());
  for (size_t i = 0; i < a->size(); ++i) {
    CHECK((*a)[i].sample == (*b)[i].sample);
    CHECK_CLOSE((*a)[i].fraction, (*b)[i].fraction, 1e-9);
  }
}

TEST(there_is_no_mesh_past_the_budget_or_for_states_that_overflow) {
  const double u[] = {0, 0, 0}, start = 1, stiff = 1e5, unstable = -1000;
  const Experiment experiment{3, u, nullptr, nullptr};
  CHECK(!choose_mesh(lag(), experiment, {&stiff, &start, 1}, 1e-6, 100));
  CHECK(!choose_mesh(lag(), experiment, {&unstable, &start, 1}, 1e-3, 1'000'000));
  CHECK(choose_mesh(lag(), {1, u, nullptr, nullptr}, {&stiff, &start, 1}, 1e-6, 1).value().empty());
}

TEST(malformed_meshes_are_refused) {
  const Case c(make_model(2, 1), {3}), fixed(make_model(0, 1), {3});
  CHECK_INVALID(choose_mesh(fixed.model, c.experiments()[0], c.point(), 1e-6, 100));
  CHECK_INVALID(choose_mesh(c.model, c.experiments()[0], c.point(), 0, 100));
  CHECK_INVALID(choose_mesh(c.model, {3, nullptr, nullptr, nullptr}, c.point(), 1e-6, 100));
  CHECK_INVALID(Stepper(c.model, nullptr));
}

TEST(a_stepper_refuses_a_malformed_shape_and_no_substeps) {
  nlident_model model = lag();
  double x = 1;
  CHECK_INVALID(Stepper(model, &x).advance(&x, &x, 0));
  model.shape.drives = -1;
  CHECK_INVALID(Stepper(model, &x));
}

TEST(a_poll_stops_the_mesh) {
  const Case c(make_model(2, 1), {500});
  const Slow slow;
  CHECK(stops(1, [&](const Execution& execution) {
    choose_mesh(c.model, c.experiments()[0], c.point(), 1e-3, 10000, execution);
  }));
}

}  // namespace
}  // namespace nlident::tests
