#include "runtime/buffer.hpp"

#include <cstdlib>
#include <memory>
#include <new>

namespace nlident {

// calloc leaves large blocks untouched until they are used.
Buffer::Buffer(size_t count) : allocation_(std::calloc(count + kMaxLanes, sizeof(double))) {
  if (allocation_ == nullptr) throw std::bad_alloc();
  void* aligned = allocation_;
  size_t space = (count + kMaxLanes) * sizeof(double);
  data = static_cast<double*>(
      std::align(kMaxLanes * sizeof(double), count * sizeof(double), aligned, space));
}

Buffer::Buffer(Buffer&& other) noexcept : data(other.data), allocation_(other.allocation_) {
  other.allocation_ = nullptr;
}

Buffer::~Buffer() { std::free(allocation_); }

size_t padded(size_t count) { return (count + kMaxLanes - 1) / kMaxLanes * kMaxLanes; }

}  // namespace nlident
