// What `kernels.cc` offers. It is compiled once for each instruction set, so neither it nor this
// file may use the standard library's inline functions: the linker would keep any one copy.
#pragma once

#include <stdint.h>

namespace jaxsvt {

constexpr int64_t kSlots = 16;      // In a segment: `WIDTH` in `packing.py`.
constexpr int64_t kAlignment = 64;  // Bytes in the widest vector.

// Row-major `m x n` matrices with `m >= n`, and where their decompositions go.
template <class T>
struct Stack {
  int64_t m, n;
  const T* y;
  const T* start;  // Right vectors from which to take one sweep. If null, sweep to convergence.
  const T* tau;    // If given, `out` is the soft thresholding at it. Otherwise it is `U`.
  T *out, *sigma, *v, *error;
};

// A sparse pattern. An index that is out of range marks an empty segment or slot.
struct Segments {
  const uint32_t* owner;  // The row of each segment.
  const uint32_t* other;  // The column of each slot.
};

// A dense matrix with rows of whole, aligned vectors. A spare last row serves the empty slots.
template <class T>
struct Padded {
  T* data;
  uint32_t rows;
  int64_t width;
};

template <class T>
struct Kernels {
  int64_t lanes;
  // Those below work on the members or segments from `begin` to `end`.
  int64_t (*svd_scratch)(int64_t m, int64_t n);
  void (*svd)(const Stack<T>&, int64_t begin, int64_t end, T* scratch);
  // The two products add to `out`.
  void (*multiply)(Segments, int64_t begin, int64_t end, const T* values, Padded<T> block,
                   Padded<T> out);
  void (*multiply_transposed)(Segments, int64_t begin, int64_t end, const T* values,
                              Padded<T> block, Padded<T> out);
  void (*sample)(Segments, int64_t begin, int64_t end, Padded<T> left, Padded<T> right, T* out);
};

struct InstructionSet {
  Kernels<float> single;
  Kernels<double> twice;
};

// By the bytes in a vector.
extern const InstructionSet kSet16, kSet32, kSet64;

}  // namespace jaxsvt
