// Templates in the simd folders take V = double for one lane, or V = Vector for all.
#pragma once

#include "runtime/buffer.hpp"

namespace nlident {
namespace {

constexpr size_t kWidth = NLIDENT_WIDTH;
using Vector = double __attribute__((vector_size(kWidth * sizeof(double))));

template <class V>
constexpr size_t kLanes = sizeof(V) / sizeof(double);

template <class V>
V* as(double* values) {
  return reinterpret_cast<V*>(values);
}

template <class V>
const V* as(const double* values) {
  return reinterpret_cast<const V*>(values);
}

template <class V>
double* raw(V* values) {
  return reinterpret_cast<double*>(values);
}

template <class V>
const double* raw(const V* values) {
  return reinterpret_cast<const double*>(values);
}

template <class V>
double& lane_of(V& value, size_t lane) {
  return raw(&value)[lane];
}

inline double total(double value) { return value; }

inline double total(Vector value) {
#if NLIDENT_WIDTH == 8
  return ((value[0] + value[4]) + (value[2] + value[6])) +
         ((value[1] + value[5]) + (value[3] + value[7]));
#elif NLIDENT_WIDTH == 4
  return (value[0] + value[2]) + (value[1] + value[3]);
#else
  return value[0] + value[1];
#endif
}

template <class V>
V magnitude(V value) {
  return value < 0 ? -value : value;
}

// NaN counts as infinite.
template <class V>
V larger(V known, V value) {
  return value <= known ? known : value == value ? value : V{} + __builtin_inf();
}

// weight * value, but 0 at weight 0 even if the value is not finite.
template <class V>
V weighted(V weight, V value) {
  return weight != 0 ? weight * value : V{};
}

template <class V>
void fill(V* values, size_t count, V value = V{}) {
  for (size_t i = 0; i < count; ++i) values[i] = value;
}

template <class V>
void copy(const V* from, size_t count, V* to) {
  for (size_t i = 0; i < count; ++i) to[i] = from[i];
}

template <class V>
void add_scaled(V factor, const V* __restrict from, size_t count, V* __restrict to) {
  for (size_t i = 0; i < count; ++i) to[i] += factor * from[i];
}

template <class T>
void exchange(T& a, T& b) {
  const T kept = a;
  a = b;
  b = kept;
}

// Zeroed working memory.
template <class V>
class Scratch {
 public:
  explicit Scratch(size_t count) : buffer_(count * kLanes<V>) {}
  operator V*() const { return get(); }
  V* get() const { return as<V>(buffer_.data); }

 private:
  Buffer buffer_;
};

}  // namespace
}  // namespace nlident
