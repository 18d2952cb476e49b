/* The one seam between models and kernels: a C struct of function pointers.
 *
 * A model is a step map and an output map, each a function of the state x, the sample's drive v
 * (inputs, time, interval: whatever the model wants to be told) and the parameters:
 *
 *     x(k+1) = step(x(k), v(k))        y(k) = output(x(k), v(k))
 *
 * A static model has no states and no step. Every function must be pure and thread-safe, and no
 * two of its array arguments overlap.
 *
 * Lanes. A function evaluates `lanes` independent points at once: element i of point l of every
 * array is at [i * lanes + l]. A hand-written model has lanes = 1, and so plain arrays.
 *
 * Substeps. A kernel may cross one sample interval in several calls of the step. Each covers the
 * fraction `span` of the interval, beginning at the fraction `from`. Discrete models and output
 * maps ignore both.
 */
#ifndef NLIDENT_MODEL_H
#define NLIDENT_MODEL_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Derives from the parameters p the constants c that every other function receives. */
typedef void (*nlident_prepare)(const double* p, double* c, const void* context);

typedef void (*nlident_value)(const double* c, const double* x, const double* v, double from,
                              double span, double* value);

/* Sets dx to (d value / d x)' seed, and adds (d value / d p)' seed to the slots dp. */
typedef void (*nlident_adjoint)(const double* c, const double* x, const double* v, double from,
                                double span, const double* seed, double* dx, double* dp);

/* Writes the value and the listed entries of [d value / d x, d value / d p]. */
typedef void (*nlident_jacobian)(const double* c, const double* x, const double* v, double from,
                                 double span, double* value, double* entries);

/* Writes the value, and its derivatives along `directions` directions (dx, dp) at once. Element i
 * of direction d is at [i * directions + d]. Only for models with one lane. */
typedef void (*nlident_tangent)(const double* c, const double* x, const double* v, double from,
                                double span, const double* dx, const double* dp, double* value,
                                double* dvalue);

/* A map needs `value`. Gradients need `adjoint`. Sensitivities use the first of `tangent` (step
 * only), `jacobian` and `adjoint` that is not null. */
typedef struct nlident_map {
  nlident_value value;
  nlident_value value_lane; /* the step of lane 0 alone; needed when lanes > 1 */

  nlident_adjoint adjoint;
  const int32_t* slot_parameter; /* the parameter that each slot belongs to; -1 for padding */
  int32_t slots;

  nlident_jacobian jacobian;
  const int32_t* entry_row;
  const int32_t* entry_column; /* states first, then parameters */
  int32_t entries;

  nlident_tangent tangent;
  int32_t directions;
} nlident_map;

typedef struct nlident_shape {
  int32_t lanes; /* 1, or nlident::vector_width() */
  int32_t states;
  int32_t drives;
  int32_t outputs;
  int32_t parameters;
} nlident_shape;

typedef struct nlident_model {
  nlident_shape shape;
  nlident_prepare prepare; /* null: c is p, and `constants` is not read */
  int32_t constants;
  nlident_map step;
  nlident_map output;
  const void* context; /* for `prepare`, which may pass on what it finds there */
} nlident_model;

#ifdef __cplusplus
}
#endif

#endif
