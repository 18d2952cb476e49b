#include "nlident/plain_model.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "runtime/require.hpp"

namespace nlident {
namespace {

using std::size_t;
constexpr double kRelativeStep = 6e-6;  // the cube root of the precision
constexpr int kMostSteps = 4;           // that one difference tries

// The constants are this, and then the parameters. A problem tells models apart by their constants,
// and a new model may have the address of an old one.
struct Identity {
  const void* model;
  PlainFunction step, output;
};
constexpr int kIdentitySize = 3;
static_assert(sizeof(Identity) <= kIdentitySize * sizeof(double));

double* sized(std::vector<double>& memory, size_t size) {
  if (memory.size() < size) memory.resize(size);
  return memory.data();
}

}  // namespace

template <int kMap>
struct PlainModel::Functions {
  Functions(const double* c, const double* drive) : p(c + kIdentitySize), v(drive) {
    std::memcpy(&self, c, sizeof self);
    const nlident_shape& shape = self->model_.shape;
    n = shape.states;
    m = shape.drives - 2;
    rows = kMap == 0 ? n : shape.outputs;
    columns = n + shape.parameters;
  }

  void evaluate(const double* x, const double* parameters, double* result) const {
    const PlainFunction function = self->maps_[kMap].value;
    if (function) return function(x, v, parameters, v[m], v[m + 1], result);
    std::copy_n(x, n, result);
  }

  void differentiate(const double* x, double* entries) const {
    static thread_local std::vector<double> memory;
    const PlainJacobian given = self->maps_[kMap].jacobian;
    if (given == nullptr) return difference(x, sized(memory, columns + 3 * rows), entries);
    double *by_x = sized(memory, rows * (columns + m)), *by_p = by_x + rows * n;
    std::fill_n(by_x, rows * (columns + m), 0.0);
    given(x, v, p, v[m], v[m + 1], by_x, by_x + rows * columns, by_p);
    for (size_t i = 0; i < rows; ++i) {
      std::copy_n(by_x + i * n, n, entries + i * columns);
      std::copy_n(by_p + i * (columns - n), columns - n, entries + i * columns + n);
    }
  }

  bool is_straight(const double* low, const double* centre, const double* high) const {
    for (size_t i = 0; i < rows; ++i) {
      const double bend = std::abs(high[i] + low[i] - 2 * centre[i]);
      if (bend > 0.01 * std::abs(high[i] - low[i]) + 1e-6 * std::abs(centre[i])) return false;
    }
    return true;
  }

  // One-sided at a bound, or beside a point at which the function is not finite.
  void difference(const double* x, double* z, double* entries) const {
    double *const centre = z + columns, *const low = centre + rows, *const high = low + rows;
    std::copy_n(p, columns - n, std::copy_n(x, n, z));
    evaluate(z, z + n, centre);
    for (size_t j = 0; j < columns; ++j) {
      const PlainVariable& variable = self->variables_[j];
      const double here = z[j];
      double step = kRelativeStep * std::max(std::abs(here), variable.typical), width = 0;
      const auto side = [&](double to, double* result) {
        z[j] = variable.lower < variable.upper ? to : here;
        if (z[j] != here) evaluate(z, z + n, result);
        const auto is_finite = [](double value) { return std::isfinite(value); };
        if (z[j] != here && std::all_of(result, result + rows, is_finite)) return to;
        std::copy_n(centre, rows, result);
        return here;
      };
      // For a variable with a large offset, such as a Unix time, the first step is far too long.
      for (int tries = 0; tries < kMostSteps; ++tries, step /= 100) {
        const double above = side(std::min(here + step, variable.upper), high);
        const double below = side(std::max(here - step, variable.lower), low);
        width = above - below;
        if (above != here + step || below != here - step || is_straight(low, centre, high)) break;
      }
      z[j] = here;
      for (size_t i = 0; i < rows; ++i) {
        entries[i * columns + j] = width > 0 ? (high[i] - low[i]) / width : 0;
      }
    }
  }

  static void prepare(const double* parameters, double* c, const void* context) {
    const PlainModel& owner = *static_cast<const PlainModel*>(context);
    const Identity identity{context, owner.maps_[0].value, owner.maps_[1].value};
    std::memcpy(c, &identity, sizeof identity);
    std::copy_n(parameters, owner.model_.shape.parameters, c + kIdentitySize);
  }

  static void value(const double* c, const double* x, const double* drive, double, double,
                    double* result) {
    Functions(c, drive).evaluate(x, c + kIdentitySize, result);
  }

  static void jacobian(const double* c, const double* x, const double* drive, double, double,
                       double* result, double* entries) {
    const Functions f(c, drive);
    f.evaluate(x, f.p, result);
    f.differentiate(x, entries);
  }

  static void adjoint(const double* c, const double* x, const double* drive, double, double,
                      const double* seed, double* dx, double* dp) {
    static thread_local std::vector<double> memory;
    const Functions f(c, drive);
    double* entries = sized(memory, f.rows * f.columns);
    f.differentiate(x, entries);
    std::fill_n(dx, f.n, 0.0);
    for (size_t i = 0; i < f.rows; ++i) {
      for (size_t j = 0; j < f.columns && seed[i] != 0; ++j) {
        (j < f.n ? dx[j] : dp[j - f.n]) += seed[i] * entries[i * f.columns + j];
      }
    }
  }

  static nlident_map map(const PlainModel& owner, int32_t count) {
    const nlident_shape& shape = owner.model_.shape;
    nlident_map result{};
    result.value = value;
    result.adjoint = adjoint;
    result.slot_parameter = owner.columns_.data();  // which begins 0, 1, 2, ...
    result.slots = shape.parameters;
    result.jacobian = jacobian;
    result.entry_row = owner.rows_.data();
    result.entry_column = owner.columns_.data();
    result.entries = count * (shape.states + shape.parameters);
    return result;
  }

  const PlainModel* self;
  const double *p, *v;
  size_t n, m, rows, columns;
};

PlainModel::PlainModel(int states, int inputs, int outputs, PlainMap step, PlainMap output,
                       std::vector<PlainVariable> variables)
    : maps_{step, output}, variables_(std::move(variables)) {
  const size_t columns = variables_.size(), rows = std::max(states, outputs);
  require(states >= 0 && inputs >= 0 && outputs > 0 && columns >= static_cast<size_t>(states) &&
              rows * columns <= 10'000'000,
          "the sizes are negative, or the Jacobian would have over ten million entries");
  require((step.value || !states) && (output.value || outputs == states), "a function is missing");
  for (size_t i = 0; i < rows * columns; ++i) {
    rows_.push_back(static_cast<int32_t>(i / columns));
    columns_.push_back(static_cast<int32_t>(i % columns));
  }
  model_.shape = {1, states, inputs + 2, outputs, static_cast<int32_t>(columns) - states};
  model_.prepare = Functions<0>::prepare;
  model_.constants = model_.shape.parameters + kIdentitySize;
  model_.step = Functions<0>::map(*this, states);
  model_.output = Functions<1>::map(*this, outputs);
  model_.context = this;
}

}  // namespace nlident
