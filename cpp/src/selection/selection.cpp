// Each admission subtracts from every term's norm and from its product with the residual. On
// collinear data little is left after that but rounding, so both are computed afresh from the rows
// whenever they have shrunk far. That keeps the accuracy of an explicit orthogonalisation.
#include "nlident/selection.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "linear/kernels.hpp"
#include "selection/terms.hpp"

namespace nlident {
namespace {

constexpr size_t kStretch = 512;  // rows; this much of the whole basis stays in cache
constexpr double kFarShrunk = 1e-8;
constexpr double kTie = 1e-9;

}  // namespace

class Selector::Implementation {
 public:
  Implementation(Regression regression, Execution execution)
      : regression_(std::move(regression)),
        execution_(std::move(execution)),
        pacer_(execution_),
        terms_(checked(regression_).terms()),
        rows_(regression_.rows),
        shards_(rows_, 4096, kStretch),
        products_(regression_, execution_),
        residual_(rows_) {
    build_term(regression_, terms_, 0, rows_, residual_.data);
    const auto ones = [](size_t, size_t count, double* to, double*) {
      std::fill_n(to, count, 1.0);
    };
    state.outside = measured_outside_ = state.norms = products_({ones}, /*squared=*/true);
    state.residual = simd_.dot(residual_.data, residual_.data, rows_);
    measure_overlaps();
  }

  bool admit(size_t term) {
    if (term >= terms_) throw std::invalid_argument("there is no such term");
    if (is_dependent(term)) return false;
    pacer_.check();
    const size_t size = basis_.size();
    Buffer vector(rows_);
    // Classical Gram-Schmidt, whose coefficients are known already. Its rounding is measured in the
    // same pass as the products with the terms, and taken out of both afterwards.
    const std::vector<double> known = coordinates_of(term);
    const auto write = [&](size_t first, size_t count, double* to, double* own) {
      build_outside_part(term, known, first, count, to);
      for (size_t k = 0; k < size; ++k) own[k] += simd_.dot(columns_[k] + first, to, count);
      own[size] += simd_.dot(to, to, count);
      own[size + 1] += simd_.dot(to, residual_.data + first, count);
      std::copy_n(to, count, vector.data + first);
    };
    std::vector<double> row = products_({write, columns_and_residual(), size + 2});
    const std::vector<double> sums(row.begin() + terms_, row.end());
    row.resize(terms_);
    const double skew = simd_.dot(sums.data(), sums.data(), size);
    state.outside[term] = sums[size] - skew;
    if (is_dependent(term)) return false;

    const double length = std::sqrt(state.outside[term]), along = sums[size + 1] / length;
    const bool is_skewed = skew > tolerable_skew() * sums[size];
    for (size_t k = 0; is_skewed && k < size; ++k)
      simd_.add_scaled(-sums[k], &state.coordinates[k * terms_], terms_, row.data());
    for (double& product : row) product /= length;
    state.residual = for_stretches(1, [&](size_t first, size_t count, double* own) {
      double *part = vector.data + first, *residual = residual_.data + first;
      if (is_skewed) subtract_basis(sums.data(), first, count, part);
      simd_.scale(1 / length, part, count, part);
      simd_.add_scaled(-along, part, count, residual);
      *own += simd_.dot(residual, residual, count);
    })[0];
    columns_.push_back(vector.data);
    basis_.push_back(std::move(vector));
    record(term, row, length, along);
    return true;
  }

  void select(size_t count, double floor, double price, size_t patience) {
    double lowest = std::log(state.residual), spent = 0;
    for (size_t waited = 0; count > 0 && state.residual > floor && waited < patience;) {
      const size_t term = best_term();
      if (term == terms_) return;
      if (!admit(term)) continue;
      --count, ++waited, spent += price;
      if (std::log(state.residual) + spent < lowest)
        lowest = std::log(state.residual) + spent, waited = 0;
    }
  }

  State state;

 private:
  bool is_dependent(size_t term) const {
    return !(state.outside[term] > kDependentTerm * kDependentTerm * state.norms[term]);
  }

  size_t best_term() const {
    size_t best = terms_;
    double most = -1;
    for (size_t term = 0; term < terms_; ++term) {
      if (is_dependent(term)) continue;
      const double gain = state.overlap[term] * state.overlap[term] / state.outside[term];
      if (gain > most * (1 + kTie)) best = term, most = gain;
    }
    return best;
  }

  template <class Add>
  std::vector<double> for_stretches(size_t size, Add add) const {
    return shards_.sum(size, execution_, [&](size_t first, size_t end, double* sums, Watch& watch) {
      for (; first < end; first += kStretch) {
        watch.check();
        add(first, std::min(kStretch, end - first), sums);
      }
    });
  }

  std::vector<double> coordinates_of(size_t term) const {
    std::vector<double> along(basis_.size());
    for (size_t k = 0; k < along.size(); ++k) along[k] = state.coordinates[k * terms_ + term];
    return along;
  }

  std::vector<const double*> columns_and_residual() const {
    std::vector<const double*> all = columns_;
    all.push_back(residual_.data);
    return all;
  }

  void build_outside_part(size_t term, const std::vector<double>& coordinates, size_t first,
                          size_t count, double* to) const {
    build_term(regression_, term, first, count, to);
    subtract_basis(coordinates.data(), first, count, to);
  }

  void subtract_basis(const double* along, size_t first, size_t count, double* from) const {
    simd_.subtract_columns(columns_.data(), along, columns_.size(), first, count, from);
  }

  // The squared overlap with the basis that a new vector may keep, sparing a pass over the basis.
  // It errs each term's coordinate by that much of its norm, against what the term has outside.
  double tolerable_skew() const {
    double least = 1;
    for (size_t term = 0; term < terms_; ++term) {
      if (!is_dependent(term)) least = std::min(least, state.outside[term] / state.norms[term]);
    }
    return std::min(1e-24, 1e-14 * least);
  }

  void record(size_t admitted, std::vector<double> row, double length, double along) {
    for (size_t earlier : state.admitted) row[earlier] = 0;
    row[admitted] = length;
    state.admitted.push_back(admitted);
    state.coordinates.insert(state.coordinates.end(), row.begin(), row.end());
    state.target.push_back(along);
    state.outside[admitted] = 0;
    std::vector<size_t> shrunk;
    for (size_t term = 0; term < terms_; ++term) {
      state.overlap[term] -= along * row[term];
      if (is_dependent(term)) continue;
      state.outside[term] -= row[term] * row[term];
      if (state.outside[term] < kFarShrunk * measured_outside_[term]) shrunk.push_back(term);
    }
    if (!shrunk.empty()) measure_outside(shrunk);
    if (!shrunk.empty() || state.residual < 1e-4 * measured_residual_) measure_overlaps();
  }

  void measure_outside(const std::vector<size_t>& terms) {
    const auto sums = for_stretches(terms.size(), [&](size_t first, size_t count, double* own) {
      alignas(64) double part[kStretch];
      for (size_t i = 0; i < terms.size(); ++i) {
        build_outside_part(terms[i], coordinates_of(terms[i]), first, count, part);
        own[i] += simd_.dot(part, part, count);
      }
    });
    for (size_t i = 0; i < terms.size(); ++i) {
      state.outside[terms[i]] = measured_outside_[terms[i]] = sums[i];
    }
  }

  // The residual has lost its orthogonality to the basis in proportion as it has shrunk.
  void measure_overlaps() {
    const size_t size = basis_.size();
    const auto drift = for_stretches(size, [&](size_t first, size_t count, double* own) {
      for (size_t k = 0; k < size; ++k) {
        own[k] += simd_.dot(basis_[k].data + first, residual_.data + first, count);
      }
    });
    const auto write = [&](size_t first, size_t count, double* to, double*) {
      subtract_basis(drift.data(), first, count, residual_.data + first);
      std::copy_n(residual_.data + first, count, to);
    };
    state.overlap = products_({write, columns_and_residual()});
    for (size_t k = 0; k < size; ++k) state.target[k] += drift[k];
    measured_residual_ = state.residual = simd_.dot(residual_.data, residual_.data, rows_);
  }

  const LinearKernels& simd_ = linear_kernels();
  const Regression regression_;
  const Execution execution_;
  Pacer pacer_;
  const size_t terms_, rows_;
  const RowShards shards_;
  const TermProducts products_;
  const Buffer residual_;
  std::vector<Buffer> basis_;
  std::vector<const double*> columns_;  // of `basis_`
  std::vector<double> measured_outside_;
  double measured_residual_ = 0;
};

Selector::Selector(Regression regression, Execution execution)
    : implementation_(
          std::make_unique<Implementation>(std::move(regression), std::move(execution))) {}

Selector::~Selector() = default;

bool Selector::admit(size_t term) { return implementation_->admit(term); }

void Selector::select(size_t count, double floor, double price, size_t patience) {
  implementation_->select(count, floor, price, patience);
}

const Selector::State& Selector::state() const { return implementation_->state; }

}  // namespace nlident
