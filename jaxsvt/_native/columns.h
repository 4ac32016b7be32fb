// Small matrices, kept as columns of vectors.
#pragma once

#include "vector.h"

namespace jaxsvt {
namespace {

// If `kBatch`, each lane holds another matrix. Otherwise a vector is a piece of a column of one
// matrix, and a number is the same in every lane. What is built on this need not know which.
template <class T, bool kBatch>
struct Columns {
  using S = Simd<T>;
  using V = typename S::V;
  static constexpr int kLanes = S::kLanes;
  static constexpr int kTile = 4;  // Vectors of a column that a product forms at once.

  int rows, count, height, stride;  // The last two are in vectors.
  V* data;

  // Takes its memory from `free`.
  Columns(int rows, int count, V*& free)
      : rows(rows),
        count(count),
        height(kBatch ? rows : (rows + kLanes - 1) / kLanes),
        stride((height + kTile - 1) / kTile * kTile),
        data(free) {
    free += stride * count;
    if (!kBatch || stride > height) __builtin_memset(data, 0, sizeof(V) * stride * count);
  }

  V* operator[](int j) const { return data + j * stride; }

  V Entry(int i, int j) const {
    return kBatch ? (*this)[j][i] : S::Splat(reinterpret_cast<const T*>((*this)[j])[i]);
  }

  void SetEntry(int i, int j, V x) const {
    if (kBatch) (*this)[j][i] = x;
    if (!kBatch) reinterpret_cast<T*>((*this)[j])[i] = x[0];
  }

  template <class Op>
  static V Whole(V part, Op op) {
    return kBatch ? part : S::Across(part, op);
  }

  V Dot(int p, int q) const {
    const V *a = (*this)[p], *b = (*this)[q];
    V sums[kTile] = {};
    for (int i = 0; i < stride; i += kTile) {
      for (int t = 0; t < kTile; ++t) sums[t] += a[i + t] * b[i + t];
    }
    return Whole((sums[0] + sums[1]) + (sums[2] + sums[3]), S::Add);
  }

  void Scale(int j, V factor) const {
    for (V *a = (*this)[j], *end = a + height; a < end; ++a) *a *= factor;
  }

  // Becomes the first `depth` columns of `a`, times the matrix with entries `weight(j, k)`.
  template <class Weight>
  void SetProduct(const Columns a, int depth, Weight weight) const {
    for (int k = 0; k < count; k += 2) {
      const int next = k + 1 < count ? k + 1 : k;
      for (int i = 0; i < stride; i += kTile) {
        V first[kTile] = {}, second[kTile] = {};
        for (int j = 0; j < depth; ++j) {
          const V *from = a[j] + i, f = weight(j, k), g = weight(j, next);
          for (int t = 0; t < kTile; ++t) first[t] += from[t] * f, second[t] += from[t] * g;
        }
        for (int t = 0; t < kTile; ++t) (*this)[k][i + t] = first[t];
        for (int t = 0; t < kTile; ++t) (*this)[next][i + t] = second[t];
      }
    }
  }

  // From so many row-major matrices. The lanes past them repeat the last.
  void Read(const T* from, int members) const {
    const int size = rows * count;
    const T* own[kLanes];
    for (int l = 0; l < kLanes; ++l) own[l] = from + size * (l < members ? l : members - 1);
    Cursor at{*this};
    int e = 0;
    for (V block[kLanes]; kBatch && e + kLanes <= size; e += kLanes) {
#pragma GCC unroll 16
      for (int l = 0; l < kLanes; ++l) block[l] = S::Load(own[l] + e);
      S::Transpose(block);
#pragma GCC unroll 16
      for (int l = 0; l < kLanes; ++l) S::Store(at.Next(), block[l]);
    }
    for (; e < size; ++e) {
      T* to = at.Next();
      for (int l = 0; l < (kBatch ? kLanes : 1); ++l) to[l] = own[l][e];
    }
  }

  void Write(T* to, int members) const {
    const int size = rows * count;
    Cursor at{*this};
    int e = 0;
    for (V block[kLanes]; kBatch && members == kLanes && e + kLanes <= size; e += kLanes) {
#pragma GCC unroll 16
      for (int l = 0; l < kLanes; ++l) block[l] = S::Load(at.Next());
      S::Transpose(block);
#pragma GCC unroll 16
      for (int l = 0; l < kLanes; ++l) S::Store(to + l * size + e, block[l]);
    }
    for (; e < size; ++e) {
      const T* from = at.Next();
      for (int l = 0; l < (kBatch ? members : 1); ++l) to[l * size + e] = from[l];
    }
  }

 private:
  // Visits the entries in row-major order.
  struct Cursor {
    T *row, *entry;
    const int64_t step, length;

    explicit Cursor(const Columns& a)
        : row(reinterpret_cast<T*>(a.data)),
          entry(row),
          step(a.stride * kLanes),
          length(step * (a.count - 1)) {}

    T* Next() {
      T* found = entry;
      entry = entry == row + length ? row += kBatch ? kLanes : 1 : entry + step;
      return found;
    }
  };
};

}  // namespace
}  // namespace jaxsvt
