// The entry points, for each precision.

#include "blocks.h"
#include "system.h"

#define EXPORT(T)                                                                               \
  extern "C" int lanes_##T() { return LANES<T>; }                                               \
  extern "C" void gather_##T(const Block* block, const Scalars* scalars, const Array* into,     \
                             int weighted, int added, int threads) {                            \
    gather<T>(*block, *scalars, *into, weighted, added, threads);                               \
  }                                                                                             \
  extern "C" Index solve_##T(const System* system, const Scalars* scalars, T* right,            \
                             T* blurred, Complex<T>* memory, int threads) {                     \
    return solve<T>(*system, *scalars, right, blurred, memory, threads);                        \
  }                                                                                             \
  extern "C" void update_##T(const Block* block, const Scalars* scalars, const Array* source,   \
                             T* sums, int threads) {                                            \
    update<T>(*block, *scalars, *source, sums, threads);                                        \
  }

EXPORT(float)
EXPORT(double)
