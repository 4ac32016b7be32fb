// Vectors of VECTOR_BYTES, by the extension that GCC and Clang share.
#pragma once

#include <stdint.h>

#include <utility>  // Only for its types.

namespace jaxsvt {
namespace {

constexpr int64_t Least(int64_t a, int64_t b) { return a < b ? a : b; }
constexpr int64_t Most(int64_t a, int64_t b) { return a < b ? b : a; }

template <class T>
struct Real;

template <>
struct Real<float> {
  typedef float Vector __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr float kEps = __FLT_EPSILON__, kTiny = __FLT_MIN__, kHuge = __FLT_MAX__;
  static float Root(float x) { return __builtin_sqrtf(x); }
};

template <>
struct Real<double> {
  typedef double Vector __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr double kEps = __DBL_EPSILON__, kTiny = __DBL_MIN__, kHuge = __DBL_MAX__;
  static double Root(double x) { return __builtin_sqrt(x); }
};

template <class T>
struct Simd : Real<T> {
  using V = typename Real<T>::Vector;
  using Mask = decltype(V{} < V{});
  static constexpr int kLanes = VECTOR_BYTES / sizeof(T);

  static V Splat(T x) { return x - V{}; }
  static V Add(V a, V b) { return a + b; }
  static V Max(V a, V b) { return a > b ? a : b; }
  static V Abs(V a) { return Max(a, -a); }

  static V Sqrt(V a) {
    for (int i = 0; i < kLanes; ++i) a[i] = Real<T>::Root(a[i]);
    return a;
  }

  static V Load(const T* from) {
    V a;
    __builtin_memcpy(&a, from, sizeof a);
    return a;
  }

  static void Store(T* to, V a) { __builtin_memcpy(to, &a, sizeof a); }

  // The even blocks of `kBlock` lanes from `a` and `b` in turn, or the odd ones.
  template <int kBlock, int kOdd, int... i>
  static V Weave(V a, V b, std::integer_sequence<int, i...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b,
                                   (i + kOdd * kBlock + (i & kBlock ? kLanes - kBlock : 0))...);
#else
    return __builtin_shuffle(a, b,
                             Mask{(i + kOdd * kBlock + (i & kBlock ? kLanes - kBlock : 0))...});
#endif
  }

  template <int kBlock, int kOdd>
  static V Weave(V a, V b) {
    return Weave<kBlock, kOdd>(a, b, std::make_integer_sequence<int, kLanes>());
  }

  // The lanes combined by `op`, in every lane.
  template <int kBlock = kLanes / 2, class Op>
  static V Across(V a, Op op) {
    a = op(Weave<kBlock, 0>(a, a), Weave<kBlock, 1>(a, a));
    if constexpr (kBlock > 1) return Across<kBlock / 2>(a, op);
    return a;
  }

  static bool Any(Mask mask) {
    return Across(V(mask), [](V a, V b) { return V(Mask(a) | Mask(b)); })[0] != 0;
  }

  // Of `kLanes` vectors, in place.
  template <int kBlock = kLanes / 2>
  __attribute__((always_inline)) static void Transpose(V* rows) {
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) {
      if (i & kBlock) continue;
      const V a = rows[i], b = rows[i + kBlock];
      rows[i] = Weave<kBlock, 0>(a, b), rows[i + kBlock] = Weave<kBlock, 1>(a, b);
    }
    if constexpr (kBlock > 1) Transpose<kBlock / 2>(rows);
  }

  // The sum of each of `kLanes` vectors, which are overwritten.
  template <int kBlock = kLanes / 2>
  __attribute__((always_inline)) static V Sums(V* rows) {
#pragma GCC unroll 16
    for (int i = 0; i < kBlock; ++i) {
      const V a = rows[i], b = rows[i + kBlock];
      rows[i] = Weave<kBlock, 0>(a, b) + Weave<kBlock, 1>(a, b);
    }
    if constexpr (kBlock > 1) return Sums<kBlock / 2>(rows);
    return rows[0];
  }
};

}  // namespace
}  // namespace jaxsvt
