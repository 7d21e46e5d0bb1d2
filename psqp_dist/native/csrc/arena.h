// Aligned memory that lasts as long as its owner. Nothing is allocated inside a parallel loop.
#pragma once

#include <algorithm>
#include <memory>
#include <utility>
#include <vector>

#include "products.h"

template <class T>
class Arena {
 public:
  T* take(Index count) {
    const Index lines = count * sizeof(T) / sizeof(Line) + 1;
    if (lines > left_) {
      left_ = std::max(lines, kBlock);
      next_ = blocks_.emplace_back(new Line[left_]).get();
    }
    left_ -= lines;
    return std::exchange(next_, next_ + lines)->values;
  }

  T* zeros(Index count) {
    T* values = take(count);
    std::fill_n(values, count, T(0));
    return values;
  }

 private:
  struct alignas(64) Line {
    T values[64 / sizeof(T)];
  };
  static constexpr Index kBlock = 1024;  // lines, which small requests share
  std::vector<std::unique_ptr<Line[]>> blocks_;
  Line* next_ = nullptr;
  Index left_ = 0;
};
