// A tile's jets at every stage.
#pragma once

#include "network.h"

template <class T>
class Forward {
 public:
  // x is (points, inputs), and the seeds are its derivatives: (streams − 1, inputs).
  Forward(const Network<T>& net, const T* x, const T* seeds) : net_(net), x_(x) {
    for (Index n = 0; n < net.stages; ++n) {
      const Stage<T>& stage = net.stage[n];
      const Index fan_in = net.fan_in(n), columns = padded<T>(stage.width);
      // `dots` reads the weights as they lie, but the first layer's slopes always need the copy.
      const bool copied = stage.kind == kLinear && (n == 0 || stage.width > kNarrow);
      transposed_.push_back(copied ? arena_.take(fan_in * columns) : nullptr);
      if (transposed_[n]) pad<T>({stage.weight, 1, fan_in}, transposed_[n], fan_in, stage.width);
    }
    const Index columns = padded<T>(net.stage[0].width);
    slopes_ = arena_.zeros((net.streams - 1) * columns);
    product<T>({seeds, net.inputs, 1}, transposed_[0], slopes_, net.firsts, net.inputs, columns,
               kSet);
    for (Index thread = 0; thread < net.threads; ++thread)
      scratch_.push_back(arena_.take(2 * net.tile * net.widest));
  }

  // Fills `jets` for the points start, …, start + count − 1.
  void run(Index thread, Index start, Index count, T* jets) const {
    for (Index n = 0; n < net_.stages; ++n) {
      const Stage<T>& stage = net_.stage[n];
      T* out = jets + count * net_.offset[n];
      const T* in = n ? jets + count * net_.offset[n - 1] : x_ + start * net_.inputs;
      if (stage.kind == kLinear)
        linear(n, in, out, count);
      else if (stage.kind == kAffine)
        affine(stage, in, out, count);
      else
        activation(stage, in, out, count * padded<T>(stage.width), scratch_[thread]);
    }
  }

 private:
  void linear(Index n, const T* in, T* out, Index count) const {
    const Stage<T>& stage = net_.stage[n];
    const Index fan_in = net_.fan_in(n), columns = padded<T>(stage.width);
    // The input's derivatives are the same at every point, and so are the first layer's.
    const Index streams = n ? net_.streams : 1, down = n ? padded<T>(fan_in) : fan_in;
    if (stage.width <= kNarrow)
      dots(in, down, stage.weight, out, streams * count, fan_in, stage.width);
    else
      product<T>({in, down, 1}, transposed_[n], out, streams * count, fan_in, columns, kSet);
    for (Index s = streams; s < net_.streams; ++s)
      pad<T>({slopes_ + (s - 1) * columns, 0, 1}, out + s * count * columns, count, columns);
    if (stage.bias)
      for (Index p = 0; p < count; ++p)
        for (Index j = 0; j < stage.width; ++j) out[p * columns + j] += stage.bias[j];
  }

  void affine(const Stage<T>& stage, const T* in, T* out, Index count) const {
    const Index columns = padded<T>(stage.width);
    rescale(stage, in, out, net_.streams * count);
    for (Index p = 0; p < count; ++p)
      for (Index j = 0; j < stage.width; ++j)
        out[p * columns + j] += stage.bias ? stage.bias[j] : T(stage.second);
  }

  // `size` numbers make a stream. `z` and `out` may be the same.
  void activation(const Stage<T>& stage, const T* z, T* out, Index size, T* scratch) const {
    T *first = scratch, *second = scratch + size;
    if (stage.kind == kTanh) {
      for (Index e = 0; e < size; ++e) {
        const T y = out[e] = vector_tanh(out[e]);
        first[e] = 1 - y * y;
        second[e] = -2 * y * first[e];
      }
    } else {
      for (Index e = 0; e < size; ++e) {
        const Taylor<T> f = taylor<T>(stage.kind, z[e], stage.first, stage.second);
        out[e] = f.value, first[e] = f.first, second[e] = f.second;
      }
    }
    for (Index s = net_.streams - 1; s > net_.firsts; --s) {
      const Pair pair = net_.pairs[s - net_.firsts - 1];
      const T *own = z + s * size, *z_i = z + pair.i * size, *z_j = z + pair.j * size;
#pragma omp simd
      for (Index e = 0; e < size; ++e)
        out[s * size + e] = first[e] * own[e] + second[e] * z_i[e] * z_j[e];
    }
    for (Index s = 1; s <= net_.firsts; ++s)
#pragma omp simd
      for (Index e = 0; e < size; ++e) out[s * size + e] = first[e] * z[s * size + e];
  }

  const Network<T>& net_;
  const T* x_;
  Arena<T> arena_;
  std::vector<T*> transposed_, scratch_;  // for each stage; for each thread
  T* slopes_;                             // the first layer's derivatives, (streams − 1, columns)
};
