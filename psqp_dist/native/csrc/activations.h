// The activations and their derivatives. stages.py has the same formulas for tensors.
#pragma once

#include <cmath>
#include <limits>
#include <type_traits>

#include "products.h"

// compiled.py numbers the stages in the same order.
enum Kind : Index { kLinear, kAffine, kTanh, kSine, kSigmoid, kSilu, kGelu, kSoftplus };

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
struct Taylor {
  T value, first, second, third;
};

template <class T>
inline Taylor<T> sigmoid(T z) {
  const T y = 1 / (1 + std::exp(-z)), slope = y * (1 - y);
  return {y, slope, slope * (1 - 2 * y), slope * (1 - 6 * slope)};
}

// Any activation but tanh. Only softplus reads `beta` and `threshold`.
template <class T>
inline Taylor<T> taylor(Kind kind, T z, T beta, T threshold) {
  switch (kind) {
    case kSine: {
      const T sin = std::sin(z), cos = std::cos(z);
      return {sin, cos, -sin, -cos};
    }
    case kSigmoid:
      return sigmoid(z);
    case kSilu: {
      const auto [y, first, second, third] = sigmoid(z);
      return {z * y, y + z * first, 2 * first + z * second, 3 * second + z * third};
    }
    case kGelu: {
      const T square = z * z, density = std::exp(-square / 2) * T(0.3989422804014327);
      const T mass = std::erfc(z * T(-0.7071067811865476)) / 2;
      return {z * mass, mass + z * density, density * (2 - square), density * z * (square - 4)};
    }
    default: {
      if (beta * z > threshold) return {z, 1, 0, 0};
      const Taylor<T> s = sigmoid(beta * z);
      // Quicker than log1p(e): the second term restores what the sum rounds away.
      const T e = std::exp(-std::abs(beta * z)), sum = 1 + e;
      const T value = std::max(beta * z, T(0)) + (std::log(sum) + (e - (sum - 1)) / sum);
      return {value / beta, s.value, beta * s.first, beta * beta * s.second};
    }
  }
}
