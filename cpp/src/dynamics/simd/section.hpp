// One round of a section: a bundle from each stretch, rearranged to have a lane to itself.
#pragma once

#include "dynamics/layout.hpp"
#include "runtime/simd/vector.hpp"

namespace nlident {
namespace {

// Interleaves the elements of a and b from `kFirst` on.
template <size_t kFirst>
Vector interleaved(Vector a, Vector b) {
#if NLIDENT_WIDTH == 8
  return Vector{a[kFirst],     b[kFirst],     a[kFirst + 1], b[kFirst + 1],
                a[kFirst + 2], b[kFirst + 2], a[kFirst + 3], b[kFirst + 3]};
#elif NLIDENT_WIDTH == 4
  return Vector{a[kFirst], b[kFirst], a[kFirst + 1], b[kFirst + 1]};
#else
  return Vector{a[kFirst], b[kFirst]};
#endif
}

// Lane l of to[p * to_stride + i] becomes lane p of from[l * from_stride + i], for i below count.
inline void transpose(const Vector* __restrict from, size_t from_stride, size_t count,
                      Vector* __restrict to, size_t to_stride) {
  constexpr size_t kHalf = kWidth / 2;
  for (size_t i = 0; i < count; ++i) {
    Vector rows[kWidth], mixed[kWidth];
    for (size_t l = 0; l < kWidth; ++l) rows[l] = from[l * from_stride + i];
    for (size_t done = 1; done < kWidth; done *= 2) {
      for (size_t l = 0; l < kHalf; ++l) {
        mixed[2 * l] = interleaved<0>(rows[l], rows[kHalf + l]);
        mixed[2 * l + 1] = interleaved<kHalf>(rows[l], rows[kHalf + l]);
      }
      for (size_t l = 0; l < kWidth; ++l) rows[l] = mixed[l];
    }
    for (size_t l = 0; l < kWidth; ++l) to[l * to_stride + i] = rows[l];
  }
}

class Section {
 public:
  Section(const Run& run, size_t index)
      : rounds(run.stretch),
        samples(kWidth * run.begin->blocks),
        first_(index * kWidth * rounds),
        run_(run) {}

  // Among the run's bundles.
  size_t bundle(size_t round, size_t lane) const { return first_ + lane * rounds + round; }

  // From one of a frame's arrays to a block for each of the round's samples, and back.
  void gather(size_t round, const double* stored, size_t channels, double* own) const {
    const size_t size = run_.begin->blocks * channels;
    transpose(as<Vector>(stored) + start(round) * channels, rounds * size, size, as<Vector>(own),
              size);
  }

  void scatter(size_t round, const double* own, size_t channels, double* stored) const {
    const size_t size = run_.begin->blocks * channels;
    transpose(as<Vector>(own), size, size, as<Vector>(stored) + start(round) * channels,
              rounds * size);
  }

  const size_t rounds;
  const size_t samples;  // of one lane in a round

 private:
  size_t start(size_t round) const { return run_.begin[bundle(round, 0)].first_block; }

  const size_t first_;
  const Run run_;
};

}  // namespace
}  // namespace nlident
