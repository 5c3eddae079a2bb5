// Independent tasks on XLA's threads, and sums over those tasks.
//
// The work is divided into tasks by its shape alone, and their sums are added in the tasks' order.
// So the number of threads changes no bit of a result.
#pragma once

#include <atomic>
#include <functional>
#include <thread>

#include "vectors.h"
#include "xla/ffi/api/ffi.h"

namespace jaxeeg {

// Calls `task(index, scratch)` for each index below `n_tasks`, and returns when all have ended.
// `scratch` has room for `n_scratch` floats. A task must not throw.
//
// The calling thread takes tasks too, and waits only for those that another has begun. So it can't
// deadlock, even if the pool is busy with other calls.
inline void run_tasks(xla::ffi::ThreadPool pool, Index n_tasks, Index n_scratch,
                      const std::function<void(Index, float*)>& task) {
  struct Counts {
    std::atomic<Index> begun{0}, ended{0};
  };
  const Index n_threads = std::max<Index>(std::min<Index>(pool.num_threads(), n_tasks), 1);
  const Scratch scratch(n_threads * spaced(n_scratch));
  // A helper may start after this function has returned. It then touches only the counts.
  const auto work = [counts = std::make_shared<Counts>(), n_tasks, run = &task](float* memory) {
    for (Index index; (index = counts->begun++) < n_tasks; ++counts->ended) (*run)(index, memory);
    return counts;
  };
  for (Index helper = 1; helper < n_threads; ++helper) {
    pool.Schedule([work, memory = scratch.data() + helper * spaced(n_scratch)] { work(memory); });
  }
  for (const auto counts = work(scratch.data()); counts->ended < n_tasks;) {
    std::this_thread::yield();
  }
}

// A matrix that is a sum over tasks. Each task adds to a copy of its own, with padded rows.
class TaskSums {
 public:
  TaskSums(Index n_tasks, Index rows, Index columns)
      : n_tasks_(n_tasks), rows_(rows), columns_(columns), copies_(n_tasks * size()) {
    clear(copies_.data(), n_tasks * size());
  }

  float* of(Index task) const { return copies_.data() + task * size(); }

  // Writes the sum, with shape (rows, columns).
  void write(float* total) const {
    for (Index row = 0; row < rows_; ++row) {
      for_each_vector(columns_, [&](Index column, auto lanes) {
        lanes.store(total + row * columns_ + column,
                    sum(row * padded(columns_) + column, 0, n_tasks_));
      });
    }
  }

 private:
  Index size() const { return spaced(rows_ * padded(columns_)); }

  // Adds by halves, so that rounding errors hardly grow with the number of tasks.
  Vec sum(Index offset, Index first, Index n) const {
    if (n <= 1) return n ? load(of(first) + offset) : Vec{};
    return sum(offset, first, n / 2) + sum(offset, first + n / 2, n - n / 2);
  }

  Index n_tasks_, rows_, columns_;
  Scratch copies_;
};

}  // namespace jaxeeg
