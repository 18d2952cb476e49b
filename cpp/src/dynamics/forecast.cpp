#include <algorithm>

#include "dynamics/evaluation.hpp"
#include "nlident/simulation.hpp"
#include "runtime/shards.hpp"

namespace nlident {

void forecast(const nlident_model& model, const double* parameters, const Forecasts& starts,
              double* outputs, const Execution& execution) {
  const nlident_shape& shape = model.shape;
  const Buffer constants = prepare(model, shape, {parameters, starts.states, 1});
  const size_t lanes = shape.lanes, nx = shape.states, nv = shape.drives, ny = shape.outputs;
  const auto run = [&](size_t first, size_t end, double*, Watch& watch) {
    const Buffer states(2 * nx * lanes), drive(nv * lanes), y(ny * lanes);
    for (; first < end; first += lanes) {
      const size_t count = std::min(lanes, end - first);
      const auto gather = [&](const double* rows, size_t size, double* to) {
        for (size_t lane = 0; lane < count; ++lane) {
          for (size_t i = 0; i < size; ++i) to[i * lanes + lane] = rows[(first + lane) * size + i];
        }
      };
      double *x = states.data, *next = x + nx * lanes;
      watch.check();
      gather(starts.states, nx, x);
      for (size_t step = 0; nx > 0 && step < starts.steps; ++step, std::swap(x, next)) {
        gather(starts.drive + step * nv, nv, drive.data);
        model.step.value(constants.data, x, drive.data, 0, 1, next);
      }
      gather(starts.drive + starts.steps * nv, nv, drive.data);
      model.output.value(constants.data, x, drive.data, 0, 1, y.data);
      for (size_t lane = 0; lane < count; ++lane) {
        for (size_t i = 0; i < ny; ++i) outputs[(first + lane) * ny + i] = y.data[i * lanes + lane];
      }
    }
  };
  RowShards(starts.count, 2048, kMaxLanes).sum(0, execution, run);
}

}  // namespace nlident
