#include <atomic>
#include <cstdlib>
#include <thread>

#include "models.hpp"
#include "nlident/population.hpp"
#include "nlident/simulation.hpp"

namespace nlident::tests {
namespace {

Values map(const std::function<double(const double*)>& function, const Values& points,
           const Execution& execution) {
  Values values(points.size());
  pointwise(function, 1, execution)->evaluate(points.data(), nullptr, points.size(), values.data());
  return values;
}

bool keeps_subnormals() {
  volatile double smallest_normal = 0x1p-1022;
  volatile double half = smallest_normal / 2;
  return half * 2 == smallest_normal;
}

TEST(the_vector_width_is_one_that_was_built_and_is_allowed) {
  const char* allowed = std::getenv("NLIDENT_VECTOR_WIDTH");
  const int width = vector_width();
  CHECK(width == 2 || width == 4 || width == 8);
  CHECK(!allowed || width == std::atoi(allowed));
#if defined(__x86_64__) && defined(__linux__)
  // Otherwise a fault in choosing it would only make the tests of wider vectors be skipped.
  const int supported = __builtin_cpu_supports("avx512vl") ? 8
                        : __builtin_cpu_supports("avx2")   ? 4
                                                           : 2;
  CHECK(allowed || width == supported);
#endif
}

TEST(threads_work_at_the_same_time) {
  std::atomic<int> arrived{0};
  const auto meet = [&](const double*) {
    ++arrived;
    for (int waited = 0; arrived < 3 && waited < 20000; ++waited) pause(1);
    return static_cast<double>(arrived);
  };
  CHECK(map(meet, {0, 0, 0}, on(3)) == Values{3, 3, 3});
}

TEST(fewer_than_one_thread_means_one) {
  for (int threads : {0, -5}) {
    CHECK(map([](const double* x) { return -*x; }, {1, 2}, on(threads)) == Values{-1, -2});
  }
}

TEST(a_task_s_exception_reaches_the_caller) {
  const auto fail = [](const double* x) {
    return *x > 0.9 ? throw std::invalid_argument("") : 0.0;
  };
  for (int threads : {1, 4}) CHECK_INVALID(map(fail, noise(100, 1), on(threads)));
}

#if defined(__x86_64__) || defined(__aarch64__)
TEST(subnormals_are_flushed_in_kernels_but_not_in_polls_or_afterwards) {
  const auto probe = [](const double*) { return pause(30), 1.0 * keeps_subnormals(); };
  int polls = 0;
  const auto poll = [&] { ++polls, CHECK(keeps_subnormals()); };
  for (int threads : {1, 2}) CHECK(map(probe, Values(8), {threads, poll}) == Values(8));
  CHECK(polls > 0 && keeps_subnormals());
  CHECK(stops(2, [&](const Execution& execution) { map(probe, Values(100), execution); }));
  CHECK(keeps_subnormals());
}
#endif

TEST(several_callers_and_nested_kernels_share_the_workers) {
  const Case c(make_model(0, vector_width()), {4500});
  const auto evaluate = [&](const double*) {
    Problem problem = c.problem();
    return cost(c.model, problem, c.point(), nullptr, on(2));
  };
  Values first;
  std::thread other([&] { first = map(evaluate, Values(5), on(3)); });
  const Values second = map(evaluate, Values(5), on(3));
  other.join();
  CHECK(first == second);
  CHECK_CLOSE(first, Values(5, c.cost(c.unknowns)), 1e-12);
}

}  // namespace
}  // namespace nlident::tests
