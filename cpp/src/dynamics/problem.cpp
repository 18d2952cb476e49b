#include "nlident/problem.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>

#include "dynamics/softening.hpp"
#include "dynamics/storage.hpp"
#include "nlident/execution.hpp"
#include "runtime/require.hpp"

namespace nlident {
namespace {

constexpr size_t kTileValues = 32768;  // a bundle's Jacobian rows should stay in the L2 cache
constexpr size_t kStateValues = 2560;  // and its states and drives in the L1 cache
constexpr size_t kStaticRunSamples = 1024;
constexpr size_t kMinShardSamples = 2048;
constexpr size_t kMaxShards = 64;
constexpr size_t kMinStretchSamples = 512;

const nlident_shape& checked(const nlident_shape& shape, const std::vector<Experiment>& given) {
  check_shape(shape);
  if (given.empty()) throw std::invalid_argument("there are no experiments");
  for (const Experiment& experiment : given) {
    if (experiment.samples == 0 || (shape.drives > 0 && experiment.drive == nullptr)) {
      throw std::invalid_argument("an experiment has no samples or no drive");
    }
  }
  return shape;
}

class Scheduler {
 public:
  Scheduler(const nlident_shape& shape, const std::vector<Experiment>& experiments)
      : shape_(shape), lanes_(shape.lanes) {
    const size_t columns = size_t{1} + shape.states + shape.parameters;
    const size_t rows = std::clamp<size_t>(kTileValues / columns, 128, 512);
    const size_t in_cache = kStateValues / (lanes_ * (size_t{1} + shape.states + shape.drives));
    const size_t blocks = std::min(rows / (lanes_ * shape.outputs), lanes_ > 1 ? in_cache : rows);
    schedule_.max_blocks = padded(std::max<size_t>(blocks, 16));
    for (const Experiment& experiment : experiments) {
      whole_.push_back({whole_.size(), schedule_.samples, experiment.samples, 0});
      schedule_.samples += experiment.samples;
    }
  }

  Schedule build() {
    std::stable_sort(whole_.begin(), whole_.end(),
                     [](const Piece& a, const Piece& b) { return a.samples > b.samples; });
    for (size_t next = 0; next < whole_.size();) {
      const size_t count = std::min(lanes_, whole_.size() - next);
      size_t samples = 0;
      for (size_t i = 0; i < count; ++i) samples += whole_[next + i].samples;
      // Side by side pays once it keeps about two lanes busy.
      if (shape_.states > 0 && (lanes_ == 1 || 4 * samples >= 7 * whole_[next].samples)) {
        add_side_by_side(&whole_[next], count);
        next += count;
      } else {
        add_stitched(whole_[next++]);
      }
    }
    link_runs();
    deal_shards();
    return std::move(schedule_);
  }

 private:
  static Piece cut(const Piece& whole, size_t first, size_t length) {
    first = std::min(first, whole.samples);
    const size_t samples = std::min(length, whole.samples - first);
    const bool ends = samples > 0 && first + samples == whole.samples;
    return {whole.experiment, whole.row + first, samples, samples - ends};
  }

  template <class PieceOfLane>
  void add_bundle(size_t blocks, PieceOfLane piece_of) {
    Bundle bundle{schedule_.blocks, blocks, blocks, {}};
    for (size_t lane = 0; lane < lanes_; ++lane) {
      bundle.lane[lane] = piece_of(lane);
      bundle.common_steps = std::min(bundle.common_steps, bundle.lane[lane].steps);
    }
    schedule_.bundles.push_back(bundle);
    schedule_.blocks += blocks;
  }

  void end_run(bool stitched, size_t experiments, size_t sections = 0, size_t stretch = 0) {
    schedule_.runs.push_back({nullptr, nullptr, stitched, experiments, sections, stretch});
    run_ends_.push_back(schedule_.bundles.size());
  }

  void add_side_by_side(const Piece* group, size_t count) {
    for (size_t first = 0; first < group->samples; first += schedule_.max_blocks) {
      const size_t blocks = std::min(schedule_.max_blocks, group->samples - first);
      add_bundle(blocks, [&](size_t lane) {
        return lane < count ? cut(group[lane], first, blocks) : cut(*group, 0, 0);
      });
    }
    end_run(false, count);
  }

  // Every stretch repeats as many samples as the system remembers, so stretches stay long.
  size_t sections_for(size_t samples) const {
    const size_t for_each_lane = samples / lanes_;
    if (shape_.states == 0 || for_each_lane <= kMinStretchSamples) return 0;
    return for_each_lane < 8000 ? 1 : 2 * std::clamp<size_t>(for_each_lane / 32000, 1, 8);
  }

  void add_stitched(const Piece& whole) {
    const size_t sections = sections_for(whole.samples);
    size_t longest = schedule_.max_blocks, stretch = 0;
    if (sections > 0) {  // pieces are shortened so that the sections leave little over
      const size_t blocks = (whole.samples - 1) / (sections * lanes_ * lanes_);
      stretch = (blocks + longest - 1) / longest;
      longest = blocks / stretch;
    }
    for (size_t first = 0, run_start = 0; first < whole.samples;) {
      const size_t blocks = std::min(longest, (whole.samples - first + lanes_ - 1) / lanes_);
      add_bundle(blocks, [&](size_t lane) { return cut(whole, first + lane * blocks, blocks); });
      first += blocks * lanes_;
      const bool may_split = shape_.states == 0 && first - run_start >= kStaticRunSamples;
      if (first >= whole.samples || may_split) {
        end_run(true, 1, sections, stretch);
        run_start = first;
      }
    }
  }

  void link_runs() {
    const Bundle* bundles = schedule_.bundles.data();
    for (size_t i = 0; i < run_ends_.size(); ++i) {
      schedule_.runs[i].begin = bundles + (i > 0 ? run_ends_[i - 1] : 0);
      schedule_.runs[i].end = bundles + run_ends_[i];
    }
  }

  void deal_shards() {
    // Each shard's triangular factor has to be merged, which must stay a small part of the work.
    const size_t least = std::max<size_t>(kMinShardSamples, size_t{8} * shape_.parameters);
    const size_t count = std::clamp<size_t>(schedule_.samples / least, 1, kMaxShards);
    size_t previous = count;
    for (const Run& run : schedule_.runs) {
      const size_t shard = run.begin->first_block * count / schedule_.blocks;
      if (shard != previous) schedule_.shards.emplace_back();
      schedule_.shards.back().push_back(run);
      previous = shard;
    }
  }

  const nlident_shape shape_;
  const size_t lanes_;
  std::vector<Piece> whole_;
  std::vector<size_t> run_ends_;
  Schedule schedule_;
};

void copy_in(Problem::Storage& storage, const std::vector<Experiment>& given) {
  std::vector<size_t> first_row{0};
  for (const Experiment& each : given) first_row.push_back(first_row.back() + each.samples);
  const size_t lanes = storage.shape.lanes, drives = storage.shape.drives;
  const size_t outputs = storage.shape.outputs;
  for (const Bundle& bundle : storage.schedule.bundles) {
    for (size_t lane = 0; lane < lanes; ++lane) {
      const Piece& piece = bundle.lane[lane];
      const Experiment& source = given[piece.experiment];
      for (size_t t = 0; t < bundle.blocks; ++t) {
        // Idle lanes still compute, so they get a drive that the model has a use for.
        const size_t row =
            std::min(piece.row - first_row[piece.experiment] + t, source.samples - 1);
        const size_t block = bundle.first_block + t;
        for (size_t i = 0; i < drives; ++i) {
          storage.drive.data[(block * drives + i) * lanes + lane] = source.drive[row * drives + i];
        }
        if (t >= piece.samples || source.measured == nullptr) continue;
        for (size_t i = 0; i < outputs; ++i) {
          const size_t from = row * outputs + i, to = (block * outputs + i) * lanes + lane;
          if (std::isnan(source.measured[from])) continue;
          storage.measured.data[to] = source.measured[from];
          storage.weight.data[to] = source.weight ? source.weight[from] : 1.0;
        }
      }
    }
  }
}

}  // namespace

void check_shape(const nlident_shape& shape) {
  require(shape.lanes == 1 || shape.lanes == vector_width(),
          "a model's lanes must be 1 or the vector width");
  require(shape.states >= 0 && shape.drives >= 0 && shape.parameters >= 0 && shape.outputs >= 1,
          "a model needs an output, and no negative size");
}

Problem::Storage::Storage(const nlident_shape& model_shape, const std::vector<Experiment>& given,
                          const Loss& wanted)
    : shape(checked(model_shape, given)),
      experiments(given.size()),
      loss(checked(wanted, shape.outputs)),
      schedule(Scheduler(shape, given).build()),
      drive(schedule.blocks * shape.lanes * shape.drives),
      measured(schedule.blocks * shape.lanes * shape.outputs),
      weight(schedule.blocks * shape.lanes * shape.outputs),
      slope(is_least_squares(loss) ? 0 : schedule.blocks * shape.lanes * shape.outputs),
      states(schedule.blocks * shape.lanes * shape.states),
      results(schedule.blocks * shape.lanes * shape.outputs) {
  copy_in(*this, given);
}

Problem::Problem(const nlident_shape& shape, const std::vector<Experiment>& experiments,
                 const Loss& loss)
    : storage_(std::make_unique<Storage>(shape, experiments, loss)) {}

Problem::~Problem() = default;

const nlident_shape& Problem::shape() const { return storage_->shape; }

size_t Problem::experiments() const { return storage_->experiments; }

size_t Problem::samples() const { return storage_->schedule.samples; }

}  // namespace nlident
