#include <cmath>

#include "dynamics/blocks/compensation.hpp"
#include "models.hpp"
#include "nlident/simulation.hpp"

namespace nlident::tests {
namespace {

void append(Values& to, const Values& more) { to.insert(to.end(), more.begin(), more.end()); }

void check_products(const Case& c, const Columns& columns, const std::vector<size_t>& blocks) {
  Problem problem = c.problem();
  const Dense gram = c.rows(columns).gram();
  const size_t n = gram.rows - 1;
  Values expected_grams;
  for (size_t first = 0, i = 0; first < n; ++i) {
    const size_t size = i < blocks.size() ? blocks[i] : columns.states.size();
    append(expected_grams, gram.block(first, first, size, size).values);
    first += size;
  }
  for (size_t count : {0, 3, 4, 9}) {
    const Dense directions(count, n, noise(count * n, 5));
    Values expected, images((count + 1) * n, NAN), again = images;
    Values grams(expected_grams.size(), NAN);
    for (size_t d = 0; d < count; ++d) {
      append(expected, gram.block(0, 0, n, n).times(directions.block(d, 0, 1, n).values));
    }
    append(expected, gram.block(0, n, n, 1).values);
    const double* v = directions.values.data();
    const double value = products(c.model, problem, c.point(), columns,
                                  {blocks, count, v, images.data(), grams.data()});
    CHECK_CLOSE(value, gram(n, n) / 2, 1e-12);
    CHECK_CLOSE(images, expected, 1e-7);
    CHECK_CLOSE(grams, expected_grams, 1e-7);
    products(c.model, problem, c.point(), columns, {blocks, count, v, again.data(), nullptr},
             on(3));
    CHECK(again == images);
  }
}

TEST(products_match_the_dense_gram_matrix) {
  for_each_case([](Case& c) {
    check_products(c, {c.states ? std::vector{1, 0} : std::vector<int>{}, {2, 0, 1}}, {1, 2});
    if (c.samples > 1000) return;
    check_products(c, {{}, {1}}, {1});
    if (c.states) check_products(c, {{1}, {}}, {});
  });
}

TEST(malformed_requests_are_refused) {
  const Case c(make_model(2, 1), {3});
  Problem problem = c.problem();
  double out[4];
  for (const Products& wanted :
       {Products{{1}, 0, nullptr, out, nullptr}, Products{{2}, 1, nullptr, out, nullptr},
        Products{{2}, 0, nullptr, nullptr, nullptr}}) {
    CHECK_INVALID(products(c.model, problem, c.point(), {{}, {0, 1}}, wanted));
  }
}

// The parameters 2 and 0 on samples of their own, while other samples pull them elsewhere.
struct Block {
  Block(int lanes, size_t samples, bool has_gram)
      : c(make_model(2, lanes), {samples}, 2), problem(c.problem()) {
    if (has_gram) weight = {2, 2, {30, 5, 5, 20}};
    const Dense own = c.rows({{}, {2, 0}}).gram();
    for (size_t i = 0; i < 2; ++i) gradient[i] = own(i, 2) + compensation[i];
    for (size_t i = 0; i < 4; ++i) gram[i] = own(i / 2, i % 2) + weight.values[i];
    task = {&problem, c.point().initial_states,  {2, 0},      lower,         upper,
            gradient, has_gram ? gram : nullptr, step.data(), hessian.data()};
  }

  Values moved(const Values& d) const {
    Values at = c.unknowns;
    at[2] += d[0], at[0] += d[1];
    return at;
  }

  Values slope() const {
    const auto objective = [&](const Values& d) {
      return Values{c.cost(moved(d)) + dot(compensation, d) + dot(d, weight.times(d)) / 2};
    };
    return differences(objective, step).values;
  }

  void run(const Execution& execution = {}) const {
    solve(c.model, c.unknowns.data(), {task}, {c.substeps, 200, 1e-24}, execution);
  }

  Case c;
  Problem problem;
  Dense weight{2, 2, {1, 0, 0, 1}};
  Values compensation{0.7, -0.4}, step{NAN, NAN}, hessian = Values(4, NAN);
  double lower[2] = {-INFINITY, -INFINITY}, upper[2] = {INFINITY, INFINITY}, gradient[2], gram[4];
  Subproblem task;
};

TEST(a_subproblem_ends_where_its_objective_is_flat) {
  for (int lanes : {1, vector_width()}) {
    for (bool has_gram : {false, true}) {
      Block b(lanes, 61, has_gram);
      b.run();
      CHECK(dot(b.step, b.step) > 1e-4);
      CHECK_CLOSE(b.slope(), {0, 0}, 2e-4);
      b.c.unknowns = b.moved(b.step);
      Values expected = b.c.rows({{}, {2, 0}}).gram().block(0, 0, 2, 2).values;
      for (size_t i = 0; i < 4; ++i) expected[i] += b.weight.values[i];
      CHECK_CLOSE(b.hessian, expected, 1e-4);
    }
  }
}

TEST(a_bound_holds_one_parameter_and_leaves_the_other_free) {
  for (size_t held : {0, 1}) {
    Block b(1, 61, true);
    b.run();
    const double half = b.step[held] / 2, origin = b.c.unknowns[b.task.parameters[held]];
    (half > 0 ? b.upper : b.lower)[held] = origin + half;
    b.run();
    CHECK_CLOSE(b.step[held], half, 1e-14);
    CHECK(b.slope()[held] * half < 0);
    CHECK_CLOSE(b.slope()[1 - held], 0, 2e-4);
  }
}

TEST(without_samples_it_is_a_newton_step) {
  Block b(1, 5, true);
  b.task.samples = nullptr;
  b.run();
  const Dense gram(2, 2, {b.gram, b.gram + 4});
  CHECK_CLOSE(b.step, solve_dense(gram, {-b.gradient[0], -b.gradient[1]}), 1e-12);
  CHECK_CLOSE(b.hessian, gram.values, 1e-15);
}

TEST(subproblems_side_by_side_match_each_alone) {
  Block blocks[] = {{1, 9, true}, {1, 40, false}, {1, 23, true}};
  solve(blocks[0].c.model, blocks[0].c.unknowns.data(),
        {blocks[0].task, blocks[1].task, blocks[2].task}, {2, 200, 1e-24}, on(3));
  for (Block& b : blocks) {
    const Values together = b.step;
    b.run();
    CHECK(b.step == together);
  }
}

TEST(malformed_subproblems_are_refused) {
  Block blocks[] = {{1, 3, true}, {1, 3, true}, {1, 3, true}};
  blocks[0].task.gradient = nullptr;
  blocks[1].task.parameters = {0, 3};
  blocks[2].lower[1] = 1, blocks[2].upper[1] = 0;
  for (const Block& b : blocks) CHECK_INVALID(b.run());
}

TEST(a_stopped_subproblem_leaves_no_half_trajectory_behind) {
  // With no iterations, each problem is last used at the origin.
  Block blocks[] = {{1, 1100, true}, {1, 1100, true}};
  const Case& c = blocks[0].c;
  CHECK(stops(2, [&](const Execution& execution) {
    const Slow slow;
    solve(c.model, c.unknowns.data(), {blocks[0].task, blocks[1].task}, {2, 0, 0}, execution);
  }));
  Values r(c.samples * kOutputs);
  for (Block& b : blocks) {
    CHECK_CLOSE(cost(c.model, b.problem, c.point(), r.data()), c.cost(c.unknowns), 1e-12);
  }
}

TEST(a_poll_stops_a_subproblem_of_many_short_simulations) {
  const Block b(1, 5, false);
  const Slow slow;
  CHECK(stops(1, [&](const Execution& execution) { b.run(execution); }));
}

}  // namespace
}  // namespace nlident::tests
