#include <cmath>

#include "dense.hpp"
#include "dynamics/blocks/chain.hpp"

namespace nlident::tests {
namespace {

struct Shooting {
  Shooting(size_t segment_count, size_t states, size_t parameters, size_t shared_rows)
      : segments(segment_count),
        n(states),
        p(parameters),
        own(2 * n * segments, 2 * n + p + 1, noise(2 * n * segments * (2 * n + p + 1), 1)),
        shared(shared_rows, p + 1, noise(shared_rows * (p + 1), 2)),
        damping(noise(p + segments * n, 3)) {
    for (double& value : damping) value = 0.3 + value / 5;
    for (size_t i = own.rows - 2 * n; i < own.rows; ++i) {
      for (size_t j = n; j < 2 * n; ++j) own(i, j) = 0;
    }
  }

  Chain chain() const {
    return {segments, n, p, own.values.data(), shared.rows, shared.values.data()};
  }

  // [J -r]
  Dense whole() const {
    Dense rows(own.rows + shared.rows, damping.size() + 1);
    for (size_t i = 0; i < rows.rows; ++i) {
      const size_t first = p + i / (2 * n) * n;
      const double* end = i < own.rows ? &own.values[i * own.columns + 2 * n]
                                       : &shared.values[(i - own.rows) * shared.columns];
      for (size_t j = 0; j < p; ++j) rows(i, j) = end[j];
      rows(i, damping.size()) = -end[p];
      for (size_t j = 0; i < own.rows && j < 2 * n && first + j < damping.size(); ++j) {
        rows(i, first + j) = own(i, j);
      }
    }
    return rows;
  }

  size_t segments, n, p;
  Dense own, shared;
  Values damping;
};

void for_each_chain(const std::function<void(const Shooting&)>& test) {
  for (size_t segments : {1, 2, 7}) {
    for (size_t states : {1, 3, 9}) {
      for (size_t parameters : {0, 1, 11}) {
        context = "with " + std::to_string(segments) + " segments, " + std::to_string(states) +
                  " states, " + std::to_string(parameters) + " parameters";
        test({segments, states, parameters, segments == 2 ? 0 : 2 * parameters + 1});
      }
    }
  }
}

TEST(the_step_solves_the_normal_equations) {
  for_each_chain([](const Shooting& s) {
    Values step(s.damping.size(), NAN);
    const double explained = solve(s.chain(), s.damping.data(), step.data(), nullptr, on(2));
    const Dense rows = s.whole();
    CHECK_CLOSE(step, least_squares(rows, s.damping), 1e-10);
    const Values change = rows.block(0, 0, rows.rows, step.size()).times(step);
    for (size_t i = 0; i < step.size(); ++i) step[i] *= s.damping[i];
    CHECK_CLOSE(explained, dot(change, change) + dot(step, step), 1e-10);
  });
}

TEST(transitions_say_how_the_best_state_follows_what_is_held) {
  for_each_chain([](const Shooting& s) {
    Values step(s.damping.size());
    Dense transitions(s.segments * s.n, s.n + s.p);
    solve(s.chain(), s.damping.data(), step.data(), transitions.values.data());
    Dense hessian = s.whole().gram();
    for (size_t i = 0; i < step.size(); ++i) hessian(i, i) += s.damping[i] * s.damping[i];
    for (size_t k = 0; k < s.segments; ++k) {
      const size_t first = s.p + k * s.n, count = step.size() - first;
      for (size_t j = 0; j < s.n + s.p; ++j) {
        Values expected(s.n);
        if (k > 0 || j >= s.n) {
          const size_t held = j < s.n ? first - s.n + j : j - s.n;
          const Values moves = solve_dense(hessian.block(first, first, count, count),
                                           hessian.block(first, held, count, 1).values);
          for (size_t i = 0; i < s.n; ++i) expected[i] = -moves[i];
        }
        CHECK_CLOSE(transitions.block(k * s.n, j, s.n, 1).values, expected, 1e-10);
      }
    }
  });
}

TEST(an_incomplete_chain_is_refused) {
  const Shooting s(2, 1, 1, 1);
  double step[3];
  Chain lacking[] = {s.chain(), s.chain(), s.chain(), s.chain()};
  lacking[0].segments = lacking[1].states = 0;
  lacking[2].own = lacking[3].shared = nullptr;
  for (const Chain& chain : lacking) CHECK_INVALID(solve(chain, s.damping.data(), step));
  CHECK_INVALID(solve(s.chain(), nullptr, step));
}

TEST(a_poll_stops_a_wide_chain) {
  const Shooting s(1, 1, 3000, 0);
  Values step(s.damping.size());
  Chain chain = s.chain();
  const Values shared = noise(400 * (s.p + 1), 4);
  chain.shared_rows = 400;
  chain.shared = shared.data();
  CHECK(stops(1, [&](const Execution& execution) {
    solve(chain, s.damping.data(), step.data(), nullptr, execution);
  }));
}

}  // namespace
}  // namespace nlident::tests
