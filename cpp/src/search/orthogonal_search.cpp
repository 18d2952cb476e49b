// Gradients, directions and widths are in units of each variable's first width.
#include <algorithm>
#include <cmath>

#include "nlident/orthogonal.hpp"
#include "runtime/require.hpp"
#include "search/inverse_curvature.hpp"

namespace nlident {
namespace {

using Values = std::vector<double>;
using FoldOver = OrthogonalOptions::FoldOver;

class OrthogonalSearch final : public Search {
 public:
  OrthogonalSearch(SearchSpace space, const OrthogonalOptions& options)
      : Search(std::move(space)), options_(options), table_(n_) {
    require(options.widths.empty() || options.widths.size() == n_, "widths has the wrong length");
    for (size_t j = 0; j < n_; ++j) {
      const double range = upper_[j] - lower_[j];
      require(!start_.empty() || std::isfinite(range), "a search needs a start or finite bounds");
      const double size = start_.empty() ? range : start_[j] != 0 ? std::abs(start_[j]) : 1;
      // Bounds say most about a variable's scale, unless they are only there for safety.
      const bool is_logarithmic = internal(j, 1) == 0;
      const double usual = is_logarithmic || range <= 1e3 * size ? range : size;
      units_.push_back(options.widths.empty() ? usual / 10 : options.widths[j]);
      require(units_[j] > 0 || range == 0, "widths must be positive");
      if (range == 0) units_[j] = 1;
    }
    first_units_ = units_;
    begin(start_.empty() ? random_point() : start_);
  }

 private:
  enum class Phase { kCentre, kTable, kProbe, kLine, kConfirm, kOver };
  static constexpr int kLineTrials = 6, kQuietIterations = 60, kMostRetries = 5;

  static constexpr double kInfinitelyFar = 1e20;  // first widths

  void propose() override {
    if (phase_ == Phase::kCentre) add(centre_), add(centre_);
    if (phase_ == Phase::kTable) add_table();
    if (phase_ == Phase::kConfirm) add_axis_probes();
    if (phase_ == Phase::kProbe) add(along(length_)), add(along(-length_));
    if (phase_ == Phase::kLine) add(along(length_));
    if (phase_ == Phase::kLine && is_noisy()) add(along(length_));
  }

  void receive(const Values& values) override {
    if (phase_ != Phase::kCentre && phase_ != Phase::kConfirm &&
        std::count(values.begin(), values.end(), INFINITY) > 0) {
      last_failure_ = static_cast<double>(iterations_);
    }
    if (values.size() == batch_size_) {
      if (phase_ == Phase::kCentre) {
        at_centre(values);
      } else if (phase_ == Phase::kTable) {
        at_table(values);
      } else if (phase_ == Phase::kConfirm) {
        at_axis_probes(values);
      } else if (phase_ == Phase::kProbe) {
        at_probes(values);
      } else {
        is_noisy() ? at_noisy_trial(values) : at_trial(values[0]);
      }
    }
    if (is_noisy() && phase_ != Phase::kOver) best_ = {centre_, value_};
    batch_size_ = 0;
  }

  bool is_noisy() const { return noise_ > 0; }

  void add(const Values& x) {
    batch_.insert(batch_.end(), x.begin(), x.end());
    ++batch_size_;
  }

  Values along(double length) const {
    Values x(n_);
    for (size_t j = 0; j < n_; ++j) {
      x[j] = std::clamp(centre_[j] + length * direction_[j] * units_[j], lower_[j], upper_[j]);
    }
    return x;
  }

  Values step_to(const Values& x) const {
    Values step(n_);
    for (size_t j = 0; j < n_; ++j) step[j] = (x[j] - centre_[j]) / units_[j];
    return step;
  }

  Values random_point() {
    Values x(n_);
    for (size_t j = 0; j < n_; ++j) {
      const bool is_bounded = std::isfinite(upper_[j] - lower_[j]);
      const double low = is_bounded ? lower_[j] : std::max(lower_[j], start_[j] - 20 * units_[j]);
      const double high = is_bounded ? upper_[j] : std::min(upper_[j], start_[j] + 20 * units_[j]);
      x[j] = low + (high - low) * uniform(draws_++);
    }
    return x;
  }

  void begin(Values centre) {
    centre_ = std::move(centre);
    phase_ = Phase::kCentre;
    last_failure_ = -INFINITY;
    width_ = 1, reach_ = std::sqrt(n_), noise_ = 0, quiet_ = 0;
    folds_ = options_.fold_over == FoldOver::kAlways;
    curvature_.clear(), last_gradient_.clear();
  }

  // A run that ends against a region where the function fails may only be stuck there.
  void finish() {
    if (is_noisy()) best_ = {centre_, value_};
    const bool is_blocked = last_failure_ + 3 > iterations_;
    end_run(!is_blocked && distance_out() < kInfinitelyFar);
    units_ = first_units_, value_at_kink_ = INFINITY;
    const bool retries = is_blocked && retries_++ < kMostRetries;
    retries || runs_++ < options_.restarts ? begin(random_point()) : void(phase_ = Phase::kOver);
  }

  void fold_if_allowed() { folds_ = options_.fold_over != FoldOver::kNever && n_ > 2; }

  void at_centre(const Values& values) {
    value_ = (values[0] + values[1]) / 2;
    if (!std::isfinite(value_)) return begin(random_point());
    noise_ = std::abs(values[0] - values[1]);
    if (noise_ <= 1e-13 * std::abs(value_)) noise_ = 0;
    if (is_noisy() && !folds_) fold_if_allowed();
    phase_ = Phase::kTable;
  }

  // Widths follow the curvature along each axis. Near a bound they shrink, and then move inside.
  void add_table() {
    widths_.assign(n_, 1);
    middle_.resize(n_);
    double mean = 0;
    for (size_t j = 0; !curvature_.empty() && j < n_; ++j) {
      widths_[j] = std::sqrt(std::abs(curvature_.diagonal(j, n_)));
      mean += widths_[j] * widths_[j] / n_;
    }
    for (size_t j = 0; j < n_; ++j) {
      const double shape = mean > 0 ? std::max(widths_[j] / std::sqrt(mean), 1e-4) : 1;
      const double wanted = std::min(width_ * shape * units_[j], (upper_[j] - lower_[j]) / 2);
      const double room = std::min(centre_[j] - lower_[j], upper_[j] - centre_[j]);
      const double half = std::clamp(room, wanted / 10, wanted);
      widths_[j] = half / units_[j];
      middle_[j] = std::max(std::min(centre_[j], upper_[j] - half), lower_[j] + half);
    }
    Values x(n_);
    for (int sign = 1; sign >= (folds_ ? -1 : 1); sign -= 2) {
      for (size_t i = 0; i < table_.rows(); ++i) {
        for (size_t j = 0; j < n_; ++j)
          x[j] = middle_[j] + sign * table_(i, j) * widths_[j] * units_[j];
        add(x);
      }
    }
  }

  void at_table(const Values& values) {
    ++iterations_;
    const double mean = std::accumulate(values.begin(), values.end(), 0.0) / values.size();
    if (!std::isfinite(mean)) return retreat();
    Values odd(values.begin(), values.begin() + table_.rows());
    for (size_t i = 0; folds_ && i < odd.size(); ++i)
      odd[i] = (odd[i] - values[odd.size() + i]) / 2;
    gradient_ = table_.effects(odd.data());
    const double effects = dot(gradient_, gradient_);
    signal_ = std::abs(mean - value_) + std::sqrt(effects);
    const double chance = noise_ * noise_ * n_ / values.size();
    quiet_ += effects < 2 * chance;
    if (quiet_ >= kQuietIterations) return finish();
    for (size_t j = 0; j < n_; ++j) gradient_[j] = widths_[j] > 0 ? gradient_[j] / widths_[j] : 0;
    if (options_.curvature) learn(noise_ / std::sqrt(values.size()));
    aim();
  }

  void learn(double effect_noise) {
    if (!last_gradient_.empty()) {
      Values step(n_), change(n_);
      double doubt = 0;
      for (size_t j = 0; j < n_; ++j) {
        step[j] = (middle_[j] - last_middle_[j]) / units_[j];
        change[j] = gradient_[j] - last_gradient_[j];
        if (widths_[j] > 0) doubt += std::pow(effect_noise * step[j] / widths_[j], 2);
      }
      const double least =
          5 * std::sqrt(doubt) + 1e-8 * std::sqrt(dot(step, step) * dot(change, change));
      if (dot(step, change) > least) curvature_.learn(step, change);
    }
    last_gradient_ = gradient_, last_middle_ = middle_;
  }

  void aim() {
    Values downhill(n_);
    const auto is_blocked = [&](size_t j, double move) {
      return move < 0 ? centre_[j] <= lower_[j] : centre_[j] >= upper_[j];
    };
    for (size_t j = 0; j < n_; ++j) downhill[j] = is_blocked(j, -gradient_[j]) ? 0 : -gradient_[j];
    slope_ = dot(downhill, downhill);
    first_slope_ = std::max(first_slope_, slope_);
    direction_ = curvature_.empty() ? downhill : curvature_.times(downhill);
    for (size_t j = 0; j < n_; ++j) {
      if (is_blocked(j, direction_[j]) || is_blocked(j, -gradient_[j])) direction_[j] = 0;
    }
    const double size = std::sqrt(dot(direction_, direction_));
    if (!(dot(direction_, gradient_) < 0 && std::isfinite(size))) return fail();
    for (double& component : direction_) component /= size;
    length_ = curvature_.empty() ? reach_ : std::min(size, 100 * reach_);
    if (is_noisy()) length_ = std::max(length_, std::sqrt(dot(widths_, widths_)));
    trials_ = 0, found_ = {{}, value_};
    phase_ = is_noisy() ? Phase::kProbe : Phase::kLine;
  }

  // The slope is known, so one value gives a parabola.
  void at_trial(double value) {
    const Values x = along(length_);
    const double fall = -dot(gradient_, step_to(x)), bend = value - value_ + fall;
    const double ratio = !std::isfinite(value) || fall <= 0 ? 0.1
                         : bend > 0                         ? fall / (2 * bend)
                                                            : 100;
    const bool is_better = value < found_.value;
    if (is_better) found_ = {x, value};
    const bool is_done = is_better ? ratio > 0.7 && ratio < 1.5 : !found_.x.empty();
    length_ *= std::clamp(ratio, 0.1, trials_ == 0 ? 10.0 : 4.0);
    const bool is_hopeless = found_.x.empty() && length_ < 0.01 * width_ && trials_ > 0;
    if (!is_done && !is_hopeless && ++trials_ < kLineTrials && along(length_) != x) return;
    found_.x.empty() ? fail() : move(found_);
  }

  // Under noise a short step cannot be judged, so the curvature comes from two long ones.
  void at_probes(const Values& values) {
    const Values ahead = step_to(along(length_)), behind = step_to(along(-length_));
    const double bend =
        values[0] + values[1] - 2 * value_ - dot(gradient_, ahead) - dot(gradient_, behind);
    const double spans = dot(ahead, ahead) + dot(behind, behind);
    const double best = -dot(gradient_, direction_) * spans / (2 * std::max(bend, 3 * noise_));
    length_ = std::isfinite(bend) ? std::min(best / (1 + quiet_ / 4.0), 4 * length_) : length_ / 10;
    phase_ = Phase::kLine;
  }

  void at_noisy_trial(const Values& values) {
    const double mean = (values[0] + values[1]) / 2, half_gap = (values[0] - values[1]) / 2;
    if (mean <= value_ + 2 * noise_) {
      noise_ = std::sqrt(0.6 * noise_ * noise_ + 0.8 * half_gap * half_gap);
      return move({along(length_), mean});
    }
    length_ /= 3;
    if (++trials_ < 3) return;
    value_ += noise_ / 2;  // perhaps it was lucky
    fail();
  }

  void move(const SearchPoint& to) {
    const Values step = step_to(to.x);
    reach_ = std::sqrt(dot(step, step));
    centre_ = to.x, value_ = to.value;
    // Narrow widths make the gradient exact, and wide ones average out noise.
    const double wanted = reach_ / std::sqrt(n_) / (is_noisy() ? 1 : 100);
    resize(std::clamp(wanted, width_ / (is_noisy() ? 2 : 30), 2 * width_));
  }

  void fail() {
    if (!folds_) fold_if_allowed();
    last_gradient_.clear();
    quiet_ += is_noisy();
    if (is_noisy() || ++failures_ % 2 == 0) curvature_.clear();
    if (!is_noisy() && best_.value < value_) centre_ = best_.x, value_ = best_.value;
    reach_ = std::max(reach_ / 4, width_);
    resize(width_ / (is_noisy() ? 2 : 10));
  }

  // Under noise, the table's values must vary by some multiple of it. As gradients get lost in the
  // noise, steps shorten to average it out, and that multiple falls to blur the function less.
  void resize(double width) {
    const double contrast = 8 + 100 / (1 + quiet_ * quiet_ / 20.0);
    if (is_noisy() && signal_ < contrast * noise_) width = std::max(width, width_);
    if (is_noisy() && signal_ < contrast / 4 * noise_) width = std::min(1.5 * width_, 10.0);
    const double least = options_.tolerance * std::max(distance_out() * 1e-4, 1.0);
    phase_ = Phase::kTable;
    if (width < least && reach_ <= 100 * least) return is_noisy() ? finish() : confirm();
    width_ = std::max(width, least);
  }

  double distance_out() const {
    double most = 0;
    for (size_t j = 0; j < n_; ++j) most = std::max(most, std::abs(centre_[j]) / units_[j]);
    return most;
  }

  // Shrunken widths do not prove a minimum. At a kink the gradient is still large, and a fresh
  // start from here may get further. And a variable's widths may have been too small to matter.
  void confirm() {
    for (size_t j = 0; j < n_ && distance_out() < kInfinitelyFar; ++j) {
      if (options_.widths.empty() && start_.size() == n_ &&
          std::abs(centre_[j] - start_[j]) > 1e4 * units_[j]) {
        units_[j] = std::abs(centre_[j] - start_[j]) / 10;  // it has outgrown its start
      }
    }
    const bool is_kink = slope_ > 1e-8 * first_slope_;
    if (is_kink && value_ < value_at_kink_ - 1e-6 * std::abs(value_) && last_failure_ < 0) {
      value_at_kink_ = value_;
      return begin(centre_);
    }
    unconfirmed_.resize(n_);
    std::iota(unconfirmed_.begin(), unconfirmed_.end(), 0);
    phase_ = Phase::kConfirm;
  }

  void add_axis_probes() {
    for (size_t j : unconfirmed_) {
      direction_.assign(n_, 0);
      direction_[j] = 1;
      add(along(1)), add(along(-1));
    }
  }

  void at_axis_probes(const Values& values) {
    std::vector<size_t> flat;
    for (size_t i = 0; i < unconfirmed_.size(); ++i) {
      const size_t j = unconfirmed_[i];
      const double change =
          std::max(std::abs(values[2 * i] - value_), std::abs(values[2 * i + 1] - value_));
      const double room = std::isfinite(upper_[j] - lower_[j]) ? upper_[j] - lower_[j] : 1;
      if (change <= 1e-5 * std::abs(value_) && 10 * units_[j] < room) {
        units_[j] = std::min(100 * units_[j], room / 2);
        flat.push_back(j);
      }
    }
    unconfirmed_ = std::move(flat);
    if (!unconfirmed_.empty()) return;
    const bool is_lower = best_.value < value_ - 1e-10 * std::abs(value_);
    is_lower&& distance_out() < kInfinitelyFar ? begin(best_.x) : finish();
  }

  // The function fails somewhere on the table, so there is no gradient.
  void retreat() {
    last_gradient_.clear();
    if (!is_noisy() && best_.value < value_) {
      centre_ = best_.x, value_ = best_.value;
    } else if ((width_ /= 4) < options_.tolerance) {
      finish();
    }
  }

  const OrthogonalOptions options_;
  const OrthogonalTable table_;
  InverseCurvature curvature_;
  Phase phase_ = Phase::kCentre;
  std::vector<size_t> unconfirmed_;
  double slope_ = 0, first_slope_ = 0, value_at_kink_ = INFINITY;  // slopes are squared
  Values first_units_, units_, centre_, middle_, widths_, gradient_, direction_, last_gradient_,
      last_middle_;
  SearchPoint found_;  // along the line
  double value_ = 0, noise_ = 0, signal_ = 0;
  double width_ = 1, reach_ = 1, length_ = 1;  // of the table, the last step and the next trial
  bool folds_ = false;
  int trials_ = 0, quiet_ = 0, retries_ = 0;
  double last_failure_ = -INFINITY;  // the iteration
  size_t batch_size_ = 0, draws_ = 0, runs_ = 0, failures_ = 0;
};

}  // namespace

std::unique_ptr<Search> orthogonal_search(SearchSpace space, const OrthogonalOptions& options) {
  return std::make_unique<OrthogonalSearch>(std::move(space), options);
}

}  // namespace nlident
