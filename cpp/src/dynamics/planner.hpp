#pragma once

#include <vector>

#include "dynamics/evaluation.hpp"
#include "nlident/sensitivity.hpp"

namespace nlident {

// The entries of a map's derivative that the chosen columns need.
class Entries {
 public:
  Entries(const nlident_map& map, int rows, int states, const std::vector<int>& place);

  // Of a step: marks the states that depend on a chosen parameter or on a marked state.
  void spread(std::vector<bool>& reached) const;

  // Renumbers the states, dropping those with no number.
  void renumber(const std::vector<int>& number, bool rows_are_states);

  Pattern pattern() const;

 private:
  std::vector<Entry> by_state_, by_parameter_;
};

// Runs the sensitivity recursion for some columns, which must outlive it.
class Planner {
 public:
  Planner(const nlident_model& model, const Columns& columns);

  void run(const Evaluation& evaluation, const Run& run, TileSink& sink, Watch& watch) const {
    evaluation.recursions.sensitivities(evaluation.frame, run, plan_, sink, watch);
  }

 private:
  std::vector<int> place_;
  Entries step_, output_;
  std::vector<int> states_;
  SensitivityPlan plan_;
};

}  // namespace nlident
