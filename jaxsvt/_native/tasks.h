// Work on XLA's thread pool. Nothing here waits for that pool, as a handler runs on it.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <new>

#include "kernels.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsvt {

namespace ffi = xla::ffi;

// Multiplications that repay waking a thread: some 50 microseconds' worth.
constexpr int64_t kLeastWork = 1 << 19;

// Parts that may run in any order, and what follows them. They own all that they use.
struct Job {
  int64_t parts = 0;
  std::function<void(int64_t)> part;
  std::function<void()> finish = [] {};
};

template <class T>
std::shared_ptr<T> Allocate(int64_t count) {
  constexpr std::align_val_t kAligned{kAlignment};
  return {static_cast<T*>(::operator new(sizeof(T) * count, kAligned)),
          [](T* data) { ::operator delete(data, kAligned); }};
}

// As many parts as the work repays, up to the `most`.
inline int64_t Parts(int64_t work, int64_t most) {
  return std::max<int64_t>(1, std::min(work / kLeastWork, most));
}

inline ffi::Future Failed(ffi::Error error) {
  ffi::Promise promise;
  ffi::Future future(promise);
  promise.SetError(std::move(error));
  return future;
}

inline ffi::Error OutOfMemory() {
  return {ffi::ErrorCode::kResourceExhausted, "jaxsvt has no memory for a kernel's scratch space."};
}

// The caller takes parts too, so a pool that is busy or asleep delays nothing.
inline ffi::Future Launch(ffi::ThreadPool& pool, Job job) {
  struct Shared {
    Job job;
    std::atomic<int64_t> taken{0}, done{0};
    std::atomic<bool> failed{false};
    ffi::Promise promise;
  };
  const auto shared = std::make_shared<Shared>();
  const int64_t parts = job.parts;
  shared->job = std::move(job);
  ffi::Future future(shared->promise);
  auto work = [shared, parts] {
    for (int64_t i; (i = shared->taken++) < parts;) {
      try {
        shared->job.part(i);
      } catch (const std::bad_alloc&) {
        shared->failed = true;
      }
      if (++shared->done < parts) continue;
      if (!shared->failed) shared->job.finish();
      shared->job = {};
      shared->failed ? shared->promise.SetError(OutOfMemory()) : shared->promise.SetAvailable();
    }
  };
  if (parts == 0) shared->promise.SetAvailable();
  for (int64_t i = 1; i < parts && i < pool.num_threads(); ++i) pool.Schedule(decltype(work)(work));
  work();
  return future;
}

// One job for a batch. `member(i, threads)` makes that of a member, for so many threads.
template <class Member>
Job Batch(int64_t size, int64_t work, int64_t threads, Member member) {
  if (size == 1) return member(0, threads);
  const int64_t parts = std::min(size, Parts(size * work, threads));
  return {parts, [=](int64_t part) {
            for (int64_t i = size * part / parts; i < size * (part + 1) / parts; ++i) {
              const Job job = member(i, 1);
              for (int64_t j = 0; j < job.parts; ++j) job.part(j);
              job.finish();
            }
          }};
}

}  // namespace jaxsvt
