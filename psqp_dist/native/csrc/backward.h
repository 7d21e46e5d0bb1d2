// The backward pass of a tile, with the streams folded as streams.py explains.
#pragma once

#include "network.h"

// Where a linear layer's results go. Any may be null.
template <class T>
struct Wanted {
  T *weight_grad, *bias_grad;  // summed over the points
  T *weight_rows, *bias_rows;  // each point's own gradient
  T *left, *right;             // or its factors, (points, k, outputs) and (points, k, inputs)
};

// One thread's part of the pass.
template <class T>
class Backward {
 public:
  // `grad` holds the gradient by each stream of the output, and `weights` have padded rows.
  Backward(const Network<T>& net, const T* x, const T* seeds, const T* const* grad,
           const std::vector<T*>& weights, const Wanted<T>* wanted, T* x_grad)
      : net_(net),
        x_(x),
        seeds_(seeds),
        grad_(grad),
        weights_(weights),
        wanted_(wanted),
        x_grad_(x_grad) {
    folds_ = net.stage[net.stages - 1].width == 1 && net.streams - net.ends > 1;
    streams_ = folds_ ? net.ends + 1 : net.streams;
    const Index size = net.tile * net.widest;
    for (T** jet : {&g_, &next_, &folded_, &input_}) *jet = arena_.take(net.streams * size);
    scratch_ = arena_.take(std::max(3 * size, net.firsts * net.widest));
    for (Index n = 0; n < net.stages; ++n) {
      const Index width = net.stage[n].width, columns = padded<T>(net.fan_in(n));
      weight_sums.push_back(wanted[n].weight_grad ? arena_.zeros(width * columns) : nullptr);
      bias_sums.push_back(wanted[n].bias_grad ? arena_.zeros(padded<T>(width)) : nullptr);
    }
  }

  // Goes back through the `jets` of the points start, …, start + count − 1.
  void run(Index start, Index count, const T* jets) {
    start_ = start, count_ = count, last_folded_ = nullptr;
    const Index outputs = net_.stage[net_.stages - 1].width;
    const T one = 1;
    for (Index s = 0; s < streams_; ++s) {
      Strided<T> from{grad_[s] + start * outputs, outputs, 1};
      if (folds_ && s == net_.ends) from = {&one, 0, 0};
      pad(from, g_ + s * count * padded<T>(outputs), count, outputs);
    }
    for (Index n = net_.stages - 1; n > 0; --n, std::swap(g_, next_)) {
      const Stage<T>& stage = net_.stage[n];
      const Index fan_in = net_.fan_in(n);
      const T* in = jets + count * net_.offset[n - 1];
      if (stage.kind == kLinear) {
        if (reads_input(n)) report_weight(n, fold(in, fan_in), streams_);
        report_bias(n);
        through_weight(n, streams_);
      } else if (stage.kind == kAffine) {
        rescale(stage, g_, next_, streams_ * count);
      } else {
        activation(stage, fold(in, fan_in));
      }
    }
    first_layer();
  }

  std::vector<T*> weight_sums, bias_sums;  // of this thread's tiles, padded; for each stage

 private:
  // The weight of stream s at point p within the stream that it is folded into.
  T weight_of(Index s, Index p) const {
    return folds_ && s >= net_.ends ? grad_[s][start_ + p] : 1;
  }

  // The streams of a saved jet that match those of the gradient.
  const T* fold(const T* jet, Index width) {
    if (!folds_) return jet;
    if (jet == last_folded_) return folded_;  // tanh and the next layer read the same jet
    last_folded_ = jet;
    const Index columns = padded<T>(width), size = count_ * columns;
    std::copy_n(jet, net_.ends * size, folded_);
    std::fill_n(folded_ + net_.ends * size, size, T(0));
    for (Index s = net_.ends; s < net_.streams; ++s)
      for (Index p = 0; p < count_; ++p) {
        const T weight = weight_of(s, p), *from = jet + s * size + p * columns;
        T* to = folded_ + net_.ends * size + p * columns;
#pragma omp simd
        for (Index j = 0; j < columns; ++j) to[j] += weight * from[j];
      }
    return folded_;
  }

  // For tanh z is its output, in terms of which the gradient has the same form.
  void activation(const Stage<T>& stage, const T* z) {
    const Index columns = padded<T>(stage.width), size = count_ * columns;
    T *first = scratch_, *second = first + size, *third = second + size, *out = next_;
    const T* g = g_;
    if (stage.kind == kTanh) {
#pragma omp simd
      for (Index e = 0; e < size; ++e)
        first[e] = 1 - z[e] * z[e], second[e] = -2 * z[e], third[e] = -2;
    } else {
      for (Index e = 0; e < size; ++e) {
        const Taylor<T> f = taylor<T>(stage.kind, z[e], stage.first, stage.second);
        first[e] = f.first, second[e] = f.second, third[e] = f.third;
      }
    }
#pragma omp simd
    for (Index e = 0; e < size; ++e) out[e] = g[e] * first[e];
    for (Index at = size; at < streams_ * size; at += size)
#pragma omp simd
      for (Index e = 0; e < size; ++e) {
        out[at + e] = g[at + e] * first[e];
        out[e] += g[at + e] * second[e] * z[at + e];
      }
    for (Index s = net_.firsts + 1; s < net_.streams; ++s) {
      const Pair pair = net_.pairs[s - net_.firsts - 1];
      const Index own = std::min(s, streams_ - 1) * size, i = pair.i * size, j = pair.j * size;
      for (Index p = 0; p < count_; ++p) {
        const T weight = weight_of(s, p);
#pragma omp simd
        for (Index e = p * columns; e < (p + 1) * columns; ++e) {
          const T weighted = g[own + e] * weight, bent = weighted * second[e];
          out[e] += weighted * third[e] * z[i + e] * z[j + e];
          out[i + e] += bent * z[j + e];
          out[j + e] += bent * z[i + e];
        }
      }
    }
  }

  void through_weight(Index n, Index streams) {
    const Index width = net_.stage[n].width, columns = padded<T>(net_.fan_in(n));
    product<T>({g_, padded<T>(width), 1}, weights_[n], next_, streams * count_, width, columns,
               kSet);
  }

  bool reads_input(Index n) const {
    return weight_sums[n] || wanted_[n].weight_rows || wanted_[n].left;
  }

  // A point's gradient of a weight is Σₛ gₛ ⊗ inₛ over the first k streams.
  void report_weight(Index n, const T* in, Index k) {
    const Wanted<T>& wanted = wanted_[n];
    const Index width = net_.stage[n].width, fan_in = net_.fan_in(n);
    const Index down = padded<T>(width), columns = padded<T>(fan_in);
    if (weight_sums[n])
      product<T>({g_, 1, down}, in, weight_sums[n], width, k * count_, columns, kAdd);
    for (Index s = 0; s < k && wanted.left; ++s) {
      const Index row = start_ * k + s;
      unpad(g_ + s * count_ * down, wanted.left + row * width, count_, width, k * width);
      unpad(in + s * count_ * columns, wanted.right + row * fan_in, count_, fan_in, k * fan_in);
    }
    for (Index p = 0; p < count_ && wanted.weight_rows; ++p) {
      T* row = wanted.weight_rows + (start_ + p) * width * fan_in;
      std::fill_n(row, width * fan_in, T(0));
      for (Index at = p; at < k * count_; at += count_)
        for (Index i = 0; i < width; ++i)
#pragma omp simd
          for (Index j = 0; j < fan_in; ++j)
            row[i * fan_in + j] += g_[at * down + i] * in[at * columns + j];
    }
  }

  void report_bias(Index n) {
    const Index width = net_.stage[n].width;
    const T one = 1;
    if (bias_sums[n]) product<T>({&one, 0, 0}, g_, bias_sums[n], 1, count_, padded<T>(width), kAdd);
    if (T* rows = wanted_[n].bias_rows) unpad(g_, rows + start_ * width, count_, width, width);
  }

  void first_layer() {
    const Index inputs = net_.inputs, columns = padded<T>(inputs), width = net_.stage[0].width;
    if (reads_input(0)) pad<T>({x_ + start_ * inputs, inputs, 1}, input_, count_, inputs);
    if (weight_sums[0]) {
      // The input's derivatives are the same at every point, so their gradients are summed first.
      const Index down = padded<T>(width);
      T *sums = scratch_, *seeds = next_;
      const T one = 1;
      for (Index s = 1; s <= net_.firsts; ++s) {
        Strided<T> weights{&one, 0, 0};
        if (folds_ && s >= net_.ends) weights = {grad_[s] + start_, 0, 1};
        const T* g = g_ + std::min(s, streams_ - 1) * count_ * down;
        product(weights, g, sums + (s - 1) * down, 1, count_, down, kSet);
      }
      pad<T>({seeds_, inputs, 1}, seeds, net_.firsts, inputs);
      product<T>({sums, 1, down}, seeds, weight_sums[0], width, net_.firsts, columns, kAdd);
      report_weight(0, input_, 1);
    } else if (reads_input(0)) {
      for (Index s = 1; s < net_.streams; ++s)
        pad<T>({seeds_ + (s - 1) * inputs, 0, 1}, input_ + s * count_ * columns, count_, inputs);
      // Its second derivatives are zero.
      report_weight(0, fold(input_, inputs), std::min(streams_, 1 + net_.firsts));
    }
    report_bias(0);
    if (x_grad_) {
      through_weight(0, 1);
      unpad(next_, x_grad_ + start_ * inputs, count_, inputs, inputs);
    }
  }

  const Network<T>& net_;
  const T *x_, *seeds_;
  const T* const* grad_;
  const std::vector<T*>& weights_;
  const Wanted<T>* wanted_;
  T* x_grad_;
  bool folds_;
  Index streams_;  // of the gradient
  Index start_ = 0, count_ = 0;
  Arena<T> arena_;
  T *g_, *next_;  // the gradient by the present stage's output, and by its input
  T *folded_, *input_, *scratch_;
  const T* last_folded_ = nullptr;
};
