// The inner loops, as built for one vector width.
#pragma once

#include "layout.hpp"
#include "watch.hpp"

namespace nlident {

// Where one entry of a map's derivative is found, and what it multiplies or adds to.
struct Entry {
  size_t value;
  size_t row;
  size_t column;
};

struct Pattern {
  const Entry* by_state;  // in order of rows; column: the state
  size_t by_state_count;
  const Entry* by_parameter;  // column: the place among the chosen parameters
  size_t by_parameter_count;
};

// S has rows only for the states that a chosen column can reach. The step's rows, the states that
// entries refer to, and `states` are all numbered among those.
struct SensitivityPlan {
  size_t reached;
  const int* states;
  size_t state_count;
  const int* parameters;
  size_t parameter_count;
  Pattern step;
  Pattern output;
};

// Takes a bundle's rows of [J r]. The tile is column-major with `height` rows, a multiple of
// kMaxLanes, ordered [block][output][lane] and then zeros. It may be overwritten.
class TileSink {
 public:
  virtual void take(const Bundle& bundle, double* tile, size_t height) = 0;

 protected:
  ~TileSink() = default;
};

// One point in each lane. `scratch` has room for a state, a drive and an output.
struct Members {
  const nlident_model* model;
  const double* constants;
  int substeps;
  const double* ceilings;
  double* costs;
  double* scratch;
  LossKind loss;
  const double* loss_scales;
};

// As an Experiment.
struct Samples {
  size_t count;
  const double *drive, *measured, *weight;
};

struct Recursions {
  // Fills the run's states and results, and returns its cost.
  double (*forward)(const Frame&, const Run&, Watch&);
  // Both follow `forward`. This one adds to `dp`, and sets the run's rows of `dx0`.
  void (*reverse)(const Frame&, const Run&, double* dp, double* dx0, Watch&);
  void (*sensitivities)(const Frame&, const Run&, const SensitivityPlan&, TileSink&, Watch&);
  // Returns false, perhaps early, if every lane has diverged or passed its ceiling.
  bool (*add_member_costs)(const Members&, const Samples&, double* state, Watch&);
};

// v = A u - keep * v on some rows, and z += A'v over those rows.
struct Pass {
  size_t first_row, end_row, columns;
  const double* u;
  double keep;
  double* v;
  double* z;
};

constexpr size_t kDirectionGroup = 4;
constexpr size_t kTermTile = 192;  // rows

// Each family is the terms that share all factors but the last. Of those it inherits the first few
// from the family before, and lists the rest. Arrays by family have count + 1 entries.
struct Families {
  size_t count;
  const size_t* inherited;
  const size_t* factor_starts;
  const size_t* factors;
  const size_t* member_starts;
  const size_t* last_factors;
};

// The kTermTile rows from `first` of some columns, to be fetched into cache in passing.
struct Upcoming {
  const double* const* columns;
  size_t count;
  size_t first;
};

struct Kernels {
  Recursions one_lane;
  Recursions all_lanes;
  // Reflects a tile, as above, into a row-major upper triangle with as many columns.
  void (*absorb)(double* triangle, size_t columns, double* tile, size_t height);

  double (*dot)(const double* a, const double* b, size_t count);
  void (*add_scaled)(double factor, const double* from, size_t count, double* to);
  // to = factor * from. They may be the same array.
  void (*scale)(double factor, const double* from, size_t count, double* to);
  // to -= the sum of factors[k] * columns[k], over `count` rows from `first`.
  void (*subtract_columns)(const double* const* columns, const double* factors, size_t size,
                           size_t first, size_t count, double* to);
  void (*multiply)(const double* factor, size_t count, double* to);
  void (*rotate)(double cosine, double sine, double* a, double* b, size_t count);
  void (*pass_by_rows)(const Pass& pass, const double* a, size_t stride);
  void (*pass_by_columns)(const Pass& pass, const double* a, size_t stride);
  // Adds one tile's part of each member's product with `vector` to that member's vector of sums.
  // The arrays are aligned, `variables` has kTermTile rows of each in turn, and `partial` is room
  // for as many rows for each degree.
  void (*correlate)(const Families&, const double* variables, const double* vector, double* partial,
                    double* sums, Upcoming);

  // For a tile as above and kDirectionGroup columns of its height: adds tile * factors to those,
  // and adds tile' * those to sums. `factors` and `sums` have a row for each column of the tile.
  void (*combine_columns)(const double* tile, size_t height, size_t columns, const double* factors,
                          double* combined);
  void (*project_columns)(const double* tile, size_t height, size_t columns, const double* onto,
                          double* sums);
};

extern const Kernels kernels_2, kernels_4, kernels_8;

// Those for vector_width().
const Kernels& kernels();

}  // namespace nlident
