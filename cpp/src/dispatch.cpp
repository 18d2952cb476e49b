#include <algorithm>
#include <cstdlib>
#include <stdexcept>
#include <string>

#include "kernels.hpp"
#include "nlident/execution.hpp"

namespace nlident {
namespace {

int widest_supported() {
#ifdef NLIDENT_X86_WIDTHS
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    return 8;
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
  return 2;
}

int widest_allowed() {
  const char* setting = std::getenv("NLIDENT_VECTOR_WIDTH");
  const std::string width = setting && *setting ? setting : "8";
  if (width != "2" && width != "4" && width != "8") {
    throw std::invalid_argument("NLIDENT_VECTOR_WIDTH must be 2, 4 or 8");
  }
  return std::stoi(width);
}

}  // namespace

int vector_width() {
  static const int width = std::min(widest_supported(), widest_allowed());
  return width;
}

const Kernels& kernels() {
#ifdef NLIDENT_X86_WIDTHS
  if (vector_width() == 8) return kernels_8;
  if (vector_width() == 4) return kernels_4;
#endif
  return kernels_2;
}

}  // namespace nlident
