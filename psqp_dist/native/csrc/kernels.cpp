// The functions that library.py loads. Each returns −1 if it runs out of memory.
#include <new>

#include "gram.h"
#include "machine.h"
#include "tanh.h"

namespace {

template <class Work>
Index guarded(Work work) {
  try {
    return work();
  } catch (const std::bad_alloc&) {
    return -1;
  }
}

}  // namespace

extern "C" {

Index source_checksum() { return SOURCE_CHECKSUM; }

// The tensors follow the job in memory.
Index run(const Code* code, const Job* job) {
  return guarded([&]() -> Index {
    if (job->item_size == sizeof(float))
      run_tiles(*code, *job, (const Matrix<float>*)(job + 1));
    else
      run_tiles(*code, *job, (const Matrix<double>*)(job + 1));
    return 0;
  });
}

Index tanh_each(const void* z, void* y, Index size, Index item_size, Index threads) {
  const bool shared = threads > 1 && size >= 1 << 16;
  if (item_size == sizeof(float))
    tanh_of((const float*)z, (float*)y, size, shared);
  else
    tanh_of((const double*)z, (double*)y, size, shared);
  return 0;
}

Index gram_add(const double* left, const double* right, double* gram, Index m, Index k,
               Index outputs, Index inputs, Index threads) {
  return guarded([&]() -> Index {
    add_gram({{left, outputs}, {right, inputs}}, m, k, threads, gram);
    return 0;
  });
}
}
