// torch sends tanh to MKL, which takes several times as long on processors that are not Intel's.
#pragma once

#include <cmath>
#include <limits>
#include <type_traits>

#include "products.h"

// tanh to a few roundings, without branches or calls, so that loops over it become vectors.
// It is t / (t + 2) with t = e^(2|x|) − 1 = 2ⁿ·(eʳ − 1) + (2ⁿ − 1), which cancels nothing near 0.
template <class T>
inline T vector_tanh(T x) {
  using Bits = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
  constexpr int kMantissa = std::numeric_limits<T>::digits - 1;
  constexpr int kTerms = sizeof(T) == 4 ? 7 : 13;
  // Adding this rounds to an integer n, and leaves the exponent field of 2ⁿ in the low bits.
  constexpr T kRounder = T(Bits(3) << (kMantissa - 1)) + (std::numeric_limits<T>::max_exponent - 1);
  T twice = 2 * std::abs(x);
  twice = twice > 40 ? 40 : twice;  // NaN stays
  const T rounded = twice * T(1.4426950408889634) + kRounder, n = rounded - kRounder;
  const T r = twice - n * T(0.693359375) + n * T(2.1219444005469058e-4);  // ln 2, in two parts
  Bits bits;
  T power;
  std::memcpy(&bits, &rounded, sizeof(T));
  bits <<= kMantissa;
  std::memcpy(&power, &bits, sizeof(T));
  T series = 0;
#pragma GCC unroll 16
  for (int k = kTerms; k >= 2; --k) {
    double factorial = 1;
#pragma GCC unroll 16
    for (int i = 2; i <= k; ++i) factorial *= i;
    series = series * r + T(1 / factorial);
  }
  const T t = power * (r + r * r * series) + (power - 1);
  return std::copysign(t / (t + 2), x);
}

template <class T>
void tanh_of(const T* z, T* y, Index size, bool shared) {
#pragma omp parallel for simd if (parallel : shared)
  for (Index e = 0; e < size; ++e) y[e] = vector_tanh(z[e]);
}
