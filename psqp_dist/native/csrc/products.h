// Matrix products for operands that fit in cache, so that nothing needs to be packed.
#pragma once

#include <cstdint>
#include <cstring>

using Index = std::int64_t;

template <class T>
constexpr Index kLanes = 32 / sizeof(T);

// The length of a row that is padded to whole vectors.
template <class T>
constexpr Index padded(Index width) {
  return (width + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
}

// A matrix whose entry (i, k) is data[i·down + k·across].
template <class T>
struct Strided {
  const T* data;
  Index down, across;
};

enum Mode { kSet, kAdd };

// Rows × Vectors of the product, summed in registers.
template <class T, int Rows, int Vectors>
[[gnu::always_inline]] inline void block(Strided<T> a, const T* b, T* c, Index depth, Index columns,
                                         Mode mode) {
  typedef T Vector __attribute__((vector_size(32), aligned(sizeof(T)), may_alias));
  Vector sums[Rows][Vectors] = {};
  for (Index k = 0; k < depth; ++k, a.data += a.across, b += columns) {
#pragma GCC unroll 8
    for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 2
      for (int j = 0; j < Vectors; ++j) sums[i][j] += a.data[i * a.down] * ((const Vector*)b)[j];
  }
#pragma GCC unroll 8
  for (int i = 0; i < Rows; ++i)
#pragma GCC unroll 2
    for (int j = 0; j < Vectors; ++j) {
      Vector& out = ((Vector*)(c + i * columns))[j];
      out = mode == kAdd ? out + sums[i][j] : sums[i][j];
    }
}

// C (rows × columns) is set to, or gains, A (rows × depth) · B. B and C have padded rows.
template <class T, int Rows = 6>
void product(Strided<T> a, const T* b, T* c, Index rows, Index depth, Index columns, Mode mode) {
  for (; rows >= Rows; rows -= Rows, a.data += Rows * a.down, c += Rows * columns) {
    Index j = 0;
    for (; j + 2 * kLanes<T> <= columns; j += 2 * kLanes<T>)
      block<T, Rows, 2>(a, b + j, c + j, depth, columns, mode);
    if (j < columns) block<T, Rows, 1>(a, b + j, c + j, depth, columns, mode);
  }
  if constexpr (Rows > 1)
    if (rows) product<T, Rows == 6 ? 4 : Rows / 2>(a, b, c, rows, depth, columns, mode);
}
