// Shares tasks between the calling thread and helpers.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <new>

#include "vectors.h"

namespace lal {

struct Pool {
  Size threads;
  std::function<void(std::function<void()>)> start;
};

struct Nothing {};  // the State of tasks that need none

constexpr Size kWorkForAThread = 1 << 17;  // in cycles; less does not repay waking one

// Calls task(state, i) for i < count. Each thread has a State of its own. `cost` is a task's, in cycles.
// The caller takes tasks too, and waits only for helpers that have begun, so a busy pool cannot block it.
template <class State, class Task>
void parallel_for(const Pool& pool, Size count, Size cost, Task task) {
  struct Meeting {
    std::mutex mutex;
    std::condition_variable left;
    int present = 0;
    bool over = false;
  };
  Size stride = max<Size>(1, kWorkForAThread / 4 / max<Size>(cost, 1));
  std::atomic<Size> next{0};
  std::atomic<bool> failed{false};
  auto work = [&] {
    try {
      State state{};
      for (Size first; !failed && (first = next.fetch_add(stride)) < count;)
        for (Size i = first; i < min(first + stride, count); ++i) task(state, i);
    } catch (const std::bad_alloc&) {
      failed = true;
    }
  };

  auto meeting = std::make_shared<Meeting>();  // a late helper may outlive this call
  auto help = [meeting, &work] {
    std::unique_lock lock(meeting->mutex);
    if (meeting->over) return;
    ++meeting->present;
    lock.unlock();
    work();
    lock.lock();
    if (--meeting->present == 0) meeting->left.notify_one();
  };
  try {
    for (Size i = 1; i < std::min({pool.threads, count, count / stride / 4}); ++i) pool.start(help);
  } catch (const std::exception&) {  // the threads that did start will do it all
  }
  work();
  std::unique_lock lock(meeting->mutex);
  meeting->over = true;
  meeting->left.wait(lock, [&] { return meeting->present == 0; });
  if (failed) throw std::bad_alloc();
}

}  // namespace lal
