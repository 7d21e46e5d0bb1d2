// Runs a list of instructions on one tile of points after another, so that all stays in cache. It
// knows nothing of derivatives: calculus/compiled.py writes the list, and checks every address.
#pragma once

#include <vector>

#include "arena.h"
#include "tiles.h"

// Each is followed by the numbers that `Worker::run` reads. compiled.py has the same order.
enum Instruction : Index { kEnd, kLoad, kStore, kTerm, kProduct, kMove, kOuter };

// Two lists follow it: one for the values that are alike at all points, and one for each tile.
struct Code {
  Index rows, kept_rows;  // of a thread's own memory, and of a tile's lasting memory
  Index matrices, sums;   // how many come first and second among all the tensors
};

template <class T>
struct Matrix {
  T* data;
  Index rows, columns, down, across;
};

struct Job {
  Index item_size, threads, points;
  void* kept;  // what a forward pass leaves for its backward pass, tile by tile
};

template <class T>
class Worker {
 public:
  Worker(const Code& code, const Matrix<T>* tensors, const std::vector<Strided<T>>& weights)
      : tensors_(tensors), weights_(weights), own_(arena_.take(code.rows * kTile)) {
    Index widest = 0;
    for (Index s = 0; s < code.sums; ++s) {
      const Matrix<T>& sum = tensors[code.matrices + s];
      sums.push_back(arena_.zeros(sum.rows * padded<T>(sum.columns)));
      widest = std::max(widest, padded<T>(sum.columns));
    }
    turned_ = arena_.zeros(kTile * widest);
  }

  // Runs one list on the points start, …, start + count − 1, and returns the next list.
  const Index* run(const Index* at, Index start, Index count, T* kept, Index kept_size) {
    const auto place = [&] {
      const Index row = *at++;
      return row < 0 ? kept + ~row * kTile : own_ + row * kTile;
    };
    const T *ahead = kept + kept_size, *last = ahead + kept_size;
    for (Index instruction; (instruction = *at++) != kEnd;) {
      for (int line = 0; line < 8 && ahead < last; ++line, ahead += 64 / sizeof(T))
        __builtin_prefetch(ahead, 0, 2);  // the next tile's lasting memory, a little at a time
      T* const tile = place();
      const Index width = *at++;
      if (instruction == kLoad) {
        const Matrix<T>& from = tensors_[*at++];
        if (count < kTile) std::fill_n(tile, width * kTile, T(0));  // so the rest adds nothing
        const T* first = from.data + start * from.down;
        turn<T>({first, from.down, from.across}, count, width, tile, kTile);
        prefetch(first + kTile * from.down, from.across == 1 ? kTile * width : 0);
      } else if (instruction == kStore) {
        const Matrix<T>& to = tensors_[*at++];
        turn<T>({tile, kTile, 1}, width, count, to.data + start * to.down + *at++, to.down);
      } else if (instruction == kTerm) {
        double scale;
        std::memcpy(&scale, at++, sizeof scale);
        const Index adds = *at++, size = *at++;
        const T* factors[4];
        Index steps[4];
        for (Index f = 0; f < size; ++f) factors[f] = place(), steps[f] = *at++ * kTile;
        (adds ? kTerms<kAdd> : kTerms<kSet>)[size](tile, width, scale, factors, steps);
      } else if (instruction == kProduct) {
        const T* in = place();
        multiply(*at++, in, tile, width);
      } else if (instruction == kMove) {
        const T* in = place();
        for (Index pairs = *at++; pairs; --pairs, at += 2)
#pragma omp simd
          for (Index p = 0; p < kTile; ++p) tile[at[0] * kTile + p] += in[at[1] * kTile + p];
      } else {
        const T* left = place();
        add_outer(*at++, left, tile, width);
      }
    }
    return at;
  }

  std::vector<T*> sums;  // over this thread's tiles, in padded rows

 private:
  template <Mode mode>
  static constexpr decltype(&term<T, 0, mode>) kTerms[] = {
      term<T, 0, mode>, term<T, 1, mode>, term<T, 2, mode>, term<T, 3, mode>, term<T, 4, mode>};

  static void prefetch(const T* data, Index size) {
    for (Index e = 0; e < size; e += 64 / sizeof(T)) __builtin_prefetch(data + e, 0, 2);
  }

  // A value may be several vectors side by side, each of which meets the whole matrix.
  void multiply(Index number, const T* in, T* out, Index width) const {
    const Index inputs = tensors_[number].rows, outputs = tensors_[number].columns;
    for (; width; width -= outputs, in += inputs * kTile, out += outputs * kTile) {
      if (outputs <= kNarrow)
        narrow_product(weights_[number], in, out, outputs, inputs);
      else
        product<T>({weights_[number].data, inputs, 1}, in, out, outputs, inputs, kTile, kSet);
    }
  }

  void add_outer(Index number, const T* left, const T* right, Index width) {
    const Index rows = tensors_[number].rows, columns = tensors_[number].columns;
    const Index down = padded<T>(columns);
    T* sum = sums[number - weights_.size()];
    for (; width; width -= columns, left += rows * kTile, right += columns * kTile) {
      turn<T>({right, kTile, 1}, columns, kTile, turned_, down);
      product<T>({left, kTile, 1}, turned_, sum, rows, kTile, down, kAdd);
    }
  }

  const Matrix<T>* tensors_;
  const std::vector<Strided<T>>& weights_;
  Arena<T> arena_;
  T *own_, *turned_;
};

template <class T>
void run_tiles(const Code& code, const Job& job, const Matrix<T>* tensors) {
  Arena<T> arena;
  std::vector<Strided<T>> weights;  // each with a dense row for an output
  for (const Matrix<T>* m = tensors; m < tensors + code.matrices; ++m) {
    T* data = m->data;
    if (m->down != 1 || m->across != m->rows) {
      data = arena.take(m->rows * m->columns);
      turn<T>({m->data, m->down, m->across}, m->rows, m->columns, data, m->rows);
    }
    weights.push_back({data, m->rows, 1});
  }
  const Index tiles = (job.points + kTile - 1) / kTile;
  const Index threads = std::clamp<Index>(tiles / 4, 1, job.threads);
  std::vector<Worker<T>> workers;
  for (Index thread = 0; thread < threads; ++thread) workers.emplace_back(code, tensors, weights);

    // The team is torch's own, even if some of it idles: OpenMP would end the threads left out.
#pragma omp parallel for if (threads > 1)
  for (Index thread = 0; thread < threads; ++thread) {
    const Index* each = workers[thread].run((const Index*)(&code + 1), 0, kTile, nullptr, 0);
    for (Index t = tiles * thread / threads; t < tiles * (thread + 1) / threads; ++t)
      workers[thread].run(each, t * kTile, std::min(kTile, job.points - t * kTile),
                          (T*)job.kept + t * code.kept_rows * kTile, code.kept_rows * kTile);
  }

  for (Index s = 0; s < code.sums; ++s) {
    const Matrix<T>& to = tensors[code.matrices + s];
    const Index down = padded<T>(to.columns);
    T* sum = workers[0].sums[s];
    for (Index thread = 1; thread < threads; ++thread)
      for (Index e = 0; e < to.rows * down; ++e) sum[e] += workers[thread].sums[s][e];
    for (Index i = 0; i < to.rows; ++i)
      for (Index j = 0; j < to.columns; ++j)
        to.data[i * to.down + j * to.across] = sum[i * down + j];
  }
}
