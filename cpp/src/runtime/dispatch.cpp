#include <algorithm>
#include <cstdlib>
#include <stdexcept>
#include <string>

#ifdef NLIDENT_X86_WIDTHS
#include <cpuid.h>
#endif

#include "nlident/execution.hpp"

namespace nlident {
namespace {

#ifdef NLIDENT_X86_WIDTHS
bool has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

// __builtin_cpu_supports would need a run-time library that clang does not link on Windows.
int widest_supported() {
  constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xE6;
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 2;
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the system saves
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 2;
  if (!has_all(b, bit_AVX2) || !has_all(saved, kAvxRegisters)) return 2;
  const bool has_avx512 = has_all(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
  return has_avx512 && has_all(saved, kAvx512Registers) ? 8 : 4;
}
#else
int widest_supported() { return 2; }
#endif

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

}  // namespace nlident
