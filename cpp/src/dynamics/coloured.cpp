#include <algorithm>
#include <cmath>
#include <map>

#include "dynamics/planner.hpp"
#include "linear/triangular.hpp"
#include "nlident/sensitivity.hpp"

namespace nlident {
namespace {

constexpr size_t kHeight = 33 * kMaxLanes;
constexpr size_t kAtOnce = 6;  // sums that stay in registers

// Filters one experiment's rows as they come, and reduces them to a triangle.
class Stream {
 public:
  Stream(const NoiseModel& noise, size_t outputs, size_t columns)
      : triangle(columns),
        noise_(noise),
        outputs_(outputs),
        columns_(columns),
        size_((outputs * columns + kAtOnce - 1) / kAtOnce * kAtOnce),
        history_((2 * noise.order + 8) * size_),
        coefficients_(noise.order * size_),
        tile_(kHeight * columns),
        newest_(noise.order) {
    for (size_t at = 0; at < outputs * columns; ++at) {
      for (size_t k = 0; k < noise.order; ++k) {  // the oldest first
        coefficients_[k * size_ + at] =
            noise.coefficients[(at / columns + 1) * noise.order - 1 - k];
      }
    }
  }

  // For the caller to fill with one sample's rows.
  double* next() {
    if (++newest_ * size_ == history_.size()) {
      std::copy(history_.end() - noise_.order * size_, history_.end(), history_.begin());
      newest_ = noise_.order;
    }
    return &history_[newest_ * size_];
  }

  void filter() {
    double* const now = &history_[newest_ * size_];
    const size_t past = noise_.order * size_;
    for (size_t first = 0; first < size_; first += kAtOnce) {
      double sums[kAtOnce];
      for (size_t j = 0; j < kAtOnce; ++j) sums[j] = now[first + j];
      for (size_t at = first; at < past; at += size_) {
        for (size_t j = 0; j < kAtOnce; ++j)
          sums[j] += coefficients_[at + j] * (now - past)[at + j];
      }
      for (size_t j = 0; j < kAtOnce; ++j) now[first + j] = sums[j];
    }
    for (size_t i = 0; i < outputs_; ++i) {
      const double* const shares = noise_.root + i * outputs_;
      for (size_t j = 0; j < columns_; ++j) {
        double mixed = shares[0] * now[j];
        for (size_t k = 1; k < outputs_; ++k) mixed += shares[k] * now[k * columns_ + j];
        tile_.data[j * kHeight + filled_] = mixed;
      }
      if (++filled_ == kHeight) flush();
    }
  }

  void finish(Watch& watch) {
    for (size_t t = 0; t < noise_.tail; ++t) {
      if (t % 256 == 0) watch.check();
      std::fill_n(next(), size_, 0.0);
      filter();
    }
    flush();
  }

  Triangle triangle;

 private:
  void flush() {
    for (size_t j = 0; j < columns_; ++j) {
      std::fill(tile_.data + j * kHeight + filled_, tile_.data + (j + 1) * kHeight, 0.0);
    }
    triangle.absorb(tile_.data, kHeight);
    filled_ = 0;
  }

  const NoiseModel& noise_;
  const size_t outputs_, columns_, size_;
  std::vector<double> history_, coefficients_;
  Buffer tile_;
  size_t newest_, filled_ = 0;
};

class Streams final : public TileSink {
 public:
  Streams(const nlident_shape& shape, const Columns& columns, const NoiseModel& noise, double* own)
      : shared(1, Triangle(columns.parameters.size() + 1)),
        shape_(shape),
        columns_(columns),
        noise_(noise),
        own_(own) {}

  void take(const Bundle& bundle, double* tile, size_t height) override {
    const size_t lanes = shape_.lanes, outputs = shape_.outputs, columns = columns_.size();
    for (size_t lane = 0; lane < lanes; ++lane) {
      const Piece& piece = bundle.lane[lane];
      if (piece.samples == 0) continue;
      Stream& stream = open_.try_emplace(piece.experiment, noise_, outputs, columns).first->second;
      for (size_t t = 0; t < piece.samples; ++t) {
        double* row = stream.next();
        for (size_t i = 0; i < outputs; ++i) {
          const double* from = tile + (t * outputs + i) * lanes + lane;
          const double level = noise_.levels ? noise_.levels[(piece.row + t) * outputs + i] : 1;
          for (size_t j = 0; j < columns; ++j) *row++ = level * from[j * height];
        }
        stream.filter();
      }
      if (piece.steps == piece.samples) continue;
      stream.finish(*watch);
      const size_t size = columns_.states.size() * columns;
      std::copy_n(stream.triangle.row(0), size, own_ + piece.experiment * size);
      shared[0].absorb_corner(stream.triangle, *watch);
      open_.erase(piece.experiment);
    }
  }

  std::vector<Triangle> shared;
  Watch* watch = nullptr;

 private:
  const nlident_shape shape_;
  const Columns& columns_;
  const NoiseModel& noise_;
  double* const own_;
  std::map<size_t, Stream> open_;
};

}  // namespace

double coloured_factor(const nlident_model& model, Problem& problem, const Point& point,
                       const Columns& columns, const NoiseModel& noise, double* own, double* shared,
                       const Execution& execution) {
  require(noise.root && (noise.coefficients || noise.order == 0), "the noise model is incomplete");
  Evaluation evaluation(model, problem, point);
  const Planner planner(model, columns);
  Streams streams(model.shape, columns, noise, own);
  const auto filter = [&](size_t, const Run& run, Watch& watch) {
    streams.watch = &watch;
    planner.run(evaluation, run, streams, watch);
  };
  // The samples have to come in order.
  const Execution serial{1, execution.poll};
  const double total = evaluation.sweep(serial, filter, /*reuse=*/true);
  if (std::isfinite(total)) merge(streams.shared, shared, serial);
  return total;
}

}  // namespace nlident
