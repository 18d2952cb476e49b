#include <algorithm>
#include <cmath>

#include "dense.hpp"
#include "nlident/foraging.hpp"
#include "nlident/orthogonal.hpp"
#include "nlident/population.hpp"

namespace nlident::tests {
namespace {

using Function = std::function<double(const double*)>;
using Maker = std::unique_ptr<Search> (*)(SearchSpace);

const Maker kSearches[] = {
    [](SearchSpace space) { return orthogonal_search(std::move(space), {}); },
    [](SearchSpace space) { return foraging(std::move(space), {}); }};

SearchSpace box(size_t n, size_t evaluations = 20000) {
  return {Values(n, -2), Values(n, 3), {}, {}, 1, evaluations};
}

// Coupled, with its minimum of 0 where every variable is 1.
Function bowl(size_t n) {
  return [n](const double* x) {
    double sum = 0, squares = 0;
    for (size_t j = 0; j < n; ++j) sum += x[j] - 1, squares += (x[j] - 1) * (x[j] - 1);
    return squares + sum * sum;
  };
}

// Asks and tells to the end, and checks the promises that all searches make.
std::vector<SearchPoint> finish(Search& search, const SearchSpace& space, const Function& f) {
  const size_t n = search.dimensions();
  size_t told = 0;
  for (Values points; !(points = search.ask()).empty();) {
    CHECK(search.ask() == points && search.ceilings().size() * n == points.size());
    for (size_t i = 0; i < points.size(); ++i) {
      CHECK(space.lower[i % n] <= points[i] && points[i] <= space.upper[i % n]);
    }
    Values values;
    for (size_t i = 0; i < points.size(); i += n) values.push_back(f(&points[i]));
    search.tell(values.data());
    told += values.size();
  }
  CHECK(search.evaluations() == told && told <= space.max_evaluations);
  return search.finds();
}

TEST(tables_are_balanced_and_orthogonal) {
  for (size_t n : {1, 2, 3, 4, 11, 12, 19, 27, 35, 50, 91}) {
    const OrthogonalTable table(n);
    CHECK(table.rows() > n && table.rows() <= n + 8);
    Dense entries(table.rows(), n + 1), expected(n + 1, n + 1);
    for (size_t i = 0; i < table.rows(); ++i) {
      for (size_t j = 0; j <= n; ++j) entries(i, j) = j < n ? table(i, j) : 1;
    }
    for (size_t j = 0; j <= n; ++j) expected(j, j) = static_cast<double>(table.rows());
    CHECK(entries.gram().values == expected.values);
    Values slopes = noise(n + 1, 1);
    const Values y = entries.times(slopes);
    slopes.pop_back();
    CHECK_CLOSE(table.effects(y.data()), slopes, 1e-13);
  }
}

TEST(searches_find_a_known_minimum) {
  for (Maker make : kSearches) {
    for (size_t n : {1, 2, 5}) {
      const auto search = make(box(n));
      const SearchPoint best = finish(*search, box(n), bowl(n)).at(0);
      CHECK_CLOSE(best.x, Values(n, 1), 1e-4);
      CHECK(best.value == bowl(n)(best.x.data()) && search->iterations() > 0);
    }
  }
}

TEST(the_published_forms_descend) {
  ForagingOptions swarm;
  swarm.adaptive = false;
  CHECK(finish(*foraging(box(2), swarm), box(2), bowl(2)).at(0).value < 1e-2);
  OrthogonalOptions steepest;
  steepest.curvature = false;
  steepest.fold_over = OrthogonalOptions::FoldOver::kAlways;
  CHECK(finish(*orthogonal_search(box(3), steepest), box(3), bowl(3)).at(0).value < 1e-6);
}

TEST(bounds_fixed_variables_and_logarithms_are_respected) {
  const SearchSpace space{{2, 0.5, 1e-9}, {4, 0.5, 1e3}, {false, false, true}, {3, 0, 1}, 7, 20000};
  const auto f = [](const double* x) { return x[0] + x[1] + std::pow(std::log10(x[2]) + 6, 2); };
  for (Maker make : kSearches) {
    const Values x = finish(*make(space), space, f).at(0).x;
    CHECK_CLOSE({x[0], x[1], x[2] * 1e6}, {2, 0.5, 1}, 1e-3);
  }
}

TEST(failures_count_as_worst_and_budgets_hold) {
  for (Maker make : kSearches) {
    const auto holed = [](const double* x) { return x[0] < 0 ? NAN : bowl(2)(x); };
    CHECK_CLOSE(finish(*make(box(2)), box(2), holed).at(0).x, {1, 1}, 1e-4);
    CHECK(finish(*make(box(2, 99)), box(2, 99), [](const double*) { return NAN; }).empty());
    for (size_t budget : {0, 1, 7}) {
      CHECK(finish(*make(box(3, budget)), box(3, budget), bowl(3)).empty() == (budget == 0));
    }
  }
}

TEST(run_on_threads_matches_ask_and_tell) {
  for (Maker make : kSearches) {
    const SearchSpace space = box(4, 600);
    const auto search = make(space);
    const auto function = pointwise(bowl(4), 4, on(3));
    CHECK(!run(*search, *function, 1) && run(*search, *function, SIZE_MAX));
    CHECK(search->finds().at(0).x == finish(*make(space), space, bowl(4)).at(0).x);
  }
}

TEST(malformed_searches_are_refused) {
  for (Maker make : kSearches) {
    SearchSpace broken[] = {box(0), box(2), box(2), box(2), box(2), box(2)};
    broken[1].upper.pop_back();
    broken[2].lower[0] = 9;
    broken[3].logarithmic = {true, false};
    broken[4].start = {1};
    broken[5].upper[1] = INFINITY;
    for (const SearchSpace& space : broken) CHECK_INVALID(make(space));
    CHECK_INVALID(make(box(2))->tell(nullptr));
    CHECK_INVALID(run(*make(box(2)), *pointwise(bowl(3), 3), 1));
  }
  ForagingOptions few;
  few.population = 3;
  CHECK_INVALID(foraging(box(2), few));
  OrthogonalOptions flat;
  flat.widths = {1, 0};
  CHECK_INVALID(orthogonal_search(box(2), flat));
  CHECK_INVALID(OrthogonalTable(0));
  CHECK_INVALID(OrthogonalTable(kMaxTableColumns + 1));
}

TEST(a_poll_stops_a_run) {
  const auto function = pointwise([](const double* x) { return pause(1), *x; }, 1);
  CHECK(stops(1, [&](const Execution& execution) {
    run(*foraging(box(1), {}), *function, 200, execution);
  }));
}

}  // namespace
}  // namespace nlident::tests
