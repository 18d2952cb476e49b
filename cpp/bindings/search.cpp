// Searches without derivatives, and the compiled functions that they can run on.
#include <cmath>

#include "bindings.hpp"
#include "experiments.hpp"
#include "nlident/foraging.hpp"
#include "nlident/orthogonal.hpp"
#include "nlident/population.hpp"
#include "search/checked_cost.hpp"

namespace nlident::bindings {
namespace {

using std::size_t;
using Values = std::vector<double>;

struct BoundFunction {
  std::unique_ptr<BatchFunction> function;
  std::vector<Arrays> arrays;  // that it reads
};

// The kinds of argument, in order: "n" for the int count and "x" for the pointer.
std::function<double(const double*)> c_function(std::uintptr_t address, const std::string& form,
                                                int n) {
  if (form == "nx") {
    return [f = reinterpret_cast<double (*)(int, const double*)>(address), n](auto x) {
      return f(n, x);
    };
  }
  if (form == "xn") {
    return [f = reinterpret_cast<double (*)(const double*, int)>(address), n](auto x) {
      return f(x, n);
    };
  }
  return reinterpret_cast<double (*)(const double*)>(address);
}

Array ask(Search& search) {
  const Values& points = search.ask();
  return Array({points.size() / search.dimensions(), search.dimensions()}, points.data());
}

py::list finds(const Search& search) {
  py::list list;
  for (const SearchPoint& find : search.finds()) {
    list.append(py::make_tuple(Array(find.x.size(), find.x.data()), find.value));
  }
  return list;
}

Array table_entries(const OrthogonalTable& table, size_t columns) {
  Array entries = matrix(table.rows(), columns);
  for (size_t i = 0; i < table.rows(); ++i) {
    for (size_t j = 0; j < columns; ++j) entries.mutable_data()[i * columns + j] = table(i, j);
  }
  return entries;
}

void bind_functions(py::module_& module) {
  py::class_<BoundFunction>(module, "BatchFunction")
      .def("evaluate", [](BoundFunction& bound, const Array& points) {
        const size_t count = points.shape(0);
        const double* x = sized(points, count * bound.function->dimensions());
        Values ceilings(count, INFINITY), values(count);
        without_gil([&] { bound.function->evaluate(x, ceilings.data(), count, values.data()); });
        return Array(count, values.data());
      });
  module.def("model_cost",
             [](std::uintptr_t address, std::vector<Arrays> arrays, Values values,
                std::vector<size_t> varied, int substeps, const LossFields& loss, int threads) {
               const nlident_model& model = model_at(address);
               auto function = model_cost(model, views(model.shape, arrays), values, varied,
                                          substeps, interruptible(threads), as_loss(loss));
               return BoundFunction{std::move(function), std::move(arrays)};
             });
  module.def(
      "check_steps",
      [](BoundFunction& cost, std::pair<double, double> allowed, BoundFunction& exact) {
        check_steps(*cost.function, {allowed.first, allowed.second}, *exact.function);
      },
      py::keep_alive<1, 3>());
  module.def("model_value", [](std::uintptr_t address, int threads) {
    return BoundFunction{model_value(model_at(address), interruptible(threads)), {}};
  });
  module.def("c_function", [](std::uintptr_t address, const std::string& form, int n, int threads) {
    return BoundFunction{pointwise(c_function(address, form, n), n, interruptible(threads)), {}};
  });
}

}  // namespace

void bind_search(py::module_& module) {
  bind_functions(module);
  py::class_<SearchSpace>(module, "SearchSpace")
      .def(py::init<Values, Values, std::vector<bool>, Values, std::uint64_t, size_t>());
  py::class_<Search>(module, "Search")
      .def("ask", ask)
      .def("tell",
           [](Search& search, const Array& values) {
             search.tell(sized(values, search.ask().size() / search.dimensions()));
           })
      .def("run",
           [](Search& search, BoundFunction& bound, size_t batches) {
             return without_gil(
                 [&] { return run(search, *bound.function, batches, interruptible(1)); });
           })
      .def("finds", finds)
      .def_property_readonly("evaluations", &Search::evaluations)
      .def_property_readonly("iterations", &Search::iterations)
      .def_property_readonly("settled_runs", &Search::settled_runs);
  module.def("foraging",
             [](const SearchSpace& space, size_t population, size_t swims, bool adaptive,
                double tolerance, size_t run_evaluations, size_t restarts, size_t rounds,
                double step, double own_weight, double swarm_weight) {
               return foraging(space, {population, swims, adaptive, tolerance, run_evaluations,
                                       restarts, rounds, step, own_weight, swarm_weight});
             });
  module.def("orthogonal_search", [](const SearchSpace& space, Values widths, bool curvature,
                                     int fold_over, double tolerance, size_t restarts) {
    const auto fold = static_cast<OrthogonalOptions::FoldOver>(fold_over);
    return orthogonal_search(space, {widths, curvature, fold, tolerance, restarts});
  });
  module.attr("MAX_TABLE_COLUMNS") = kMaxTableColumns;
  module.def("orthogonal_table",
             [](size_t columns) { return table_entries(OrthogonalTable(columns), columns); });
  module.def("table_effects", [](size_t columns, const Array& y) {
    const OrthogonalTable table(columns);
    return Array(columns, table.effects(sized(y, table.rows())).data());
  });
}

}  // namespace nlident::bindings
