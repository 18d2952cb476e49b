#pragma once

#include <chrono>
#include <cstddef>
#include <functional>

#include "nlident/execution.hpp"
#include "runtime/watch.hpp"

namespace nlident {

// Polls, when it is time to, between parallel loops that are each too short to.
class Pacer final : public Watch {
 public:
  explicit Pacer(const Execution& execution);
  void check() override;

 private:
  const Execution& execution_;
  std::chrono::steady_clock::time_point next_;
};

using Task = std::function<void(std::size_t index, Watch& watch)>;

// Runs task(0) to task(count - 1) in any order, with subnormal numbers flushed to zero, and
// rethrows the first exception. If the workers are busy with another call, the caller works alone.
void parallel_for(std::size_t count, const Execution& execution, const Task& task);

}  // namespace nlident
