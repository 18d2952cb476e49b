// How kernels use the machine.
#pragma once

#include <functional>

namespace nlident {

// Doubles in the widest vector that the kernels use here: 2, 4 or 8. The environment variable
// NLIDENT_VECTOR_WIDTH, read once, can lower it. Throws std::invalid_argument if that is set to
// anything but 2, 4 or 8.
int vector_width();

// No result depends on the number of threads. While a kernel runs, subnormal numbers count as 0.
struct Execution {
  int threads = 1;

  // Called on the calling thread about every 50 ms of a long kernel. A std::exception that it
  // throws stops the kernel and reaches the caller.
  std::function<void()> poll;
};

}  // namespace nlident
