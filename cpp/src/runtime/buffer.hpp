#pragma once

#include <cstddef>

namespace nlident {

using std::size_t;

constexpr size_t kMaxLanes = 8;

// Zeroed doubles, aligned for the widest vector. Nothing here is inline: see dispatch.hpp.
class Buffer {
 public:
  explicit Buffer(size_t count);
  Buffer(Buffer&& other) noexcept;
  Buffer& operator=(Buffer&&) = delete;
  ~Buffer();

  double* data;

 private:
  void* allocation_;
};

// Rounds up to whole vectors of the widest kind.
size_t padded(size_t count);

}  // namespace nlident
