// What a pass is given. compiled.py packs the structs, and has checked every address and size.
#pragma once

#include <algorithm>
#include <vector>

#include "activations.h"
#include "arena.h"
#include "products.h"

struct Shape {
  Index item_size, threads, points, inputs, stages;
  Index streams, firsts, ends;  // as in streams.py: the value, `firsts` derivatives, then pairs
};

// A second derivative, along streams i and j.
struct Pair {
  Index i, j;
};

template <class T>
struct Stage {
  Kind kind;
  Index width;             // of its output
  const T *weight, *bias;  // or an affine stage's scale and shift; null if absent or a constant
  double first, second;    // those constants, or softplus's beta and threshold
};

// Multiplies padded rows by an affine stage's scale.
template <class T>
void rescale(const Stage<T>& stage, const T* in, T* out, Index rows) {
  const Index columns = padded<T>(stage.width);
  for (Index i = 0; i < rows; ++i, in += columns, out += columns) {
    for (Index j = 0; j < stage.width; ++j)
      out[j] = in[j] * (stage.weight ? stage.weight[j] : T(stage.first));
    for (Index j = stage.width; j < columns; ++j) out[j] = 0;
  }
}

// Points go through all the stages in tiles, which stay in cache. A tile's jet at one stage is
// (streams, points, padded width), and its jets at all stages lie end to end.
template <class T>
struct Network : Shape {
  static constexpr Index kTile = 24;

  const Pair* pairs;
  const Stage<T>* stage;
  std::vector<Index> offset;  // of each stage's jet, for one point
  Index per_point = 0, widest, tile, tiles;

  Network(const Shape& shape, const Pair* pairs, const Stage<T>* stages)
      : Shape(shape), pairs(pairs), stage(stages), widest(padded<T>(inputs)) {
    for (Index n = 0; n < shape.stages; ++n) {
      const Index columns = padded<T>(stage[n].width);
      // tanh's backward pass needs only its output, so it overwrites its input.
      offset.push_back(stage[n].kind == kTanh ? offset.back() : per_point);
      per_point += stage[n].kind == kTanh ? 0 : streams * columns;
      widest = std::max(widest, columns);
    }
    tile = std::min(kTile, points);
    tiles = (points + kTile - 1) / kTile;
    threads = std::clamp<Index>(tiles / 4, 1, threads);
  }

  Index fan_in(Index n) const { return n ? stage[n - 1].width : inputs; }

  // Calls work(thread, first point, count) for every tile. Each thread gets the same ones each
  // time. The team is torch's own, even if some of it idles: OpenMP would end the threads left out.
  template <class Work>
  void for_tiles(Work work) const {
#pragma omp parallel for if (threads > 1)
    for (Index thread = 0; thread < threads; ++thread)
      for (Index t = tiles * thread / threads; t < tiles * (thread + 1) / threads; ++t)
        work(thread, t * tile, std::min(tile, points - t * tile));
  }
};
