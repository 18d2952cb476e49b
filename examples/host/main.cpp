// A simulator that identifies its own model with nlident's kernels. It fails if a result is wrong.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <vector>

#include <nlident/adjoint.hpp>
#include <nlident/mbls.hpp>
#include <nlident/orthogonal.hpp>

#include "motor.hpp"

namespace {

using std::size_t;
using Values = std::vector<double>;

constexpr size_t kSamples = 400;
constexpr double kFirstSpeed = 0.5;

// The host's own loop, which knows nothing of nlident.
Values simulate(const double* p, const Values& voltage) {
  Values speed{kFirstSpeed};
  for (size_t t = 0; t + 1 < kSamples; ++t) {
    speed.push_back(speed[t] + motor::kInterval * motor::acceleration(p, speed[t], voltage[t]));
  }
  return speed;
}

struct Record {
  double cost(const double* p) const {
    const Values simulated = simulate(p, voltage);
    double sum = 0;
    for (size_t t = 0; t < kSamples; ++t) sum += std::pow(simulated[t] - speed[t], 2);
    return sum / 2;
  }

  Values voltage, speed;
};

Record record_of(const Values& p) {
  Values voltage;
  for (size_t t = 0; t < kSamples; ++t) voltage.push_back(t / 40 * 3 % 5);
  return {voltage, simulate(p.data(), voltage)};
}

Values adjoint_gradient(const Record& record, const Values& p) {
  const nlident_model model = motor::model();
  nlident::Problem problem(model.shape, {{kSamples, record.voltage.data(), record.speed.data()}});
  Values by_parameter(p.size());
  double by_first_speed;
  nlident::gradient(model, problem, {p.data(), &kFirstSpeed}, nullptr,
                    {by_parameter.data(), &by_first_speed});
  return by_parameter;
}

Values difference_gradient(const Record& record, const Values& p) {
  constexpr double kStep = 1e-6;
  Values slopes;
  for (size_t j = 0; j < p.size(); ++j) {
    Values up = p, down = p;
    up[j] += kStep;
    down[j] -= kStep;
    slopes.push_back((record.cost(up.data()) - record.cost(down.data())) / (2 * kStep));
  }
  return slopes;
}

// The host keeps control: the search only says which points it wants.
Values tune(const Record& record) {
  nlident::SearchSpace space;
  space.lower = {0.1, 0.0, 0.0};
  space.upper = {5.0, 2.0, 1.0};
  const auto search = nlident::orthogonal_search(space, {});
  for (Values points; !(points = search->ask()).empty();) {
    Values costs;
    for (size_t i = 0; i < points.size(); i += search->dimensions()) {
      costs.push_back(record.cost(&points[i]));
    }
    search->tell(costs.data());
  }
  return search->finds().at(0).x;
}

// The acceleration is linear in the parameters.
Values regress(const Record& record) {
  Values rows, accelerations, p(motor::kParameters);
  for (size_t t = 0; t + 1 < kSamples; ++t) {
    const double speed = record.speed[t];
    rows.insert(rows.end(), {record.voltage[t], -speed, -speed * speed});
    accelerations.push_back((record.speed[t + 1] - speed) / motor::kInterval);
  }
  const nlident::DenseMatrix entries{rows.data(), /*row_major=*/true, /*stride=*/p.size()};
  nlident::mbls({accelerations.size(), p.size(), entries}, accelerations.data(), p.data(), {});
  return p;
}

bool report(const char* name, const Values& found, const Values& expected, double tolerance) {
  bool is_right = true;
  std::printf("%-17s", name);
  for (size_t j = 0; j < expected.size(); ++j) {
    std::printf("%12.6f", found[j]);
    is_right = is_right && std::abs(found[j] / expected[j] - 1) <= tolerance;
  }
  std::puts(is_right ? "  right" : "  WRONG");
  return is_right;
}

}  // namespace

int main() {
  const Values truth{2.0, 0.6, 0.15}, guess{1.5, 1.0, 0.1};
  const Record record = record_of(truth);
  bool is_right = report("adjoint gradient", adjoint_gradient(record, guess),
                         difference_gradient(record, guess), 1e-7);
  is_right &= report("ask and tell", tune(record), truth, 1e-4);
  is_right &= report("MBLS", regress(record), truth, 1e-10);
  return is_right ? EXIT_SUCCESS : EXIT_FAILURE;
}
