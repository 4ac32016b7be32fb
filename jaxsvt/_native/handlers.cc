// XLA's custom calls: they check shapes, pick the instruction set, and share out the work.
// Every array has one leading batch axis. An input of a sparse kernel may have one member for all.
#include <cstring>
#include <vector>

#include "kernels.h"
#include "tasks.h"

namespace jaxsvt {
namespace {

using Array = ffi::AnyBuffer;
using Out = ffi::Result<Array>;
using Indices = ffi::Buffer<ffi::S32>;

constexpr int64_t kMostEntries = 1 << 20;  // Of a matrix in `Decompose`, whose scaling assumes so.
constexpr int64_t kPartsPerThread = 4;     // So that one that starts late takes fewer.
// Each part of a transposed product adds into a result of its own, which this many slots for each
// of its rows must repay.
constexpr int64_t kSlotsPerRow = 4;

std::atomic<const InstructionSet*> chosen{&kSet16};

template <class T>
const Kernels<T>& Chosen() {
  if constexpr (sizeof(T) == sizeof(float)) {
    return chosen.load()->single;
  } else {
    return chosen.load()->twice;
  }
}

template <class Buffer>
int64_t Side(const Buffer& a, size_t axis) {
  return axis < a.dimensions().size() ? a.dimensions()[axis] : 0;
}

// Whether `a` has this type and these sides after its batch axis, which may be `shared`.
template <class Buffer>
bool Is(const Buffer& a, ffi::DataType type, int64_t batch, std::vector<int64_t> sides,
        bool shared = false) {
  sides.insert(sides.begin(), shared && Side(a, 0) == 1 ? 1 : batch);
  const auto found = a.dimensions();
  return a.element_type() == type &&
         std::equal(found.begin(), found.end(), sides.begin(), sides.end());
}

// The members of a batch. A job holds these and never a `Buffer`, which points into a call frame
// that XLA gives to another thread's call as soon as the handler returns.
template <class T>
struct Members {
  T* first;
  int64_t stride;

  template <class Buffer>
  explicit Members(const Buffer& a)
      : first(static_cast<T*>(a.untyped_data())),
        stride(Side(a, 0) > 1 ? a.element_count() / Side(a, 0) : 0) {}

  T* operator[](int64_t i) const { return first + i * stride; }
};

// Runs the job that `make` returns for a zero of the type.
template <class Make>
ffi::Future Run(ffi::ThreadPool& pool, bool sound, ffi::DataType type, Make make) {
  if (!sound || (type != ffi::F32 && type != ffi::F64)) {
    return Failed(ffi::Error::InvalidArgument("A kernel of jaxsvt got a wrong shape or type."));
  }
  try {
    return Launch(pool, type == ffi::F32 ? make(0.0f) : make(0.0));
  } catch (const std::bad_alloc&) {
    return Failed(OutOfMemory());
  }
}

// `start` and `tau` are left out by giving them no entries.
ffi::Future Decompose(ffi::ThreadPool pool, Array y, Array start, Array tau, Out out, Out sigma,
                      Out v, Out error) {
  const ffi::DataType type = y.element_type();
  const int64_t size = Side(y, 0), m = Side(y, 1), n = Side(y, 2);
  const bool warm = start.element_count(), thresholds = tau.element_count();
  const bool sound = m >= n && n > 0 && m <= kMostEntries / n && Is(y, type, size, {m, n}) &&
                     (!warm || Is(start, type, size, {n, n})) &&
                     (!thresholds || Is(tau, type, size, {1})) && Is(*out, type, size, {m, n}) &&
                     Is(*sigma, type, size, {n}) && Is(*v, type, size, {n, n}) &&
                     Is(*error, type, size, {});
  return Run(pool, sound, type, [&](auto zero) -> Job {
    using T = decltype(zero);
    const Kernels<T>& kernels = Chosen<T>();
    const Stack<T> stack = {m,
                            n,
                            Members<T>(y)[0],
                            warm ? Members<T>(start)[0] : nullptr,
                            thresholds ? Members<T>(tau)[0] : nullptr,
                            Members<T>(*out)[0],
                            Members<T>(*sigma)[0],
                            Members<T>(*v)[0],
                            Members<T>(*error)[0]};
    const int64_t lanes = kernels.lanes, vectors = (size + lanes - 1) / lanes;
    const int64_t work = size * (m + n) * n * n * (warm ? 4 : 16);  // By the usual count of sweeps.
    const int64_t parts = std::min(vectors, Parts(work, kPartsPerThread * pool.num_threads()));
    return {parts, [=, &kernels](int64_t part) {
              const auto edge = [&](int64_t i) {
                return std::min(vectors * i / parts * lanes, size);
              };
              kernels.svd(stack, edge(part), edge(part + 1),
                          Allocate<T>(kernels.svd_scratch(m, n)).get());
            }};
  });
}

// A dense operand of a sparse kernel, or its result.
template <class T>
struct Block {
  std::shared_ptr<T> memory;
  Padded<T> padded;
  int64_t used;  // Columns.

  // The first columns of a matrix with so many, or zeros.
  Block(int64_t rows, int64_t used, const T* from = nullptr, int64_t columns = 0) : used(used) {
    const int64_t lanes = Chosen<T>().lanes;
    const int64_t width = (std::max<int64_t>(used, 1) + lanes - 1) / lanes * lanes;
    memory = Allocate<T>((rows + 1) * width);
    padded = {memory.get(), static_cast<uint32_t>(rows), width};
    const int64_t copied = from ? rows : 0;
    if (used == width && used == columns) {
      std::copy_n(from, copied * width, padded.data);
    } else {
      for (int64_t i = 0; i < copied; ++i) {
        std::fill(std::copy_n(from + i * columns, used, Row(i)), Row(i + 1), 0);
      }
    }
    std::fill(Row(copied), Row(rows + 1), 0);
  }

  T* Row(int64_t i) const { return padded.data + i * padded.width; }
};

// Past its rank, a factor's columns are zero. They are left out, whatever they would multiply.
template <class T>
int64_t UsedColumns(const T* a, int64_t rows, int64_t columns) {
  int64_t used = 0;
  for (int64_t i = 0; i < rows && used < columns; ++i) {
    const T* row = a + i * columns;
    int nonzero = 0;
    for (int64_t j = used; j < columns; ++j) nonzero |= row[j] != 0;
    if (nonzero)
      for (used = columns; row[used - 1] == 0;) --used;
  }
  return used;
}

bool IsPattern(const Indices& owner, const Indices& other, int64_t size, int64_t m, int64_t n) {
  const int64_t count = Side(owner, 1);
  return std::max(m, n) <= INT32_MAX && Is(owner, ffi::S32, size, {count}, true) &&
         Is(other, ffi::S32, size, {count, kSlots}, true);
}

struct Patterns {
  Members<uint32_t> owner, other;

  Patterns(const Indices& owner, const Indices& other) : owner(owner), other(other) {}

  Segments operator[](int64_t i) const { return {owner[i], other[i]}; }
};

// Where a part begins. The segments of a row stay together, so no two parts write to one row.
int64_t Edge(Segments at, int64_t count, int64_t part, int64_t parts) {
  int64_t s = count * part / parts;
  while (s > 0 && s < count && at.owner[s] == at.owner[s - 1]) ++s;
  return s;
}

template <bool kTransposed>
ffi::Future Product(ffi::ThreadPool pool, Indices owner, Indices other, Array values, Array block,
                    Out out) {
  const Patterns patterns(owner, other);
  const ffi::DataType type = out->element_type();
  const int64_t size = Side(*out, 0), rows = Side(*out, 1), k = Side(*out, 2);
  const int64_t count = Side(owner, 1), depth = Side(block, 1), slots = count * kSlots;
  const bool sound =
      IsPattern(owner, other, size, rows, depth) && Is(*out, type, size, {rows, k}) &&
      Is(values, type, size, {count, kSlots}, true) && Is(block, type, size, {depth, k}, true);
  return Run(pool, sound, type, [&](auto zero) {
    using T = decltype(zero);
    const Members<T> entries(values), blocks(block), results(*out);
    return Batch(size, slots * k, pool.num_threads(), [=](int64_t i, int64_t threads) -> Job {
      const Block<T> in(depth, UsedColumns(blocks[i], depth, k), blocks[i], k);
      const int64_t most = kTransposed ? std::min(threads, slots / (kSlotsPerRow * rows + 1))
                                       : kPartsPerThread * threads;
      const int64_t parts = Parts(slots * in.padded.width, most);
      std::vector<Block<T>> sums;
      for (int64_t j = 0; j < (kTransposed ? parts : 1); ++j) sums.emplace_back(rows, in.used);
      const auto kernel = kTransposed ? Chosen<T>().multiply_transposed : Chosen<T>().multiply;
      const auto part = [=, at = patterns[i]](int64_t j) {
        kernel(at, Edge(at, count, j, parts), Edge(at, count, j + 1, parts), entries[i], in.padded,
               sums[kTransposed ? j : 0].padded);
      };
      const auto finish = [=, used = in.used] {
        T* to = results[i];
        for (int64_t r = 0; r < rows; ++r, to += k) {
          std::fill(std::copy_n(sums[0].Row(r), used, to), to + k, 0);
          for (size_t j = 1; j < sums.size(); ++j) {
            std::transform(to, to + used, sums[j].Row(r), to, std::plus<T>());
          }
        }
      };
      return {parts, part, finish};
    });
  });
}

ffi::Future Sample(ffi::ThreadPool pool, Indices owner, Indices other, Array left, Array right,
                   Out out) {
  const Patterns patterns(owner, other);
  const ffi::DataType type = out->element_type();
  const int64_t size = Side(*out, 0), m = Side(left, 1), n = Side(right, 1), k = Side(left, 2);
  const int64_t count = Side(owner, 1), slots = count * kSlots;
  const bool sound = IsPattern(owner, other, size, m, n) && Is(*out, type, size, {count, kSlots}) &&
                     Is(left, type, size, {m, k}, true) && Is(right, type, size, {n, k}, true);
  return Run(pool, sound, type, [&](auto zero) {
    using T = decltype(zero);
    const Members<T> lefts(left), rights(right), results(*out);
    return Batch(size, slots * k, pool.num_threads(), [=](int64_t i, int64_t threads) -> Job {
      const T *l = lefts[i], *r = rights[i];
      const int64_t used = std::min(UsedColumns(l, m, k), UsedColumns(r, n, k));
      const Block<T> a(m, used, l, k), b(n, used, r, k);
      const int64_t parts = Parts(slots * a.padded.width, kPartsPerThread * threads);
      return {parts, [=](int64_t j) {
                Chosen<T>().sample(patterns[i], count * j / parts, count * (j + 1) / parts,
                                   a.padded, b.padded, results[i]);
              }};
    });
  });
}

auto Sparse() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<Indices>()
      .Arg<Indices>()
      .Arg<Array>()
      .Arg<Array>()
      .Ret<Array>();
}

}  // namespace
}  // namespace jaxsvt

#pragma GCC visibility push(default)

// Uses the widest vectors that this CPU has, of at most so many bytes, and returns their bytes.
// It is called before any kernel.
extern "C" int jaxsvt_choose_vectors([[maybe_unused]] int most) {
  using namespace jaxsvt;
  chosen = &kSet16;
#ifdef X86
  if (most >= 32 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool widest = most >= 64 && __builtin_cpu_supports("avx512dq");
    chosen = widest ? &kSet64 : &kSet32;
  }
#endif
  return Chosen<float>().lanes * sizeof(float);
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsvt_svd, jaxsvt::Decompose,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<jaxsvt::Array>()
                                  .Arg<jaxsvt::Array>()
                                  .Arg<jaxsvt::Array>()
                                  .Ret<jaxsvt::Array>()
                                  .Ret<jaxsvt::Array>()
                                  .Ret<jaxsvt::Array>()
                                  .Ret<jaxsvt::Array>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsvt_multiply, jaxsvt::Product<false>, jaxsvt::Sparse());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsvt_multiply_transposed, jaxsvt::Product<true>, jaxsvt::Sparse());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsvt_sample, jaxsvt::Sample, jaxsvt::Sparse());

#pragma GCC visibility pop
