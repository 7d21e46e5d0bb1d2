// The functions that library.py loads. Each returns −1 if it runs out of memory.
#include <new>

#include "machine.h"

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
}
