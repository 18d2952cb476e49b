#include "dynamics/planner.hpp"

#include <algorithm>
#include <utility>

namespace nlident {
namespace {

std::vector<int> places(const std::vector<int>& chosen, int count) {
  std::vector<int> place(count, -1);
  for (size_t i = 0; i < chosen.size(); ++i) {
    require(chosen[i] >= 0 && chosen[i] < count && place[chosen[i]] < 0,
            "a column is out of range or repeated");
    place[chosen[i]] = static_cast<int>(i);
  }
  return place;
}

}  // namespace

Entries::Entries(const nlident_map& map, int rows, int states, const std::vector<int>& place) {
  const auto add = [&](size_t value, size_t row, int column) {
    if (column < states) {
      by_state_.push_back({value, row, static_cast<size_t>(column)});
    } else if (place.at(column - states) >= 0) {
      by_parameter_.push_back({value, row, static_cast<size_t>(place[column - states])});
    }
  };
  if (map.tangent) return;
  if (map.jacobian) {
    for (int i = 0; i < map.entries; ++i) add(i, map.entry_row[i], map.entry_column[i]);
    std::stable_sort(by_state_.begin(), by_state_.end(),
                     [](const Entry& a, const Entry& b) { return a.row < b.row; });
    return;
  }
  require(rows == 0 || map.adjoint, "the model lacks a derivative function");
  // One adjoint call for each row gives [dx, slots].
  size_t value = 0;
  for (int row = 0; row < rows; ++row) {
    for (int i = 0; i < states; ++i) add(value++, row, i);
    for (int slot = 0; slot < map.slots; ++slot, ++value) {
      if (map.slot_parameter[slot] >= 0) add(value, row, states + map.slot_parameter[slot]);
    }
  }
}

void Entries::spread(std::vector<bool>& reached) const {
  for (const Entry& entry : by_parameter_) reached[entry.row] = true;
  for (bool grew = true; std::exchange(grew, false);) {
    for (const Entry& entry : by_state_) {
      if (reached[entry.column] && !reached[entry.row]) reached[entry.row] = grew = true;
    }
  }
}

void Entries::renumber(const std::vector<int>& number, bool rows_are_states) {
  const auto is_dropped = [&](const Entry& entry) { return number[entry.column] < 0; };
  by_state_.erase(std::remove_if(by_state_.begin(), by_state_.end(), is_dropped), by_state_.end());
  for (Entry& entry : by_state_) entry.column = number[entry.column];
  for (auto* entries : {&by_state_, &by_parameter_}) {
    for (Entry& entry : *entries) entry.row = rows_are_states ? number[entry.row] : entry.row;
  }
}

Pattern Entries::pattern() const {
  return {by_state_.data(), by_state_.size(), by_parameter_.data(), by_parameter_.size()};
}

Planner::Planner(const nlident_model& model, const Columns& columns)
    : place_(places(columns.parameters, model.shape.parameters)),
      step_(model.step, as_integrated(model) ? 0 : model.shape.states, model.shape.states, place_),
      output_(model.output, model.shape.outputs, model.shape.states, place_) {
  require(!model.output.tangent && (!model.step.tangent || model.shape.lanes == 1),
          "only the step of a model with one lane may have a tangent function");
  std::vector<bool> reached;
  for (int place : places(columns.states, model.shape.states)) {
    reached.push_back(place >= 0 || model.step.tangent || as_integrated(model));
  }
  step_.spread(reached);
  std::vector<int> number;
  int count = 0;
  for (bool is_reached : reached) number.push_back(is_reached ? count++ : -1);
  step_.renumber(number, true);
  output_.renumber(number, false);
  for (int state : columns.states) states_.push_back(number[state]);
  plan_ = {static_cast<size_t>(count), states_.data(),  states_.size(),   columns.parameters.data(),
           columns.parameters.size(),  step_.pattern(), output_.pattern()};
}

}  // namespace nlident
