#include "runtime/parallel.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif
#if !defined(_WIN32)
#include <pthread.h>
#endif

namespace nlident {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kPollInterval = std::chrono::milliseconds(50);
// Waking a sleeping thread takes as long as a small kernel, so threads spin between close calls.
constexpr auto kSpinTime = std::chrono::microseconds(500);

// Sensitivities to an initial state decay into the subnormal range, where arithmetic is some
// hundred times slower.
class FlushSubnormals {
 public:
  FlushSubnormals() : saved_(read()) { write(saved_ | kFlush); }
  ~FlushSubnormals() { write(saved_); }

  // The caller's own code runs in the caller's own mode.
  void call_outside(const std::function<void()>& function) const {
    write(saved_);
    function();
    write(saved_ | kFlush);
  }

 private:
#if defined(__x86_64__)
  static constexpr std::uint64_t kFlush = 0x8040;
  static std::uint64_t read() { return _mm_getcsr(); }
  static void write(std::uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
#elif defined(__aarch64__)
  static constexpr std::uint64_t kFlush = 1 << 24;
  static std::uint64_t read() {
    std::uint64_t mode;
    asm volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
  }
  static void write(std::uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode)); }
#else
  static constexpr std::uint64_t kFlush = 0;
  static std::uint64_t read() { return 0; }
  static void write(std::uint64_t) {}
#endif
  std::uint64_t saved_;
};

struct Job {
  Job(std::size_t task_count, const Task& each) : count(task_count), task(each) {}

  const std::size_t count;
  const Task& task;
  std::atomic<std::size_t> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error;
};

// One thread's part in a job.
class Participant final : public Watch {
 public:
  Participant(Job& job, const std::function<void()>* poll) : job_(job), poll_(poll) {}

  void check() override {
    if (job_.failed.load(std::memory_order_relaxed)) throw Abandoned{};
    if (poll_ == nullptr || Clock::now() < next_poll_) return;
    mode_.call_outside(*poll_);
    next_poll_ = Clock::now() + kPollInterval;
  }

  void work() {
    guarded([this] {
      for (std::size_t index; (index = job_.next++) < job_.count;) {
        check();
        job_.task(index, *this);
      }
    });
  }

  void keep_polling() {
    if (!job_.failed) guarded([this] { check(); });
  }

 private:
  // Never the error of its own job, which has one already. It does fail a job nested in that one.
  struct Abandoned : std::exception {};

  template <class Action>
  void guarded(Action action) {
    try {
      action();
    } catch (const std::exception&) {
      if (!job_.failed.exchange(true)) job_.error = std::current_exception();
    }
  }

  Job& job_;
  const std::function<void()>* poll_;
  FlushSubnormals mode_;
  Clock::time_point next_poll_ = Clock::now() + kPollInterval;
};

template <class Condition>
bool spin_until(Condition condition) {
  const auto deadline = Clock::now() + kSpinTime;
  while (!condition()) {
    if (Clock::now() > deadline) return false;
    std::this_thread::yield();
  }
  return true;
}

class Pool {
 public:
  // Returns false, having done nothing, if another caller has the workers.
  bool run(Job& job, int helpers, Participant& caller) {
    if (busy_.exchange(true)) return false;
    grow(helpers);
    job_ = &job;
    unfinished_ = helpers;
    {
      const std::lock_guard<std::mutex> lock(mutex_);
      seats_ = helpers;
    }
    wake_.notify_all();
    caller.work();
    unfinished_ -= seats_.exchange(0);
    const auto finished = [this] { return unfinished_ == 0; };
    for (bool done = spin_until(finished); !done; caller.keep_polling()) {
      std::unique_lock<std::mutex> lock(mutex_);
      done = finish_.wait_for(lock, kPollInterval, finished);
    }
    busy_ = false;
    return true;
  }

 private:
  void grow(int workers) {
    try {
      for (; workers_ < workers; ++workers_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {
      // Out of threads: those that exist do the work.
    }
  }

  void serve() {
    const auto invited = [this] { return seats_ > 0; };
    for (;;) {
      if (!spin_until(invited)) {
        std::unique_lock<std::mutex> lock(mutex_);
        wake_.wait(lock, invited);
      }
      int seats = seats_;
      if (seats <= 0 || !seats_.compare_exchange_strong(seats, seats - 1)) continue;
      Participant(*job_, nullptr).work();
      if (--unfinished_ == 0) {
        const std::lock_guard<std::mutex> lock(mutex_);
        finish_.notify_one();
      }
    }
  }

  std::atomic<bool> busy_{false};
  std::atomic<int> seats_{0};
  std::atomic<int> unfinished_{0};
  Job* job_ = nullptr;
  int workers_ = 0;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::condition_variable finish_;
};

// Never destroyed, since its threads outlive main. A forked child has none of them and starts anew.
Pool& pool() {
  static Pool* instance = [] {
#if !defined(_WIN32)
    pthread_atfork(nullptr, nullptr, [] { instance = new Pool; });
#endif
    return new Pool;
  }();
  return *instance;
}

}  // namespace

Pacer::Pacer(const Execution& execution)
    : execution_(execution), next_(Clock::now() + kPollInterval) {}

void Pacer::check() {
  if (!execution_.poll || Clock::now() < next_) return;
  execution_.poll();
  next_ = Clock::now() + kPollInterval;
}

void parallel_for(std::size_t count, const Execution& execution, const Task& task) {
  Job job(count, task);
  {
    Participant caller(job, execution.poll ? &execution.poll : nullptr);
    const auto threads = std::min<std::size_t>(count, std::max(execution.threads, 1));
    if (threads < 2 || !pool().run(job, static_cast<int>(threads) - 1, caller)) caller.work();
  }
  if (job.error) std::rethrow_exception(job.error);
}

}  // namespace nlident
