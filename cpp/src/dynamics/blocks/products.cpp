#include <algorithm>
#include <cmath>
#include <numeric>

#include "dynamics/blocks/compensation.hpp"
#include "dynamics/planner.hpp"
#include "linear/kernels.hpp"

namespace nlident {
namespace {

// What all shards share. The residuals follow the directions, as if they were one more J v.
struct Request {
  Request(const Columns& columns, const Products& given, size_t experiments)
      : wanted(given),
        states(columns.states.size()),
        parameters(columns.parameters.size()),
        unknowns(parameters + experiments * states),
        groups(given.count / kDirectionGroup + 1),
        factors(groups * kDirectionGroup * parameters) {
    const auto& sizes = wanted.block_sizes;
    require(std::accumulate(sizes.begin(), sizes.end(), size_t{0}) == parameters,
            "the blocks do not add up to the parameters");
    require(wanted.images && (wanted.directions || !wanted.count), "an array is missing");
    gram_size = std::inner_product(sizes.begin(), sizes.end(), sizes.begin(), size_t{0});
    for (size_t d = 0; d < wanted.count; ++d) {
      for (size_t j = 0; j < parameters; ++j) {
        factors[place(d, j)] = wanted.directions[d * unknowns + j];
      }
    }
  }

  size_t place(size_t direction, size_t parameter) const {
    return (direction / kDirectionGroup * parameters + parameter) * kDirectionGroup +
           direction % kDirectionGroup;
  }

  const Products& wanted;
  const size_t states, parameters, unknowns, groups;
  std::vector<double> factors;
  size_t gram_size;
};

// One shard's sums. An experiment's own entries are written in place, as no other shard has them.
class Sums final : public TileSink {
 public:
  Sums(const Request& request, const Frame& frame)
      : images(request.factors.size()),
        grams(request.wanted.grams ? request.gram_size : 0),
        r_(request),
        lanes_(frame.model->shape.lanes),
        changes_(request.groups * kDirectionGroup *
                 padded(frame.max_blocks * frame.model->shape.outputs * lanes_)) {}

  void take(const Bundle& bundle, double* tile, size_t height) override {
    const double* shared = tile + r_.states * height;
    const size_t group_size = kDirectionGroup * r_.parameters, count = r_.wanted.count;
    std::fill_n(changes_.data, r_.groups * kDirectionGroup * height, 0.0);
    std::copy_n(shared + r_.parameters * height, height, changes_.data + count * height);
    for_own_columns(bundle, [&](size_t lane, size_t column, size_t unknown) {
      for (size_t d = 0; d < count; ++d) {
        const double factor = r_.wanted.directions[d * r_.unknowns + unknown];
        for (size_t i = lane; i < height; i += lanes_) {
          changes_.data[d * height + i] += factor * tile[column * height + i];
        }
      }
    });
    for (size_t group = 0; group < r_.groups; ++group) {
      double* changes = changes_.data + group * kDirectionGroup * height;
      if (group * kDirectionGroup < count) {
        dynamic_kernels().combine_columns(shared, height, r_.parameters,
                                          r_.factors.data() + group * group_size, changes);
      }
      dynamic_kernels().project_columns(shared, height, r_.parameters, changes,
                                        images.data() + group * group_size);
    }
    if (r_.wanted.grams) add_grams(shared, height);
    add_own(bundle, tile, height);
  }

  std::vector<double> images, grams;

 private:
  template <class Visit>
  void for_own_columns(const Bundle& bundle, Visit visit) const {
    for (size_t lane = 0; lane < lanes_; ++lane) {
      const Piece& piece = bundle.lane[lane];
      for (size_t j = 0; j < r_.states && piece.samples > 0; ++j) {
        visit(lane, j, r_.parameters + piece.experiment * r_.states + j);
      }
    }
  }

  void add_grams(const double* block, size_t height) {
    double* gram = grams.data();
    for (size_t size : r_.wanted.block_sizes) {
      for (size_t i = 0; i < size; ++i) {
        for (size_t j = 0; j <= i; ++j) {
          gram[i * size + j] +=
              linear_kernels().dot(block + i * height, block + j * height, height);
          gram[j * size + i] = gram[i * size + j];
        }
      }
      block += size * height;
      gram += size * size;
    }
  }

  void add_own(const Bundle& bundle, const double* tile, size_t height) const {
    for_own_columns(bundle, [&](size_t lane, size_t column, size_t unknown) {
      const auto dot = [&](const double* other) {
        double sum = 0;
        for (size_t i = lane; i < height; i += lanes_) sum += tile[column * height + i] * other[i];
        return sum;
      };
      for (size_t d = 0; d <= r_.wanted.count; ++d) {
        r_.wanted.images[d * r_.unknowns + unknown] += dot(changes_.data + d * height);
      }
      for (size_t j = 0; j < r_.states && r_.wanted.grams; ++j) {
        r_.wanted.grams[r_.gram_size + (unknown - r_.parameters) * r_.states + j] +=
            dot(tile + j * height);
      }
    });
  }

  const Request& r_;
  const size_t lanes_;
  Buffer changes_;  // J v for each direction, then r
};

}  // namespace

double products(const nlident_model& model, Problem& problem, const Point& point,
                const Columns& columns, const Products& wanted, const Execution& execution) {
  Evaluation evaluation(model, problem, point);
  const Planner planner(model, columns);
  const Request request(columns, wanted, problem.experiments());
  std::fill_n(wanted.images, (wanted.count + 1) * request.unknowns, 0.0);
  if (wanted.grams) {
    const size_t own = (request.unknowns - request.parameters) * request.states;
    std::fill_n(wanted.grams, request.gram_size + own, 0.0);
  }
  std::vector<Sums> shards;
  while (shards.size() < evaluation.storage.schedule.shards.size()) {
    shards.emplace_back(request, evaluation.frame);
  }
  const auto add = [&](size_t shard, const Run& run, Watch& watch) {
    planner.run(evaluation, run, shards[shard], watch);
  };
  const double total = evaluation.sweep(execution, add, /*reuse=*/true);
  for (const Sums& sums : shards) {
    for (size_t d = 0; d <= wanted.count; ++d) {
      for (size_t j = 0; j < request.parameters; ++j) {
        wanted.images[d * request.unknowns + j] += sums.images[request.place(d, j)];
      }
    }
    for (size_t i = 0; i < sums.grams.size(); ++i) wanted.grams[i] += sums.grams[i];
  }
  return total;
}

}  // namespace nlident
