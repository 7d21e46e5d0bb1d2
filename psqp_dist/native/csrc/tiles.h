// A tile holds one value at 16 points: a row of 16 numbers for each of its columns. With the points
// along the vectors, no width needs padding, and a column can be moved or broadcast as a whole.
#pragma once

#include <algorithm>

#include "products.h"

constexpr Index kTile = 16;

#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

// Transposes a square of one vector's size. Rows lie `from_down` and `to_down` apart.
template <class T>
[[gnu::always_inline]] inline void turn_square(const T* from, Index from_down, T* to,
                                               Index to_down) {
  typedef T Vector __attribute__((vector_size(32), aligned(sizeof(T)), may_alias));
  const auto in = [&](int i) -> const Vector& { return *(const Vector*)(from + i * from_down); };
  const auto out = [&](int i) -> Vector& { return *(Vector*)(to + i * to_down); };
  Vector a[8], b[8];
  if constexpr (kLanes<T> == 8) {
    for (int i = 0; i < 8; i += 2) {
      a[i] = SHUFFLE(in(i), in(i + 1), 0, 8, 1, 9, 4, 12, 5, 13);
      a[i + 1] = SHUFFLE(in(i), in(i + 1), 2, 10, 3, 11, 6, 14, 7, 15);
    }
    for (int i = 0; i < 8; i += 2) {
      const int j = i / 4 * 4 + i / 2 % 2;
      b[i] = SHUFFLE(a[j], a[j + 2], 0, 1, 8, 9, 4, 5, 12, 13);
      b[i + 1] = SHUFFLE(a[j], a[j + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
    for (int i = 0; i < 4; ++i) {
      out(i) = SHUFFLE(b[i], b[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
      out(i + 4) = SHUFFLE(b[i], b[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
  } else {
    for (int i = 0; i < 4; i += 2) {
      b[i] = SHUFFLE(in(i), in(i + 1), 0, 4, 2, 6);
      b[i + 1] = SHUFFLE(in(i), in(i + 1), 1, 5, 3, 7);
    }
    for (int i = 0; i < 2; ++i) {
      out(i) = SHUFFLE(b[i], b[i + 2], 0, 1, 4, 5);
      out(i + 2) = SHUFFLE(b[i], b[i + 2], 2, 3, 6, 7);
    }
  }
}

// Writes the transpose of `from` (rows × columns) into rows that lie `down` apart.
template <class T>
void turn(Strided<T> from, Index rows, Index columns, T* to, Index down) {
  const Index height = rows - rows % kLanes<T>;
  const Index width = from.across == 1 ? columns - columns % kLanes<T> : 0;
  for (Index i = 0; i < height; i += kLanes<T>)
    for (Index j = 0; j < width; j += kLanes<T>)
      turn_square(from.data + i * from.down + j, from.down, to + j * down + i, down);
  for (Index i = width < columns ? 0 : height; i < rows; ++i)
    for (Index j = i < height ? width : 0; j < columns; ++j)
      to[j * down + i] = from.data[i * from.down + j * from.across];
}

// Sets or adds `scale` times the product of some tiles. One with a step of 0 has a single column.
template <class T, int Factors, Mode mode>
void term(T* out, Index width, T scale, const T* const* factors, const Index* steps) {
  typedef T Vector __attribute__((vector_size(32), may_alias));
  const T* at[Factors + 1];
  Index step[Factors + 1];
  for (int f = 0; f < Factors; ++f) at[f] = factors[f], step[f] = steps[f];
  for (; width; --width, out += kTile) {
#pragma GCC unroll 4
    for (int v = 0; v < kTile / kLanes<T>; ++v) {
      Vector value = scale - Vector{};
#pragma GCC unroll 4
      for (int f = 0; f < Factors; ++f) value *= ((const Vector*)at[f])[v];
      ((Vector*)out)[v] = mode == kAdd ? ((Vector*)out)[v] + value : value;
    }
#pragma GCC unroll 4
    for (int f = 0; f < Factors; ++f) at[f] += step[f];
  }
}

// The most outputs that `narrow_product` takes.
constexpr Index kNarrow = 4;

// As `product` on a tile, summed in double. A network's last sum cancels the most, so its rounding
// is most of the floor of max |c|.
template <class T>
void narrow_product(Strided<T> a, const T* b, T* c, Index rows, Index depth) {
  for (Index i = 0; i < rows; ++i) {
    double sums[kTile] = {};
    for (Index k = 0; k < depth; ++k) {
      const double weight = a.data[i * a.down + k * a.across];
#pragma omp simd
      for (Index p = 0; p < kTile; ++p) sums[p] += weight * b[k * kTile + p];
    }
    std::copy_n(sums, kTile, c + i * kTile);
  }
}
