// The two passes of a jet over all the points, with the stages fused.
#pragma once

#include "backward.h"
#include "forward.h"

// Where the jets of a tile lie: among those that are saved, or in its thread's own memory.
template <class T>
class Jets {
 public:
  Jets(const Network<T>& net, T* saved) : per_point_(net.per_point), saved_(saved) {
    for (Index thread = 0; thread < net.threads && !saved; ++thread)
      own_.push_back(arena_.take(net.tile * net.per_point));
  }

  T* of(Index thread, Index start) const {
    return saved_ ? saved_ + start * per_point_ : own_[thread];
  }

 private:
  Index per_point_;
  T* saved_;
  Arena<T> arena_;
  std::vector<T*> own_;
};

template <class T>
void forward(const Network<T>& net, const T* x, const T* seeds, T* saved, T* const* jet) {
  const Forward<T> pass(net, x, seeds);
  const Jets<T> jets(net, saved);
  const Index outputs = net.stage[net.stages - 1].width;
  net.for_tiles([&](Index thread, Index start, Index count) {
    pass.run(thread, start, count, jets.of(thread, start));
    const T* last = jets.of(thread, start) + count * net.offset.back();
    for (Index s = 0; s < net.streams; ++s, last += count * padded<T>(outputs))
      unpad(last, jet[s] + start * outputs, count, outputs, outputs);
  });
}

template <class T>
void add(T* sum, const T* term, Index size) {
  for (Index e = 0; e < size && sum; ++e) sum[e] += term[e];
}

template <class T>
void backward(const Network<T>& net, const T* x, const T* seeds, T* saved, const T* const* grad,
              const Wanted<T>* of_layers, T* x_grad) {
  Arena<T> arena;
  std::vector<T*> weights(net.stages);
  std::vector<Wanted<T>> wanted(net.stages);
  for (Index n = 0; n < net.stages; ++n) {
    const Index width = net.stage[n].width, fan_in = net.fan_in(n);
    if (net.stage[n].kind != kLinear) continue;
    wanted[n] = *of_layers++;
    weights[n] = arena.take(width * padded<T>(fan_in));
    pad<T>({net.stage[n].weight, fan_in, 1}, weights[n], width, fan_in);
  }
  const auto again = saved ? nullptr : std::make_unique<Forward<T>>(net, x, seeds);
  const Jets<T> jets(net, saved);
  std::vector<Backward<T>> parts;
  for (Index thread = 0; thread < net.threads; ++thread)
    parts.emplace_back(net, x, seeds, grad, weights, wanted.data(), x_grad);

  net.for_tiles([&](Index thread, Index start, Index count) {
    if (again) again->run(thread, start, count, jets.of(thread, start));
    parts[thread].run(start, count, jets.of(thread, start));
  });

  for (Index n = 0; n < net.stages; ++n) {
    const Index width = net.stage[n].width, fan_in = net.fan_in(n);
    T *weight_sum = parts[0].weight_sums[n], *bias_sum = parts[0].bias_sums[n];
    for (Index thread = 1; thread < net.threads; ++thread) {
      add(weight_sum, parts[thread].weight_sums[n], width * padded<T>(fan_in));
      add(bias_sum, parts[thread].bias_sums[n], width);
    }
    if (weight_sum) unpad(weight_sum, wanted[n].weight_grad, width, fan_in, fan_in);
    if (bias_sum) unpad(bias_sum, wanted[n].bias_grad, 1, width, width);
  }
}
