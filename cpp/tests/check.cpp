#include "check.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <thread>

namespace nlident::tests {
namespace {

constexpr int kSkipped = 77;

struct Test {
  std::string file;
  const char* name;
  void (*body)();
};

std::vector<Test>& all_tests() {
  static std::vector<Test> tests;
  return tests;
}

int run_tests(const std::string& subject) {
  const char* width = std::getenv("NLIDENT_VECTOR_WIDTH");
  if (width && std::atoi(width) > vector_width()) return kSkipped;
  int passed = 0, failed = 0;
  for (const Test& test : all_tests()) {
    if (test.file.find("test_" + subject) == std::string::npos) continue;
    context.clear();
    try {
      test.body();
      ++passed;
    } catch (const std::exception& error) {
      std::printf("%s: %s: %s %s\n", test.file.c_str(), test.name, error.what(), context.c_str());
      std::fflush(stdout);
      ++failed;
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0 || passed == 0;
}

}  // namespace

std::string context;

bool add_test(const char* file, const char* name, void (*body)()) {
  all_tests().push_back({file, name, body});
  return true;
}

void check(bool condition, int line) {
  if (!condition) throw std::runtime_error("line " + std::to_string(line) + " failed");
}

void check_close(const Values& actual, const Values& expected, double tolerance, int line) {
  check(actual.size() == expected.size(), line);
  double scale = 1;
  for (double value : expected) scale = std::max(scale, std::abs(value));
  check(std::isfinite(scale), line);
  for (size_t i = 0; i < actual.size(); ++i) {
    if (std::abs(actual[i] - expected[i]) <= tolerance * scale) continue;
    char message[128];
    std::snprintf(message, sizeof message, "line %d: entry %zu is %.17g, not %.17g", line, i,
                  actual[i], expected[i]);
    throw std::runtime_error(message);
  }
}

void check_close(double actual, double expected, double tolerance, int line) {
  check_close(Values{actual}, Values{expected}, tolerance, line);
}

bool is_invalid(const std::function<void()>& call) {
  try {
    call();
  } catch (const std::invalid_argument&) {
    return true;
  }
  return false;
}

bool stops(int threads, const std::function<void(const Execution&)>& kernel) {
  struct Stop : std::exception {};
  const auto caller = std::this_thread::get_id();
  const auto poll = [caller] {
    CHECK(std::this_thread::get_id() == caller);
    throw Stop();
  };
  try {
    kernel({threads, poll});
  } catch (const Stop&) {
    return true;
  }
  return false;
}

void pause(int milliseconds) {
  std::this_thread::sleep_for(std::chrono::milliseconds(milliseconds));
}

}  // namespace nlident::tests

int main(int count, char** arguments) {
  return nlident::tests::run_tests(count > 1 ? arguments[1] : "");
}
