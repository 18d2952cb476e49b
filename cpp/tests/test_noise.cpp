#include <cmath>

#include "models.hpp"

namespace nlident::tests {
namespace {

constexpr size_t kTail = 120;

// Each row is the response of J'e to one unit of white noise, by the definition of e.
Dense responses(const Case& c, const Dense& rows, const NoiseModel& model) {
  Dense impulse(kTail, kOutputs);
  for (size_t i = 0; i < kOutputs; ++i) {
    impulse(0, i) = 1;
    for (size_t t = 1; t < kTail; ++t) {
      for (size_t k = 1; k <= model.order && k <= t; ++k) {
        impulse(t, i) += model.coefficients[i * model.order + k - 1] * impulse(t - k, i);
      }
    }
  }
  Dense result((c.samples + c.lengths.size() * kTail) * kOutputs, rows.columns);
  for (size_t e = 0, sample = 0; e < c.lengths.size(); ++e) {
    for (size_t t = 0; t < c.lengths[e]; ++t, ++sample) {
      for (size_t i = 0; i < kOutputs; ++i) {
        const double* row = &rows.values[(sample * kOutputs + i) * rows.columns];
        // w(t + lag) reaches e(t).
        for (size_t lag = 0; lag < kTail && std::abs(impulse(lag, i)) > 1e-13; ++lag) {
          for (size_t unit = 0; unit < kOutputs; ++unit) {
            const double share = impulse(lag, i) * model.root[unit * kOutputs + i];
            double* to = &result((sample + e * kTail + lag) * kOutputs + unit, 0);
            for (size_t j = 0; j < rows.columns; ++j) to[j] += share * row[j];
          }
        }
      }
    }
  }
  return result;
}

Dense coloured(const Case& c, const Columns& columns, const NoiseModel& model,
               const Execution& execution = {}) {
  Problem problem = c.problem();
  const size_t n = columns.states.size(), size = columns.parameters.size() + 1;
  Values own(c.lengths.size() * n * columns.size(), NAN), shared(size * size, NAN);
  const double value = coloured_factor(c.model, problem, c.point(), columns, model, own.data(),
                                       shared.data(), execution);
  CHECK_CLOSE(value, c.cost(c.unknowns), 1e-12);
  return c.widen(columns, own, std::vector<size_t>(c.lengths.size(), n), shared);
}

Columns columns_of(const Case& c) {
  return {c.states ? std::vector{1} : std::vector<int>{}, {2, 0}};
}

const double kIdentity[] = {1, 0, 0, 1};

TEST(white_noise_gives_the_plain_gram_matrix) {
  for_each_case([](Case& c) {
    const Columns columns = columns_of(c);
    CHECK_CLOSE(coloured(c, columns, {0, nullptr, kIdentity, 0}).gram().values,
                c.rows(columns).gram().values, 1e-8);
  });
}

TEST(coloured_noise_gives_the_covariance_of_the_gradient) {
  const double coefficients[] = {0.3, 0.05, -0.4, 0.02}, root[] = {1.0, 0.6, -0.2, 0.7};
  const NoiseModel model{2, coefficients, root, kTail};
  for_each_case([&](Case& c) {
    const Columns columns = columns_of(c);
    CHECK_CLOSE(coloured(c, columns, model, on(3)).gram().values,
                responses(c, c.rows(columns), model).gram().values, 1e-8);
  });
}

TEST(an_incomplete_noise_model_is_refused) {
  const Case c(make_model(2, 1), {3});
  CHECK_INVALID(coloured(c, columns_of(c), {0, nullptr, nullptr, 0}));
  CHECK_INVALID(coloured(c, columns_of(c), {1, nullptr, kIdentity, 0}));
}

TEST(a_poll_stops_a_long_tail) {
  const Case c(make_model(2, 1), {3});
  CHECK(stops(1, [&](const Execution& execution) {
    coloured(c, columns_of(c), {0, nullptr, kIdentity, 1'000'000'000}, execution);
  }));
}

}  // namespace
}  // namespace nlident::tests
