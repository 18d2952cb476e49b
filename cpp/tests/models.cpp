#include "models.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <numeric>

namespace nlident::tests {
namespace {

constexpr int kDirections = 4;  // fewer than the columns, so that it takes two calls
std::atomic<bool> is_slow{false};

// A map's value, and its derivatives with respect to [x, p].
struct Local {
  double value[2];
  double slope[2][5];
};

struct Step {
  static constexpr int kStates = 2;
  static Local at(const double* p, const double* x, const double* v, double from, double span) {
    const double h = span * v[1], u = v[0] * (1 + from), sine = std::sin(x[0]);
    return {{x[0] + h * (x[1] - p[0] * x[0]), x[1] + h * (p[2] * u - p[1] * sine - x[1])},
            {{1 - h * p[0], h, -h * x[0], 0, 0},
             {-h * p[1] * std::cos(x[0]), 1 - h, 0, -h * sine, h * u}}};
  }
};

struct Output {
  static constexpr int kStates = 2;
  static Local at(const double* p, const double* x, const double* v, double, double) {
    return {{x[0] + p[2] * x[1] * x[1], p[0] * x[1] + v[0]},
            {{1, 2 * p[2] * x[1], 0, 0, x[1] * x[1]}, {0, p[0], x[1], 0, 0}}};
  }
};

struct Static {
  static constexpr int kStates = 0;
  static Local at(const double* p, const double*, const double* v, double, double) {
    const double growth = std::exp(p[1] * v[0]);
    return {{p[0] * growth, p[2] * p[2] * v[0] + p[0] * v[1]},
            {{growth, p[0] * v[0] * growth, 0}, {v[1], 0, 2 * p[2] * v[0]}}};
  }
};

// The constants are the parameters in reverse, so a kernel that skips `prepare` is found out.
template <bool kWide>
void prepare(const double* p, double* c, const void*) {
  const size_t lanes = kWide ? vector_width() : 1;
  for (size_t i = 0; i < kParameters; ++i) {
    std::copy_n(p + i * lanes, lanes, c + (kParameters - 1 - i) * lanes);
  }
}

template <class Map, bool kWide>
struct Functions {
  static constexpr int kStates = Map::kStates, kColumns = kStates + kParameters;
  // Out of order, with padding.
  static constexpr int32_t kSlotParameter[4] = {2, -1, 0, 1};

  static int lanes() { return kWide ? vector_width() : 1; }

  static Local at(int lane, const double* c, const double* x, const double* v, double from,
                  double span, double* result = nullptr) {
    const int n = lanes();
    const double p[] = {c[2 * n + lane], c[n + lane], c[lane]}, drive[] = {v[lane], v[n + lane]};
    const double state[] = {kStates ? x[lane] : 0, kStates ? x[n + lane] : 0};
    const Local local = Map::at(p, state, drive, from, span);
    for (int i = 0; i < 2 && result; ++i) result[i * n + lane] = local.value[i];
    return local;
  }

  static void value(const double* c, const double* x, const double* v, double from, double span,
                    double* result) {
    if (is_slow) pause(1);
    for (int lane = 0; lane < lanes(); ++lane) at(lane, c, x, v, from, span, result);
  }

  static void value_lane(const double* c, const double* x, const double* v, double from,
                         double span, double* result) {
    at(0, c, x, v, from, span, result);
  }

  static void adjoint(const double* c, const double* x, const double* v, double from, double span,
                      const double* seed, double* dx, double* dp) {
    for (int lane = 0, n = lanes(); lane < n; ++lane) {
      const Local local = at(lane, c, x, v, from, span);
      const auto pull = [&](int j) {
        return seed[lane] * local.slope[0][j] + seed[n + lane] * local.slope[1][j];
      };
      for (int j = 0; j < kStates; ++j) dx[j * n + lane] = pull(j);
      for (int slot = 0; slot < 4; ++slot) {
        dp[slot * n + lane] += kSlotParameter[slot] < 0 ? 99 : pull(kStates + kSlotParameter[slot]);
      }
    }
  }

  static void jacobian(const double* c, const double* x, const double* v, double from, double span,
                       double* result, double* entries) {
    for (int lane = 0, n = lanes(); lane < n; ++lane) {
      const Local local = at(lane, c, x, v, from, span, result);
      for (int k = 0; k < 2 * kColumns; ++k) entries[k * n + lane] = local.slope[k % 2][k / 2];
    }
  }

  static void tangent(const double* c, const double* x, const double* v, double from, double span,
                      const double* dx, const double* dp, double* result, double* changes) {
    const Local local = at(0, c, x, v, from, span, result);
    for (int k = 0; k < 2 * kDirections; ++k) {
      changes[k] = 0;
      for (int j = 0; j < kColumns; ++j) {
        const double* along = j < kStates ? dx + j * kDirections : dp + (j - kStates) * kDirections;
        changes[k] += local.slope[k / kDirections][j] * along[k % kDirections];
      }
    }
  }

  static nlident_map map(Derivatives derivatives) {
    static constexpr int32_t kRow[] = {0, 1, 0, 1, 0, 1, 0, 1, 0, 1};
    static constexpr int32_t kColumn[] = {0, 0, 1, 1, 2, 2, 3, 3, 4, 4};
    return {value,
            kWide ? value_lane : nullptr,
            adjoint,
            kSlotParameter,
            4,
            derivatives == Derivatives::kJacobian ? jacobian : nullptr,
            kRow,
            kColumn,
            2 * kColumns,
            derivatives == Derivatives::kTangent ? tangent : nullptr,
            kDirections};
  }
};

template <bool kWide>
nlident_model model_of(int states, Derivatives derivatives) {
  nlident_model model{};
  model.shape = {kWide ? vector_width() : 1, states, kDrives, kOutputs, kParameters};
  model.prepare = prepare<kWide>;
  model.constants = kParameters;
  if (states > 0) model.step = Functions<Step, kWide>::map(derivatives);
  model.output = states > 0 ? Functions<Output, kWide>::map(derivatives)
                            : Functions<Static, kWide>::map(derivatives);
  model.output.tangent = nullptr;
  return model;
}

double robust(const Loss& loss, size_t output, double residual) {
  if (loss.kind == LossKind::kLinear || std::isinf(loss.scales[output])) return residual;
  const double scale = loss.scales[output], z = std::pow(residual / scale, 2);
  const double rho = loss.kind == LossKind::kHuber    ? (z < 1 ? z : 2 * std::sqrt(z) - 1)
                     : loss.kind == LossKind::kSoftL1 ? 2 * std::expm1(std::log1p(z) / 2)
                                                      : std::log1p(z);
  return std::copysign(scale * std::sqrt(rho), residual);
}

}  // namespace

void step(const double* p, const double* x, const double* v, double from, double span,
          double* next) {
  std::copy_n(Step::at(p, x, v, from, span).value, 2, next);
}

void observe(const double* p, const double* x, const double* v, double* y) {
  std::copy_n((x ? Output::at(p, x, v, 0, 1) : Static::at(p, x, v, 0, 1)).value, 2, y);
}

nlident_model make_model(int states, int lanes, Derivatives derivatives) {
  return lanes > 1 ? model_of<true>(states, derivatives) : model_of<false>(states, derivatives);
}

Slow::Slow() { is_slow = true; }

Slow::~Slow() { is_slow = false; }

Case::Case(const nlident_model& its_model, std::vector<size_t> sample_counts, int step_count)
    : model(its_model),
      lengths(std::move(sample_counts)),
      substeps(step_count),
      states(model.shape.states),
      samples(std::accumulate(lengths.begin(), lengths.end(), size_t{0})),
      unknowns(noise(kParameters + lengths.size() * states, 1)),
      drive(noise(samples * kDrives, 2)),
      measured(noise(samples * kOutputs, 3)),
      weight(noise(samples * kOutputs, 4)) {
  std::copy_n(Values{0.6, 1.3, 0.8}.begin(), kParameters, unknowns.begin());
  for (size_t t = 0; t < samples; ++t) drive[t * kDrives + 1] = 0.1 + drive[t * kDrives + 1] / 20;
  for (double& value : weight) value += 1.5;
  for (size_t i = 3; i < measured.size(); i += 11) measured[i] = NAN;
}

std::vector<Experiment> Case::experiments() const {
  std::vector<Experiment> list;
  size_t row = 0;
  for (size_t length : lengths) {
    list.push_back(
        {length, &drive[row * kDrives], &measured[row * kOutputs], &weight[row * kOutputs]});
    row += length;
  }
  return list;
}

Values Case::outputs(const Values& at, Values* trajectory) const {
  Values y(samples * kOutputs);
  for (size_t e = 0, row = 0; e < lengths.size(); ++e) {
    double x[2];
    std::copy_n(at.data() + kParameters + e * states, states, x);
    for (size_t t = 0; t < lengths[e]; ++t, ++row) {
      const double* v = &drive[row * kDrives];
      observe(at.data(), states ? x : nullptr, v, &y[row * kOutputs]);
      if (trajectory) trajectory->insert(trajectory->end(), x, x + states);
      for (int j = 0; j < substeps && states; ++j) {
        step(at.data(), x, v, 1.0 * j / substeps, 1.0 / substeps, x);
      }
    }
  }
  return y;
}

Values Case::residuals(const Values& at) const {
  Values r = outputs(at);
  for (size_t i = 0; i < r.size(); ++i) {
    r[i] =
        std::isnan(measured[i]) ? 0 : robust(loss, i % kOutputs, weight[i] * (r[i] - measured[i]));
  }
  return r;
}

double Case::cost(const Values& at) const {
  const Values r = residuals(at);
  return dot(r, r) / 2;
}

Dense Case::rows(const Columns& columns) const {
  // Experiments are independent, so one difference serves for the same state of them all.
  const size_t own = columns.states.size(), shared = columns.parameters.size();
  const auto moved = [&](const Values& change) {
    Values at = unknowns;
    for (size_t j = 0; j < shared; ++j) at[columns.parameters[j]] += change[own + j];
    for (size_t e = 0; e < lengths.size(); ++e) {
      for (size_t j = 0; j < own; ++j)
        at[kParameters + e * states + columns.states[j]] += change[j];
    }
    return residuals(at);
  };
  Dense narrow = differences(moved, Values(columns.size()));
  const Values r = residuals(unknowns);
  for (size_t i = 0; i < r.size(); ++i) narrow(i, own + shared) = r[i];
  std::vector<size_t> heights;
  for (size_t length : lengths) heights.push_back(length * kOutputs);
  return widen(columns, narrow.values, heights);
}

Dense Case::widen(const Columns& columns, const Values& own, const std::vector<size_t>& heights,
                  const Values& shared) const {
  const size_t n = columns.states.size(), p = columns.parameters.size();
  Dense wide(own.size() / columns.size() + shared.size() / (p + 1), p + lengths.size() * n + 1);
  size_t i = 0;
  const auto put_shared = [&](const double* row) {
    std::copy_n(row, p, &wide(i, 0));
    wide(i++, wide.columns - 1) = row[p];
  };
  for (size_t e = 0; e < heights.size(); ++e) {
    for (size_t k = 0; k < heights[e]; ++k) {
      const double* row = &own[i * columns.size()];
      std::copy_n(row, n, &wide(i, p + e * n));
      put_shared(row + n);
    }
  }
  for (size_t first = 0; first < shared.size(); first += p + 1) put_shared(&shared[first]);
  return wide;
}

void for_each_case(const std::function<void(Case&)>& test, Derivatives derivatives) {
  const std::vector<std::vector<size_t>> layouts = {
      {1},
      {2},
      {7},
      {1031},
      {4400},
      {5, 1, 9, 300, 299, 64, 17, 33, 2},
      {700, 1, 650, 513, 512, 511, 400, 390, 380, 370, 3}};
  for (int states : {0, 2}) {
    for (int lanes : {1, vector_width()}) {
      if (derivatives == Derivatives::kTangent && (lanes > 1 || states == 0)) continue;
      for (size_t i = 0; i < layouts.size(); ++i) {
        context = "with " + std::to_string(states) + " states, " + std::to_string(lanes) +
                  " lanes, layout " + std::to_string(i);
        Case each(make_model(states, lanes, derivatives), layouts[i], i % 2 ? 1 : 3);
        test(each);
      }
    }
  }
}

}  // namespace nlident::tests
