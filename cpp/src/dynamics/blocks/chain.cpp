#include "dynamics/blocks/chain.hpp"

#include <algorithm>
#include <numeric>

#include "linear/triangular.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace nlident {
namespace {

// Eliminates the states from the last segment to the first. The triangle's columns are
// [the later state, the earlier state, parameters, r], and its corner persists.
class Elimination {
 public:
  Elimination(const Chain& chain, const double* damping)
      : chain_(chain),
        damping_(damping),
        n_(chain.states),
        p_(chain.parameters),
        columns_(2 * n_ + p_ + 1),
        height_(padded(std::max<size_t>(3 * n_, 1))),
        triangle_(columns_),
        tile_(height_ * columns_),
        solved_(chain.segments * n_ * (n_ + p_ + 1)) {}

  void eliminate(Watch& watch) {
    for (size_t k = chain_.segments; k-- > 0;) {
      if (k % 64 == 0) watch.check();
      absorb_segment(k);
      if (k + 1 < chain_.segments) keep_later(k + 1);
      shift();
    }
    keep_later(0);
    for (size_t i = 0; i < chain_.shared_rows + p_; ++i) {
      double* row = tile_.data + i % height_ + 2 * n_ * height_;
      if (i % height_ == 0) clear_tile();
      if (i < p_) row[i * height_] = damping_[i];
      for (size_t j = 0; j <= p_ && i >= p_; ++j) {
        row[j * height_] = chain_.shared[(i - p_) * (p_ + 1) + j];
      }
      if ((i + 1) % height_ == 0 || i + 1 == chain_.shared_rows + p_) {
        watch.check();
        triangle_.absorb(tile_.data, height_);
      }
    }
  }

  double substitute(double* step, double* transitions) {
    for (size_t i = p_; i-- > 0;) {
      const double* row = triangle_.row(2 * n_ + i) + 2 * n_;
      step[i] = -std::inner_product(row + i + 1, row + p_, step + i + 1, row[p_]) / row[i];
      explained_ += row[p_] * row[p_];
    }
    for (size_t i = 0; i < chain_.segments * n_; ++i) {
      const double* row = &solved_[i * (n_ + p_ + 1)];
      double sum = std::inner_product(step, step + p_, row + n_, row[n_ + p_]);
      if (i >= n_) sum = std::inner_product(row, row + n_, step + p_ + (i / n_ - 1) * n_, sum);
      step[p_ + i] = sum;
      if (transitions) std::copy_n(row, n_ + p_, transitions + i * (n_ + p_));
    }
    return explained_;
  }

 private:
  void clear_tile() { std::fill_n(tile_.data, height_ * columns_, 0.0); }

  void absorb_segment(size_t k) {
    clear_tile();
    const double* row = chain_.own + k * 2 * n_ * columns_;
    for (size_t i = 0; i < 2 * n_; ++i, row += columns_) {
      for (size_t j = 0; j < columns_; ++j) {
        const size_t column = j < n_ ? j + n_ : j < 2 * n_ ? j - n_ : j;
        tile_.data[column * height_ + i] = row[j];
      }
    }
    for (size_t i = 0; i < n_; ++i) {
      tile_.data[(n_ + i) * height_ + 2 * n_ + i] = damping_[p_ + k * n_ + i];
    }
    triangle_.absorb(tile_.data, height_);
  }

  // Solves the first rows for the later state, in terms of [the earlier state, parameters, 1].
  void keep_later(size_t segment) {
    const size_t width = n_ + p_ + 1;
    double* const rows = &solved_[segment * n_ * width];
    for (size_t i = n_; i-- > 0;) {
      const double* row = triangle_.row(i);
      explained_ += row[columns_ - 1] * row[columns_ - 1];
      for (size_t j = 0; j < width; ++j) {
        double sum = row[n_ + j];
        for (size_t l = i + 1; l < n_; ++l) sum += row[l] * rows[l * width + j];
        rows[i * width + j] = -sum / row[i];
      }
    }
  }

  // What is known of the earlier state becomes what is known of the later one.
  void shift() {
    for (size_t i = 0; i < n_; ++i) {
      double *to = triangle_.row(i), *from = triangle_.row(n_ + i);
      std::copy_n(from + n_, n_, to);
      std::fill_n(to + n_, n_, 0.0);
      std::copy_n(from + 2 * n_, p_ + 1, to + 2 * n_);
      std::fill_n(from, columns_, 0.0);
    }
  }

  const Chain& chain_;
  const double* const damping_;
  const size_t n_, p_, columns_, height_;
  Triangle triangle_;
  Buffer tile_;
  std::vector<double> solved_;
  double explained_ = 0;
};

}  // namespace

double solve(const Chain& chain, const double* damping, double* step, double* transitions,
             const Execution& execution) {
  require(chain.segments > 0 && chain.states > 0 && chain.own && damping && step &&
              (chain.shared || !chain.shared_rows),
          "a chain needs segments, states and its arrays");
  Elimination elimination(chain, damping);
  parallel_for(1, execution, [&](size_t, Watch& watch) { elimination.eliminate(watch); });
  return elimination.substitute(step, transitions);
}

}  // namespace nlident
