// A small test runner. A failed check ends its test, and the others still run.
#pragma once

#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

#include "nlident/execution.hpp"

namespace nlident::tests {

using std::size_t;
using Values = std::vector<double>;

// Printed with a failure, to say which case of a loop it was.
extern std::string context;

bool add_test(const char* file, const char* name, void (*body)());
void check(bool condition, int line);

// The tolerance is relative to the largest expected value, or to 1 if that is more.
void check_close(const Values& actual, const Values& expected, double tolerance, int line);
void check_close(double actual, double expected, double tolerance, int line);

bool is_invalid(const std::function<void()>& call);

// Whether a poll's exception, thrown on the calling thread, comes out of a long kernel.
bool stops(int threads, const std::function<void(const Execution&)>& kernel);

void pause(int milliseconds);

inline Execution on(int threads) { return {threads, nullptr}; }

}  // namespace nlident::tests

#define TEST(name)                                                 \
  void name();                                                     \
  [[maybe_unused]] bool name##_ = add_test(__FILE__, #name, name); \
  void name()
#define CHECK(...) check(static_cast<bool>(__VA_ARGS__), __LINE__)
#define CHECK_CLOSE(...) check_close(__VA_ARGS__, __LINE__)
#define CHECK_INVALID(...) check(is_invalid([&] { static_cast<void>(__VA_ARGS__); }), __LINE__)
