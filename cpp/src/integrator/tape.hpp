#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

#include "integrator/kernels.hpp"

namespace nlident {

// What a run has done, to be undone in reverse. A drive is kept only when it changes.
class Tape {
 public:
  void open_interval() { intervals_.push_back(entries_.size()); }

  void add(const nl_run& run, int what, int which, double amount, const double* values) {
    if (!values) return truncate(run);
    const size_t size = drive_size(run);
    if (drives_.empty() || std::memcmp(&*(drives_.end() - size), run.v, size * sizeof(double))) {
      drives_.insert(drives_.end(), run.v, run.v + size);
    }
    entries_.push_back({what, which, run.stuck, amount, drives_.size() - size});
    values_.insert(values_.end(), values, values + run.n);
  }

  // Calls undo(what, which, amount) for the last interval's entries, with the run as it then was.
  template <class Undo>
  void unwind_interval(nl_run& run, Undo undo) {
    for (size_t at = entries_.size(); at-- > intervals_.back();) {
      const Entry& entry = entries_[at];
      std::copy_n(&values_[at * run.n], run.n, run.x);
      std::copy_n(&drives_[entry.drive], drive_size(run), run.v);
      run.stuck = entry.stuck;
      undo(entry.what, entry.which, entry.amount);
    }
    truncate(run);
    intervals_.pop_back();
  }

 private:
  struct Entry {
    int what, which, stuck;
    double amount;
    size_t drive;
  };

  static size_t drive_size(const nl_run& run) { return run.flow->drives + run.flow->registers; }

  void truncate(const nl_run& run) {
    entries_.resize(intervals_.back());
    values_.resize(entries_.size() * run.n);
  }

  std::vector<Entry> entries_;
  std::vector<double> values_, drives_;
  std::vector<size_t> intervals_;
};

}  // namespace nlident
