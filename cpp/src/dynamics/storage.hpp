#pragma once

#include <vector>

#include "dynamics/layout.hpp"
#include "nlident/problem.hpp"

namespace nlident {

struct Schedule {
  size_t max_blocks = 0;
  size_t blocks = 0;
  size_t samples = 0;
  std::vector<Bundle> bundles;
  std::vector<Run> runs;
  // A shard is one thread's task. Shards are fixed by the data and their results are combined in
  // order, which is why the number of threads changes no result.
  std::vector<std::vector<Run>> shards;
};

// Throws std::invalid_argument unless the kernels can run a model of this shape.
void check_shape(const nlident_shape& shape);

struct Problem::Storage {
  Storage(const nlident_shape& model_shape, const std::vector<Experiment>& given,
          const Loss& wanted);

  // Calls visit(row, channel, index) for each value of an array with that many channels.
  template <class Visit>
  void for_each_value(size_t channels, Visit visit) const {
    for (const Bundle& bundle : schedule.bundles) for_each_value(bundle, channels, visit);
  }

  template <class Visit>
  void for_each_value(const Bundle& bundle, size_t channels, Visit visit) const {
    const size_t lanes = shape.lanes;
    for (size_t channel = 0; channel < channels; ++channel) {
      for (size_t lane = 0; lane < lanes; ++lane) {
        const Piece& piece = bundle.lane[lane];
        size_t index = (bundle.first_block * channels + channel) * lanes + lane;
        for (size_t t = 0; t < piece.samples; ++t, index += channels * lanes) {
          visit(piece.row + t, channel, index);
        }
      }
    }
  }

  nlident_shape shape;
  size_t experiments;
  Loss loss;
  Schedule schedule;
  Buffer drive, measured, weight, slope, states, results;
  std::vector<RunReport> reports;
  std::vector<double> peaks;

  // What `states` and the residuals in `results` were computed from; empty if they are not valid.
  std::vector<double> point;
  nlident_value step = nullptr, output = nullptr;
  double cost = 0;
};

}  // namespace nlident
