#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace nlident {

// Splits rows into tasks by their number alone, and adds up the tasks' sums in a fixed order.
class RowShards {
 public:
  // A shard has at least `least` rows, and begins at a multiple of `multiple`.
  RowShards(size_t rows, size_t least, size_t multiple) : rows_(rows) {
    const size_t wanted = std::clamp<size_t>(rows / std::max<size_t>(least, 1), 1, kMostShards);
    const size_t even = wanted > 1 ? wanted / 2 * 2 : 1;
    height_ = std::max<size_t>((rows + even * multiple - 1) / (even * multiple), 1) * multiple;
  }

  size_t count() const { return std::max<size_t>((rows_ + height_ - 1) / height_, 1); }
  size_t first(size_t shard) const { return std::min(shard * height_, rows_); }

  // Calls add(first_row, end_row, sums, watch) for each shard, whose `size` sums start at 0.
  template <class Add>
  std::vector<double> sum(size_t size, const Execution& execution, Add add) const {
    const size_t stride = padded(size);
    const Buffer partial(count() * stride);
    parallel_for(count(), execution, [&](size_t shard, Watch& watch) {
      add(first(shard), first(shard + 1), partial.data + shard * stride, watch);
    });
    std::vector<double> total(partial.data, partial.data + size);
    for (size_t shard = 1; shard < count(); ++shard) {
      for (size_t i = 0; i < size; ++i) total[i] += partial.data[shard * stride + i];
    }
    return total;
  }

 private:
  static constexpr size_t kMostShards = 16;
  size_t rows_, height_;
};

}  // namespace nlident
