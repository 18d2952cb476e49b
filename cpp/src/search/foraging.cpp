#include "nlident/foraging.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "runtime/require.hpp"

namespace nlident {
namespace {

enum class Move { kPlace, kTumble, kSwim, kTrack, kRest };

struct Member {
  Move move = Move::kPlace;
  double value = INFINITY, own_best = INFINITY;
  size_t swims = 0, rounds = 0;
};

// Every member makes one move a batch, and has a block of the random stream for it.
class Swarm : public Search {
 protected:
  enum Draw { kKind, kFirst, kSecond, kLeader, kLength, kAxis, kVectors };

  Swarm(SearchSpace space, const ForagingOptions& options)
      : Search(std::move(space)),
        options_(options),
        members_(options.population),
        positions_(options.population * n_),
        directions_(options.population * n_) {
    require(options.population >= 4, "the population must be at least 4");
    for (size_t j = 0; j < n_; ++j) {
      require(std::isfinite(upper_[j] - lower_[j]), "foraging needs finite bounds");
    }
  }

  double draw(size_t member, size_t index) const {
    return uniform((iterations_ * members_.size() + member) * (kVectors + 2 * n_) + index);
  }

  double* position(size_t member) { return &positions_[member * n_]; }
  double* direction(size_t member) { return &directions_[member * n_]; }

  void place(size_t member, double* x) const {
    for (size_t j = 0; j < n_; ++j) {
      x[j] = lower_[j] + (upper_[j] - lower_[j]) * draw(member, kVectors + j);
    }
    if (iterations_ == 0 && member == 0 && !start_.empty()) std::copy_n(start_.data(), n_, x);
  }

  const ForagingOptions options_;
  std::vector<Member> members_;
  std::vector<double> positions_, directions_;
};

class PublishedSwarm final : public Swarm {
 public:
  PublishedSwarm(SearchSpace space, const ForagingOptions& options)
      : Swarm(std::move(space), options), own_best_(positions_.size()) {}

 private:
  void propose() override {
    moving_.clear();
    for (size_t i = 0; i < members_.size(); ++i) {
      if (members_[i].move == Move::kRest) continue;
      moving_.push_back(i);
      batch_.resize(batch_.size() + n_);
      double* x = &batch_[batch_.size() - n_];
      members_[i].move == Move::kPlace ? place(i, x) : aim(i, x);
    }
  }

  void aim(size_t i, double* x) {
    const Move move = members_[i].move;
    const double* from = position(i);
    for (size_t j = 0; j < n_; ++j) {
      const double first = draw(i, kVectors + j), second = draw(i, kVectors + n_ + j);
      double& step = direction(i)[j];
      if (move == Move::kTumble) step = options_.step * (upper_[j] - lower_[j]) * (2 * first - 1);
      if (move == Move::kTrack) {
        step = options_.own_weight * first * (own_best_[i * n_ + j] - from[j]) +
               options_.swarm_weight * second * (best_.x[j] - from[j]);
      }
      x[j] = std::clamp(from[j] + step, lower_[j], upper_[j]);
    }
  }

  void receive(const std::vector<double>& values) override {
    for (size_t k = 0; k < values.size(); ++k) update(moving_[k], &batch_[k * n_], values[k]);
    ++iterations_;
    const auto rests = [](const Member& member) { return member.move == Move::kRest; };
    if (std::all_of(members_.begin(), members_.end(), rests)) end_run(true);
  }

  void update(size_t i, const double* x, double value) {
    Member& member = members_[i];
    const bool is_better = value < member.value;
    if (is_better || member.move == Move::kTrack) {
      member.value = value;
      std::copy_n(x, n_, position(i));
    }
    if (value < member.own_best) {
      member.own_best = value;
      std::copy_n(x, n_, &own_best_[i * n_]);
    }
    if (member.move == Move::kPlace) {
      member.move = is_better ? Move::kTumble : Move::kPlace;
    } else if (member.move == Move::kTumble && !is_better) {
      member.move = Move::kTrack;
    } else if (member.move != Move::kTrack && is_better && member.swims < options_.swims) {
      member.move = Move::kSwim, ++member.swims;
    } else {
      member.swims = 0;
      member.move = ++member.rounds < options_.rounds ? Move::kTumble : Move::kRest;
    }
  }

  std::vector<double> own_best_;
  std::vector<size_t> moving_;
};

class AdaptiveSwarm final : public Swarm {
 public:
  AdaptiveSwarm(SearchSpace space, const ForagingOptions& options)
      : Swarm(std::move(space), options), ranking_(options.population) {}

 private:
  static constexpr size_t kRankEvery = 4;  // batches
  static constexpr double kMemory = 0.99;

  void propose() override {
    if (runs_ > options_.restarts) return;
    batch_.resize(members_.size() * n_);
    const double share = std::clamp(tumble_luck_ / (tumble_luck_ + track_luck_), 0.1, 0.9);
    for (size_t i = 0; i < members_.size(); ++i) {
      Member& member = members_[i];
      ceilings_.push_back(member.value);
      if (member.move == Move::kPlace) {
        place(i, &batch_[i * n_]);
        continue;
      }
      if (member.move != Move::kSwim) {
        member.move = draw(i, kKind) < share ? Move::kTumble : Move::kTrack;
        turn(i);
      }
      const double *from = position(i), *step = direction(i);
      for (size_t j = 0; j < n_; ++j) {
        // Halfway to a bound at most, so that the swarm does not collapse onto it.
        const double low = (from[j] + lower_[j]) / 2, high = (from[j] + upper_[j]) / 2;
        const double to = from[j] + step[j];
        batch_[i * n_ + j] = to < lower_[j] ? low : to > upper_[j] ? high : to;
      }
    }
  }

  // The distance between two members sets the step, which so follows a valley's size and slant.
  void turn(size_t i) {
    const size_t size = members_.size(), first = static_cast<int>(draw(i, kFirst) * size);
    const size_t second = (first + 1 + static_cast<int>(draw(i, kSecond) * (size - 1))) % size;
    const double *a = position(first), *b = position(second), *from = position(i);
    const double* leader = position(ranking_[static_cast<int>(draw(i, kLeader) * (size / 8.0))]);
    double* step = direction(i);
    if (members_[i].move == Move::kTrack) {
      const double length = 0.4 + 0.5 * draw(i, kLength);
      for (size_t j = 0; j < n_; ++j) step[j] = length * ((leader[j] - from[j]) + (a[j] - b[j]));
      return;
    }
    // Most tumbles turn few axes, which lets each variable leave a local minimum on its own.
    const double chance = draw(i, kLength), share = chance * chance * chance;
    const size_t sure = static_cast<int>(draw(i, kAxis) * n_);
    for (size_t j = 0; j < n_; ++j) {
      // One draw decides whether the axis turns, and its low digits how far. No branch, for speed.
      const double drawn = draw(i, kVectors + j), fine = drawn * 0x1p20;
      const double length = 0.3 + 0.8 * (fine - static_cast<int>(fine));
      const double turns = static_cast<int>((j == sure) | (drawn < share));
      step[j] = turns * (length * (a[j] - b[j]) + (leader[j] - from[j]) / 2);
    }
  }

  void receive(const std::vector<double>& values) override {
    for (size_t i = 0; i < values.size(); ++i) {
      Member& member = members_[i];
      const bool is_better = values[i] < member.value;
      if (is_better) {
        member.value = values[i];
        std::copy_n(&batch_[i * n_], n_, position(i));
      } else if (member.move == Move::kPlace) {
        std::copy_n(&batch_[i * n_], n_, position(i));
        continue;
      }
      if (member.move == Move::kTumble || member.move == Move::kTrack) {
        double& luck = member.move == Move::kTumble ? tumble_luck_ : track_luck_;
        luck = kMemory * luck + (1 - kMemory) * (is_better + 1e-3);
      }
      const bool swims = is_better && member.move != Move::kPlace && member.swims < options_.swims;
      member.move = swims ? Move::kSwim : Move::kTumble;
      member.swims = swims ? member.swims + 1 : 0;
    }
    ++iterations_;
    if (age_++ % kRankEvery == 0) review();
  }

  void review() {
    std::iota(ranking_.begin(), ranking_.end(), 0);
    std::sort(ranking_.begin(), ranking_.end(), [&](size_t a, size_t b) {
      return std::make_pair(members_[a].value, a) < std::make_pair(members_[b].value, b);
    });
    const double best = members_[ranking_[0]].value;
    const double spread = members_[ranking_[ranking_.size() * 3 / 4]].value - best;
    if (!std::isfinite(first_spread_)) first_spread_ = spread;
    if (best < record_ - options_.tolerance * std::abs(best)) record_ = best, record_age_ = age_;
    const bool has_gathered = spread <= options_.tolerance * std::abs(best) || is_one_point();
    const bool is_stale = age_ - record_age_ > 100 + 20 * n_ && std::isfinite(best);
    // On a plateau all are equal from the start, which is no sign of a minimum.
    if (has_gathered || is_stale || age_ * members_.size() >= options_.run_evaluations) {
      end_run((has_gathered || is_stale) && first_spread_ > 0);
      members_.assign(members_.size(), Member{});
      ++runs_, age_ = record_age_ = 0;
      record_ = first_spread_ = INFINITY, tumble_luck_ = track_luck_ = 0.2;
    }
  }

  bool is_one_point() {
    const double *a = position(ranking_[0]), *b = position(ranking_[ranking_.size() / 2]);
    for (size_t j = 0; j < n_; ++j) {
      if (std::abs(a[j] - b[j]) > options_.tolerance / 100 * (upper_[j] - lower_[j])) return false;
    }
    return true;
  }

  std::vector<size_t> ranking_;
  size_t runs_ = 0, age_ = 0, record_age_ = 0;
  double record_ = INFINITY, first_spread_ = INFINITY;
  double tumble_luck_ = 0.2, track_luck_ = 0.2;  // how often each has lately helped
};

}  // namespace

std::unique_ptr<Search> foraging(SearchSpace space, const ForagingOptions& options) {
  if (options.adaptive) return std::make_unique<AdaptiveSwarm>(std::move(space), options);
  return std::make_unique<PublishedSwarm>(std::move(space), options);
}

}  // namespace nlident
