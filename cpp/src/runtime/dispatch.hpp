// Each family's simd/kernels.cpp is built once for each NLIDENT_WIDTH, with that width's
// instruction set, and fills a table of functions. One table is chosen at run time.
//
// The linker keeps one copy of any inline function, and it might be the one that this processor
// cannot run. So everything in a simd folder has internal linkage and uses no standard template.
#pragma once

#include "nlident/execution.hpp"

#ifdef NLIDENT_X86_WIDTHS
#define NLIDENT_WIDEST(name) \
  (vector_width() == 8 ? name##8 : vector_width() == 4 ? name##4 : name##2)
#else
#define NLIDENT_WIDEST(name) name##2
#endif

// Declares a family's tables, and name(), which returns the one for vector_width().
#define NLIDENT_KERNELS(Table, name)            \
  extern const Table name##2, name##4, name##8; \
  static inline const Table& name() { return NLIDENT_WIDEST(name); }

// The name of the table for the width that is being built.
#define NLIDENT_FOR_THIS_WIDTH(name) NLIDENT_JOIN(name, NLIDENT_WIDTH)
#define NLIDENT_JOIN(name, width) NLIDENT_PASTE(name, width)
#define NLIDENT_PASTE(name, width) name##width
