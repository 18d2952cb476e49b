/* The LU factors of (shift I - Jacobian), in a pattern that was worked out beforehand. */

/* There is no pivoting, so that zeros stay known. A pivot that is not positive means a step too
 * long for a growing mode, which it would damp instead; then this returns 0. The diagonal is left
 * with the pivots' reciprocals. */
static inline int nl_factor(const nl_pattern* p, int n, double shift, const double* entries,
                            double* lu, double* row) {
  if (p->factor) return p->factor(shift, entries, lu);
  nl_fill(lu, (size_t)p->size, 0);
  for (int e = 0; e < p->entries; ++e) lu[p->place[e]] = -entries[e];
  for (int rank = 0; rank < n; ++rank) {
    const int i = p->order[rank], first = p->start[i], end = p->start[i + 1];
    lu[p->diagonal[i]] += shift;
    if (first < p->diagonal[i]) {
      for (int e = first; e < end; ++e) row[p->column[e]] = lu[e];
      for (int e = first; e < p->diagonal[i]; ++e) {
        const int j = p->column[e];
        const double multiplier = row[j] *= lu[p->diagonal[j]];
        for (int q = p->diagonal[j] + 1; q < p->start[j + 1]; ++q) {
          row[p->column[q]] -= multiplier * lu[q];
        }
      }
      for (int e = first; e < end; ++e) lu[e] = row[p->column[e]];
    }
    if (!(lu[p->diagonal[i]] > 0)) return 0;
    lu[p->diagonal[i]] = 1 / lu[p->diagonal[i]];
  }
  return 1;
}

#define NL_SOLVER(name, field, type)                                                       \
  static inline void name(const nl_pattern* p, int n, const double* lu, type* b) {         \
    if (p->field) {                                                                        \
      p->field(lu, (double*)b);                                                            \
      return;                                                                              \
    }                                                                                      \
    for (int rank = 0; rank < n; ++rank) {                                                 \
      const int i = p->order[rank];                                                        \
      type sum = b[i];                                                                     \
      for (int e = p->start[i]; e < p->diagonal[i]; ++e) sum -= lu[e] * b[p->column[e]];   \
      b[i] = sum;                                                                          \
    }                                                                                      \
    for (int rank = n; rank-- > 0;) {                                                      \
      const int i = p->order[rank];                                                        \
      type sum = b[i];                                                                     \
      for (int e = p->start[i + 1]; --e > p->diagonal[i];) sum -= lu[e] * b[p->column[e]]; \
      b[i] = sum * lu[p->diagonal[i]];                                                     \
    }                                                                                      \
  }

NL_SOLVER(nl_solve, solve, double)
NL_SOLVER(nl_solve_lanes, solve_lanes, nl_lanes)
