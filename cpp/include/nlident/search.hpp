// Minimisation without derivatives, by ask and tell.
//
// No point outside the bounds is ever asked for, nor more than max_evaluations of them. A search
// depends only on its options and the values that it is told.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "nlident/execution.hpp"

namespace nlident {

struct SearchSpace {
  std::vector<double> lower, upper;  // may be infinite
  std::vector<bool> logarithmic;     // needs positive, finite bounds; empty for none
  std::vector<double> start;         // empty for none
  std::uint64_t seed = 0;
  std::size_t max_evaluations = 10000;
};

struct SearchPoint {
  std::vector<double> x;
  double value;
};

class Search {
 public:
  virtual ~Search() = default;

  // Row-major points, which may be evaluated in any order; none once the search is over. Until
  // `tell`, it gives the same ones.
  const std::vector<double>& ask();

  // For each of those points, a value above which it no longer matters by how much.
  const std::vector<double>& ceilings() const { return ceilings_; }

  // A value that is not finite counts as worse than any other.
  void tell(const double* values);

  std::size_t dimensions() const { return n_; }
  std::size_t evaluations() const { return evaluations_; }
  std::size_t iterations() const { return iterations_; }
  std::size_t settled_runs() const { return settled_runs_; }  // that ended by their own test

  // The best point of each run from a fresh start, best first. Empty if no value was finite.
  std::vector<SearchPoint> finds() const;

 protected:
  // Throws std::invalid_argument if the space is malformed.
  explicit Search(SearchSpace space);

  // Subclasses work in the logarithm of any logarithmic variable. `propose` appends points to
  // `batch_`, or none to end the search.
  virtual void propose() = 0;
  virtual void receive(const std::vector<double>& values) = 0;

  double internal(std::size_t axis, double x) const;
  std::size_t budget() const { return space_.max_evaluations - evaluations_; }
  void end_run(bool has_settled);

  // Number `index` of the seed's stream, in [0, 1).
  double uniform(std::uint64_t index) const {
    std::uint64_t z = stream_ + (index + 1) * 0x9E3779B97F4A7C15;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB;
    return static_cast<double>(static_cast<std::int64_t>((z ^ (z >> 31)) >> 11)) * 0x1p-53;
  }

  const std::size_t n_;
  std::vector<double> lower_, upper_, start_, batch_, ceilings_;
  SearchPoint best_;  // of this run
  std::size_t iterations_ = 0;

 private:
  void to_external(std::vector<double>& points) const;

  SearchSpace space_;
  std::uint64_t stream_;
  std::vector<double> asked_, values_;
  std::vector<SearchPoint> finds_;
  std::size_t evaluations_ = 0, settled_runs_ = 0;
};

class BatchFunction {
 public:
  virtual ~BatchFunction() = default;
  virtual std::size_t dimensions() const = 0;
  // Any value above a point's ceiling will do for one that is.
  virtual void evaluate(const double* points, const double* ceilings, std::size_t count,
                        double* values) = 0;
};

// Asks, evaluates and tells at most `batches` times. Returns whether the search is over.
bool run(Search& search, BatchFunction& function, std::size_t batches,
         const Execution& execution = {});

}  // namespace nlident
