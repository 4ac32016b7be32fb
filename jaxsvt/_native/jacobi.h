// The SVD by one-sided Jacobi: rotate pairs of columns of `W = Y V` until all are orthogonal.
// Then `W = U diag(σ)`. A member's result does not depend on the others in its vector.
#pragma once

#include "columns.h"
#include "kernels.h"

namespace jaxsvt {
namespace {

template <class T, bool kBatch>
class Jacobi {
  using S = Simd<T>;
  using V = typename S::V;
  using Mask = typename S::Mask;
  using Matrix = Columns<T, kBatch>;

  static constexpr T kEps = S::kEps;
  // The largest entry is scaled to about this. Fourth powers of the norms then stay in range,
  // down to a column that is negligible.
  static constexpr T kTop = 1 << 20;
  static constexpr T kNegligible = kTop * kTop * kEps * kEps * kEps;  // A squared norm.
  static constexpr T kAboveAll = kTop * 2048;  // The norm of a matrix of 2²⁰ entries.
  static constexpr int kMostSweeps = 60;  // They converge quadratically, most often in 4 to 10.
  static constexpr T kSkewed = 0.01;      // A start whose squared norms are so far off is not used.
  // Bytes of a core's first cache for a band of columns and their partners, and its least width.
  static constexpr int kCache = 20 << 10, kLeastBand = 4;

 public:
  Jacobi(int m, int n, V* free)
      : m_(m),
        n_(n),
        y_(m, n, free),
        w_(m, n, free),
        v_(n, n, free),
        sigma_(n, 1, free),
        number_(1, 1, free),
        plan_(n, 4, free),
        squares_(free),
        share_(T(1) / n / n) {}

  // In vectors.
  static int64_t Scratch(int64_t m, int64_t n) { return (2 * m + n + 32) * (n + 1); }

  void Run(const Stack<T>& stack, int64_t first, int members) {
    y_.Read(stack.y + first * m_ * n_, members);
    const V unit = Rescale();
    if (stack.start) v_.Read(stack.start + first * n_ * n_, members);
    Start(stack.start != nullptr);
    if (stack.tau) number_.Read(stack.tau + first, members);
    const V tau = stack.tau ? number_.Entry(0, 0) : V{}, level = tau / unit * kTop;
    level_ = level < kAboveAll ? level * level : S::Splat(kAboveAll * kAboveAll);

    Mask active = ~Mask{};
    V off{};
    for (int i = 0; i < (stack.start ? 1 : kMostSweeps) && S::Any(active); ++i) {
      off = Sweep(active);
    }
    Sort();
    const V to_data = stack.start ? unit : active ? Nan() : unit;
    for (int j = 0; j < n_; ++j) sigma_.SetEntry(j, 0, S::Sqrt(squares_[j]) / kTop * to_data);
    number_.SetEntry(0, 0, (stack.start ? S::Sqrt(off) / kTop : V{}) * to_data);
    number_.Write(stack.error + first, members);
    sigma_.Write(stack.sigma + first * n_, members);
    v_.Write(stack.v + first * n_ * n_, members);
    (stack.tau ? Thresholded(level, tau >= 0 ? to_data : Nan()) : LeftVectors())
        .Write(stack.out + first * m_ * n_, members);
  }

 private:
  static V Nan() { return S::Splat(__builtin_nanf("")); }

  // Divides `Y` by a power of two over `kTop`, and returns that power. If `Y` is not finite, it
  // becomes zero and the power is NaN.
  V Rescale() {
    V top{}, poison{};
    for (int i = 0; i < y_.stride * n_; ++i) {
      top = S::Max(S::Abs(y_.data[i]), top), poison += y_.data[i] * 0;
    }
    const Mask finite = Matrix::Whole(poison, S::Add) == 0;
    top = S::Max(Matrix::Whole(top, S::Max), S::Splat(S::kTiny));
    top = top < S::kHuge / 4 ? top : S::Splat(S::kHuge / 4);
    const V unit = V(Mask(top) & Mask(S::Splat(__builtin_inff()))), inverse = 1 / unit;
    for (int i = 0; i < y_.stride * n_; ++i)
      y_.data[i] = finite ? y_.data[i] * inverse * kTop : V{};
    return finite ? unit : Nan();
  }

  // Gram-Schmidt: takes the earlier columns out of column `j`, and returns its squared norm.
  static V Orthogonalize(const Matrix a, int j, V* overlaps) {
    for (int k = 0; k < j; ++k) overlaps[k] = a.Dot(j, k);
    for (int i = 0; i < a.stride; i += Matrix::kTile) {
      V along[Matrix::kTile] = {};
      for (int k = 0; k < j; ++k) {
        for (int t = 0; t < Matrix::kTile; ++t) along[t] += overlaps[k] * a[k][i + t];
      }
      for (int t = 0; t < Matrix::kTile; ++t) a[j][i + t] -= along[t];
    }
    return a.Dot(j, j);
  }

  // A warm start is made orthonormal again, or its rounding errors would add up from call to call.
  void Start(bool warm) {
    Mask usable = warm ? ~Mask{} : Mask{};
    for (int j = 0; warm && j < n_; ++j) {
      const V square = Orthogonalize(v_, j, squares_);
      usable &= S::Abs(square - 1) < kSkewed;
      v_.Scale(j, usable ? 1 / S::Sqrt(square) : V{});
    }
    for (int j = 0, reset = S::Any(~usable); reset && j < n_; ++j) {
      for (int i = 0; i < v_.stride; ++i) v_[j][i] = usable ? v_[j][i] : V{};
      v_.SetEntry(j, j, usable ? v_.Entry(j, j) : S::Splat(1));
    }
    if (warm) w_.SetProduct(y_, n_, [v = v_](int j, int k) { return v.Entry(j, k); });
    if (!warm) __builtin_memcpy(w_.data, y_.data, sizeof(V) * y_.stride * n_);
  }

  // In Rutishauser's form, which keeps the norms when the cosine rounds to one.
  static void Rotate(const Matrix& matrix, int p, int q, V sine, V half_tangent) {
    for (V *a = matrix[p], *b = matrix[q], *end = a + matrix.height; a < end; ++a, ++b) {
      const V x = *a, y = *b;
      *a = x - sine * (y + half_tangent * x), *b = y + sine * (x - half_tangent * y);
    }
  }

  // What a sweep meets: the squared distance from `W` to a matrix with orthogonal columns, and the
  // largest squares of a cosine between two of them and of the sine of a rotation.
  struct Met {
    V off, cosines, sines;
  };

  // From two squared norms and a dot product: the new norms, and what `Rotate` takes.
  // Returns whether any lane turns.
  bool Plan(V& a, V& b, V& sine, V& half_tangent, Mask active, Met& met) const {
    const V dot = sine, square = dot * dot, least = a < b ? a : b;
    // Columns below the threshold τ only have to be shown to stay there. They do if `τ² - WᵀW` is
    // diagonally dominant.
    const V room = S::Max(level_ - a, V{}) * S::Max(level_ - b, V{}) * share_;
    const Mask turns =
        active & (least > kNegligible) & (square > S::Max(kEps * kEps / 4 * a * b, room));
    if (!S::Any(turns)) return sine = V{}, false;
    const V gap = (b - a) / 2, root = S::Sqrt(gap * gap + square), run = S::Abs(gap) + root;
    const V rise = gap < 0 ? -dot : dot, length = S::Sqrt(2 * root * run);
    const V shift = turns ? rise / run * dot : V{}, cosine = turns ? square / (a * b) : V{};
    sine = turns ? rise / length : V{}, half_tangent = turns ? rise / (length + run) : V{};
    met.off += cosine * least;
    met.cosines = S::Max(cosine, met.cosines), met.sines = S::Max(sine * sine, met.sines);
    // A norm that has all but cancelled here is no guide to whether its column is negligible.
    a = S::Max(a - shift, kEps * a), b = S::Max(b + shift, kEps * b);
    return true;
  }

  // Rotates the pairs of columns from `(p, q)` inward. They do not wait for each other.
  void Wave(int p, int q, int count, Mask active, Met& met) {
    const Matrix w = w_, v = v_, plan = plan_;
    V* const squares = squares_;
    for (int i = 0; i < count; ++i) {
      plan.SetEntry(i, 0, squares[p + i]), plan.SetEntry(i, 1, squares[q - i]);
      plan.SetEntry(i, 2, w.Dot(p + i, q - i));
    }
    bool turns = false;
    for (int i = 0; i * (kBatch ? 1 : S::kLanes) < count; ++i) {
      turns |= Plan(plan[0][i], plan[1][i], plan[2][i], plan[3][i], active, met);
    }
    for (int i = 0; turns && i < count; ++i) {
      const V sine = plan.Entry(i, 2), half_tangent = plan.Entry(i, 3);
      squares[p + i] = plan.Entry(i, 0), squares[q - i] = plan.Entry(i, 1);
      if (!kBatch) plan.SetEntry(i, 0, V{});  // So that a shorter wave finds no pair here.
      if (kBatch ? !S::Any(sine != 0) : sine[0] == 0) continue;
      Rotate(w, p + i, q - i, sine, half_tangent), Rotate(v, p + i, q - i, sine, half_tangent);
    }
  }

  // Rotates each pair once, and clears the lanes of `active` that have converged. The result is
  // that of going row by row, but a band of rows goes at once.
  V Sweep(Mask& active) {
    for (int j = 0; j < n_; ++j) squares_[j] = w_.Dot(j, j);
    const int band = Most(kLeastBand, kCache / (2 * sizeof(V) * (w_.stride + v_.stride)));
    Met met{};
    for (int top = 0; top < n_ - 1; top += band) {
      for (int sum = 2 * top + 1; sum < top + band + n_ - 1; ++sum) {
        const int p = Most(top, sum - n_ + 1), end = Least(top + band, (sum + 1) / 2);
        Wave(p, sum - p, end - p, active, met);
      }
    }
    // What a sweep leaves is of second order in what it met. A dot product is good to √m eps.
    const V cosines = Matrix::Whole(met.cosines, S::Max), sines = Matrix::Whole(met.sines, S::Max);
    active &=
        (T(n_) * cosines * S::Max(cosines, sines) > kEps * kEps) & (cosines > T(m_) * kEps * kEps);
    return Matrix::Whole(met.off, S::Add);
  }

  // By falling norm, which `squares_` then holds. From a warm start there is little to move.
  void Sort() {
    for (int j = 0; j < n_; ++j) squares_[j] = w_.Dot(j, j);
    for (int p = 0; p < n_; ++p) {
      V most = squares_[p];
      for (int q = p + 1; q < n_; ++q) most = S::Max(squares_[q], most);
      for (int q = p + 1; S::Any(squares_[p] < most); ++q) {
        const Mask moves = (squares_[q] == most) & (squares_[p] < most);
        if (!S::Any(moves)) continue;
        const auto swap = [moves](V* a, V* b, int height) {
          for (int i = 0; i < height; ++i) {
            const V x = a[i], y = b[i];
            a[i] = moves ? y : x, b[i] = moves ? x : y;
          }
        };
        swap(w_[p], w_[q], w_.height), swap(v_[p], v_[q], v_.height);
        swap(squares_ + p, squares_ + q, 1);
      }
    }
  }

  const Matrix& Thresholded(V level, V unit) {
    int depth = 0;
    for (; depth < n_; ++depth) {
      const V sigma = S::Sqrt(squares_[depth]);
      if (!S::Any(sigma > level)) break;
      w_.Scale(depth, sigma > level ? (sigma - level) / sigma / kTop : V{});
    }
    y_.SetProduct(w_, depth, [v = v_](int j, int k) { return v.Entry(k, j); });
    for (int j = 0; j < n_; ++j) y_.Scale(j, unit);
    return y_;
  }

  // A negligible column gives way to the coordinate axis that the others cover least. It overwrites
  // `Y` and `V`.
  const Matrix& LeftVectors() {
    for (int j = 0; j < n_; ++j) {
      const Mask clear = squares_[j] > 4 * kNegligible;
      w_.Scale(j, clear ? 1 / S::Sqrt(squares_[j]) : V{});
      if (!S::Any(~clear)) continue;
      V least = S::Splat(2), axis{};
      for (int i = 0; i < m_; ++i) {
        V cover{};
        for (int k = 0; k < j; ++k) cover += w_.Entry(i, k) * w_.Entry(i, k);
        axis = cover < least ? S::Splat(T(i)) : axis, least = cover < least ? cover : least;
      }
      __builtin_memcpy(y_.data, w_[j], sizeof(V) * w_.height);
      for (int i = 0; i < m_; ++i) w_.SetEntry(i, j, axis == T(i) ? S::Splat(1) : V{});
      Orthogonalize(w_, j, v_.data);
      const V inverse = 1 / S::Sqrt(Orthogonalize(w_, j, v_.data));
      for (int i = 0; i < w_.height; ++i) w_[j][i] = clear ? y_.data[i] : w_[j][i] * inverse;
    }
    return w_;
  }

  const int m_, n_;
  const Matrix y_, w_, v_, sigma_, number_, plan_;
  V* const squares_;  // Of the norms of the columns of `W`.
  const T share_;
  V level_{};  // The square of the threshold, if there is one.
};

// A vector that is less than half full takes longer than its members would one by one.
template <class T>
void Svd(const Stack<T>& stack, int64_t begin, int64_t end, T* scratch) {
  constexpr int kLanes = Simd<T>::kLanes;
  auto* free = reinterpret_cast<typename Simd<T>::V*>(scratch);
  if (2 * (end - begin) > kLanes) {
    Jacobi<T, true> together(stack.m, stack.n, free);
    for (; 2 * (end - begin) > kLanes; begin += kLanes) {
      together.Run(stack, begin, Least(end - begin, kLanes));
    }
  }
  if (begin >= end) return;
  for (Jacobi<T, false> alone(stack.m, stack.n, free); begin < end; ++begin) {
    alone.Run(stack, begin, 1);
  }
}

template <class T>
int64_t SvdScratch(int64_t m, int64_t n) {
  return Jacobi<T, true>::Scratch(m, n) * Simd<T>::kLanes;
}

}  // namespace
}  // namespace jaxsvt
