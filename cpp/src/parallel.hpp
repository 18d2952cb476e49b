#pragma once

#include <cstddef>
#include <functional>

#include "nlident/execution.hpp"
#include "watch.hpp"

namespace nlident {

using Task = std::function<void(std::size_t index, Watch& watch)>;

// Runs task(0) to task(count - 1) in any order, with subnormal numbers flushed to zero, and
// rethrows the first exception. If the workers are busy with another call, the caller works alone.
void parallel_for(std::size_t count, const Execution& execution, const Task& task);

}  // namespace nlident
