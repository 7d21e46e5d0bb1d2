// J·Jᵀ from layer factors: ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩·⟨b, d⟩, tile by tile of the lower triangle.
#pragma once

#include <algorithm>

#include "arena.h"
#include "tiles.h"

struct Factor {
  const double* values;  // (m, k, width)
  Index width;
};

// Adds to the symmetric `gram` (m × m).
inline void add_gram(const Factor (&factors)[2], Index m, Index k, Index threads, double* gram) {
  constexpr Index kBand = 24;
  const Index columns = k * kTile, tiles = (m + kTile - 1) / kTile;
  threads = std::clamp<Index>(tiles / 4, 1, threads);
  Arena<double> arena;
  std::vector<double*> memory;
  for (Index thread = 0; thread < threads; ++thread)
    for (const Factor& factor : factors)
      memory.push_back(arena.zeros((factor.width + kBand * k) * columns));

#pragma omp parallel for if (threads > 1)
  for (Index thread = 0; thread < threads; ++thread)
    for (Index first = thread * kTile; first < m; first += threads * kTile) {
      const Index count = std::min(kTile, m - first);
      double *transposed[2], *products[2];  // (width, k, kTile) and (kBand·k, k, kTile)
      for (int f = 0; f < 2; ++f) {
        const auto [values, width] = factors[f];
        transposed[f] = memory[2 * thread + f], products[f] = transposed[f] + width * columns;
        for (Index row = 0; row < count * k; ++row)
          for (Index e = 0; e < width; ++e)
            transposed[f][e * columns + row % k * kTile + row / k] =
                values[(first * k + row) * width + e];
      }
      for (Index top = first; top < m; top += kBand) {
        const Index height = std::min(kBand, m - top);
        for (int f = 0; f < 2; ++f) {
          const auto [values, width] = factors[f];
          const Strided<double> band{values + top * k * width, width, 1};
          product(band, transposed[f], products[f], height * k, width, columns, kSet);
        }
        for (Index i = top, at = 0; i < top + height; ++i) {
          double sums[kTile] = {};
          for (Index pair = 0; pair < k * k; ++pair, at += kTile)
#pragma omp simd
            for (Index j = 0; j < kTile; ++j) sums[j] += products[0][at + j] * products[1][at + j];
          for (Index j = first; j < first + count && j <= i; ++j) {
            gram[i * m + j] += sums[j - first];
            if (j < i) gram[j * m + i] += sums[j - first];
          }
        }
      }
    }
}
