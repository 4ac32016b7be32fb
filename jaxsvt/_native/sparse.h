// The sparse product, its transpose, and sampling a product of factors at the known entries.
// No index is trusted: each is clamped to the spare row of its matrix.
#pragma once

#include "kernels.h"
#include "vector.h"

namespace jaxsvt {
namespace {

constexpr int kMostVectors = 8;  // Of a row, that are held in registers at once.

template <class T>
typename Simd<T>::V* Row(Padded<T> a, uint32_t i, int64_t first) {
  return reinterpret_cast<typename Simd<T>::V*>(a.data + (i < a.rows ? i : a.rows) * a.width) +
         first;
}

// Fetches the rows that a later segment names, as those of a large factor are seldom in cache.
template <int kCount, class T>
void Prefetch(Padded<T> a, const uint32_t* other, int64_t e, int64_t end, int64_t first) {
  constexpr int kAhead = kCount * VECTOR_BYTES > 2 * kAlignment ? kSlots : 2 * kSlots;
  const char* row =
      reinterpret_cast<char*>(Row(a, other[Least(e + kAhead, end * kSlots - 1)], first));
  for (int i = 0; i < kCount * VECTOR_BYTES; i += kAlignment) __builtin_prefetch(row + i);
}

// Calls `body(count, first)` on runs of a row's vectors, with the count known when compiling.
template <class T, int kCount = kMostVectors, class Body>
void InRuns(int64_t width, Body body, int64_t first = 0) {
  for (; first + kCount <= width / Simd<T>::kLanes; first += kCount) {
    body(std::integral_constant<int, kCount>(), first);
  }
  if constexpr (kCount > 1) InRuns<T, kCount - 1>(width, body, first);
}

template <class T>
void Multiply(Segments at, int64_t begin, int64_t end, const T* values, Padded<T> block,
              Padded<T> out) {
  using V = typename Simd<T>::V;
  InRuns<T>(block.width, [=](auto count, int64_t first) {
    constexpr int kCount = decltype(count)::value;
    for (int64_t s = begin; s < end; ++s) {
      if (at.owner[s] >= out.rows) continue;
      V sums[kCount] = {};
#pragma GCC unroll 4
      for (int64_t e = s * kSlots; e < (s + 1) * kSlots; ++e) {
        Prefetch<kCount>(block, at.other, e, end, first);
        const V* row = Row(block, at.other[e], first);
        for (int i = 0; i < kCount; ++i) sums[i] += values[e] * row[i];
      }
      V* to = Row(out, at.owner[s], first);
      for (int i = 0; i < kCount; ++i) to[i] += sums[i];
    }
  });
}

template <class T>
void MultiplyTransposed(Segments at, int64_t begin, int64_t end, const T* values, Padded<T> block,
                        Padded<T> out) {
  using V = typename Simd<T>::V;
  InRuns<T>(block.width, [=](auto count, int64_t first) {
    constexpr int kCount = decltype(count)::value;
    for (int64_t s = begin; s < end; ++s) {
      if (at.owner[s] >= block.rows) continue;
      V row[kCount];
      for (int i = 0; i < kCount; ++i) row[i] = Row(block, at.owner[s], first)[i];
#pragma GCC unroll 4
      for (int64_t e = s * kSlots; e < (s + 1) * kSlots; ++e) {
        Prefetch<kCount>(out, at.other, e, end, first);
        V* to = Row(out, at.other[e], first);
        const T value = values[e];
        for (int i = 0; i < kCount; ++i) to[i] += value * row[i];
      }
    }
  });
}

template <class T>
void Sample(Segments at, int64_t begin, int64_t end, Padded<T> left, Padded<T> right, T* out) {
  using S = Simd<T>;
  using V = typename S::V;
  InRuns<T>(left.width, [=](auto count, int64_t first) {
    constexpr int kCount = decltype(count)::value;
    for (int64_t s = begin; s < end; ++s) {
      if (at.owner[s] >= left.rows) {
        __builtin_memset(out + s * kSlots, 0, sizeof(T) * kSlots);
        continue;
      }
      const V* own = Row(left, at.owner[s], first);
      for (int64_t e = s * kSlots; e < (s + 1) * kSlots; e += S::kLanes) {
        V parts[S::kLanes];
#pragma GCC unroll 16
        for (int l = 0; l < S::kLanes; ++l) {
          Prefetch<kCount>(right, at.other, e + l, end, first);
          const V* row = Row(right, at.other[e + l], first);
          parts[l] = own[0] * row[0];
          for (int i = 1; i < kCount; ++i) parts[l] += own[i] * row[i];
        }
        S::Store(out + e, S::Sums(parts) + (first ? S::Load(out + e) : V{}));
      }
    }
  });
}

}  // namespace
}  // namespace jaxsvt
