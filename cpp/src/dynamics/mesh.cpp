#include <algorithm>
#include <cfloat>
#include <cmath>

#include "nlident/stepping.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace nlident {
namespace {

// Fractions of an interval. Just after a sample, or a state of all zeros, the shortest step is
// taken whatever its error. Elsewhere, needing it means that a state escapes to infinity.
constexpr double kShortest = 1e-14, kJustAfter = 1e-9;

class Mesher {
 public:
  Mesher(const nlident_model& model, const Experiment& experiment, const Point& point, size_t most)
      : stepper_(model, point.parameters),
        experiment_(experiment),
        drives_(model.shape.drives),
        start_(point.initial_states, point.initial_states + model.shape.states),
        most_(most),
        peaks_(start_.size()),
        so_far_(start_.size()),
        whole_(start_.size()),
        halves_(start_.size()) {}

  // A state that has fallen far below its own peak, or is under `share` of any other's, needs less
  // care. One that is still to grow does not.
  bool pass(double tolerance, double share, Watch& watch) {
    mesh.clear();
    x_ = start_;
    size_t trials = 0;
    std::fill(so_far_.begin(), so_far_.end(), 0.0);
    double wanted = 1e-4;  // a long first step could damp a fast, growing mode unseen
    for (size_t sample = 0; sample + 1 < experiment_.samples; ++sample) {
      stepper_.set_drive(experiment_.drive + sample * drives_);
      for (double from = 0, onset = 0; from < 1;) {
        if (++trials % 64 == 0) watch.check();
        const double left = 1 - from, span = left / std::max(std::ceil(left / wanted - 0.05), 1.0);
        const double error = try_step(from, span, share) / tolerance;
        const bool is_shortest = span <= 2 * kShortest;
        if (std::all_of(x_.begin(), x_.end(), [](double x) { return x == 0; })) onset = from;
        const double allowed = from - onset <= kJustAfter ? DBL_MAX : 1;
        if (trials > 4 * most_ || (is_shortest && !(error <= allowed))) return false;
        const double growth = std::isfinite(error) ? 0.8 * std::pow(error + 1e-30, -0.2) : 0;
        wanted = std::clamp(span * std::clamp(growth, 0.1, 5.0), kShortest, 1.0);
        if (!(error <= 1 || is_shortest)) continue;
        accept();
        from = span == left ? 1 : from + span;
        if (from < 1) mesh.push_back({sample, from});
        if (mesh.size() + sample >= most_) return false;
      }
    }
    return true;
  }

  std::vector<MeshPoint> mesh;

 private:
  double try_step(double from, double span, double share) {
    stepper_.advance(x_.data(), whole_.data(), 1, from, span);
    stepper_.advance(x_.data(), halves_.data(), 2, from, span);
    double largest = 0, error = 0;
    for (size_t i = 0; i < x_.size(); ++i) {
      if (!std::isfinite(whole_[i] - halves_[i])) return INFINITY;
      largest = std::max({largest, peaks_[i], std::abs(halves_[i])});
    }
    for (size_t i = 0; i < x_.size(); ++i) {
      const double size =
          std::max(std::abs(x_[i]), std::abs(halves_[i])) + 1e-2 * so_far_[i] + 1e-9 * peaks_[i];
      error = std::max(error, std::abs(whole_[i] - halves_[i]) / (size + share * largest + 1e-300));
    }
    return error;
  }

  // A simulation takes whole steps, and they can be unstable where half steps are not.
  void accept() {
    x_ = whole_;
    for (size_t i = 0; i < x_.size(); ++i) {
      so_far_[i] = std::max(so_far_[i], std::abs(x_[i]));
      peaks_[i] = std::max(peaks_[i], so_far_[i]);
    }
  }

  Stepper stepper_;
  const Experiment& experiment_;
  const size_t drives_;
  const std::vector<double> start_;
  const size_t most_;
  std::vector<double> x_, peaks_, so_far_, whole_, halves_;
};

}  // namespace

std::optional<std::vector<MeshPoint>> choose_mesh(const nlident_model& model,
                                                  const Experiment& experiment, const Point& point,
                                                  double tolerance, std::size_t most,
                                                  const Execution& execution) {
  require(model.shape.states > 0 && point.initial_states, "a mesh needs a model with states");
  require(tolerance > 0 && (experiment.drive || !model.shape.drives),
          "a mesh needs a positive tolerance and a drive");
  Mesher mesher(model, experiment, point, most);
  bool found = false;
  parallel_for(1, execution, [&](size_t, Watch& watch) {
    // A rough pass finds each state's size.
    found =
        mesher.pass(std::max(tolerance, 1e-3), 1e-9, watch) && mesher.pass(tolerance, 1e-14, watch);
  });
  return found ? std::optional(std::move(mesher.mesh)) : std::nullopt;
}

}  // namespace nlident
