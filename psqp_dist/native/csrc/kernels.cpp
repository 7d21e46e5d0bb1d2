// The functions that library.py loads. Each returns −1 if it runs out of memory.
#include <new>

#include "gram.h"
#include "jets.h"

namespace {

template <class Work>
Index guarded(Work work) {
  try {
    return work();
  } catch (const std::bad_alloc&) {
    return -1;
  }
}

// Calls `work` with a Network and a null pointer of its dtype. The pairs follow the shape in
// memory, and the stages follow the pairs.
template <class Work>
Index with_network(const Shape* shape, Work work) {
  const Pair* pairs = (const Pair*)(shape + 1);
  const void* stages = pairs + (shape->streams - 1 - shape->firsts);
  return guarded([&] {
    if (shape->item_size == sizeof(float))
      return work(Network<float>(*shape, pairs, (const Stage<float>*)stages), (float*)nullptr);
    return work(Network<double>(*shape, pairs, (const Stage<double>*)stages), (double*)nullptr);
  });
}

}  // namespace

extern "C" {

Index source_checksum() { return SOURCE_CHECKSUM; }

Index jets_saved_size(const Shape* shape) {
  return with_network(shape, [](const auto& net, auto*) { return net.points * net.per_point; });
}

// `jet` holds an address for each stream. If `saved` is null, the backward pass must be given null
// too, and computes the jets again.
Index jets_forward(const Shape* shape, void* x, void* seeds, void* saved, void* jet) {
  return with_network(shape, [&](const auto& net, auto* type) -> Index {
    using Data = decltype(type);
    forward(net, Data(x), Data(seeds), Data(saved), (Data*)jet);
    return 0;
  });
}

// `grad` holds an address for each stream. `wanted` holds one for the gradient by x, or null, and
// then a Wanted for each linear layer.
Index jets_backward(const Shape* shape, void* x, void* seeds, void* saved, void* grad,
                    void* wanted) {
  return with_network(shape, [&](const auto& net, auto* type) -> Index {
    using Data = decltype(type);
    const auto* of_layers = (const Wanted<std::remove_pointer_t<Data>>*)((Data*)wanted + 1);
    backward(net, Data(x), Data(seeds), Data(saved), (Data*)grad, of_layers, *(Data*)wanted);
    return 0;
  });
}

Index gram_add(const double* left, const double* right, double* gram, Index m, Index k,
               Index outputs, Index inputs, Index threads) {
  return guarded([&]() -> Index {
    add_gram({{left, outputs}, {right, inputs}}, m, k, threads, gram);
    return 0;
  });
}
}
