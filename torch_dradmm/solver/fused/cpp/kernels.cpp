// The entry points, for the precision REAL. Most programs need only one, and so wait for only one.

#include "blocks.h"
#include "dictionary.h"
#include "reverse.h"
#include "sensitivities.h"
#include "system.h"

extern "C" {

void dradmm_use_team(Team team) { torch_team = team; }

int dradmm_lanes() { return LANES<REAL>; }

void dradmm_gather(const Block* block, const Scalars* scalars, const Array* into, int weighted,
                   int added, int threads) {
  gather<REAL>(*block, *scalars, *into, weighted, added, threads);
}

Index dradmm_solve(const System* system, const Scalars* scalars, REAL* right, REAL* blurred,
                   Complex<REAL>* memory, int threads) {
  return solve<REAL>(*system, *scalars, right, blurred, memory, threads);
}

Index dradmm_solve_dictionary(const System* system, const Scalars* scalars, REAL* right, REAL* target,
                              Complex<REAL>* memory, int threads) {
  return solve_dictionary<REAL>(*system, *scalars, right, target, memory, threads);
}

void dradmm_update(const Block* block, const Scalars* scalars, const Array* source, REAL* sums,
                   int threads) {
  update<REAL>(*block, *scalars, *source, sums, threads);
}

void dradmm_reverse(const Block* block, const Scalars* scalars, const Array* source,
                    const Gradients* gradients, int threads) {
  reverse<REAL>(*block, *scalars, *source, *gradients, threads);
}

void dradmm_sensitivities(const Block* block, const Scalars* scalars, const Array* source,
                          const Array* v, const Array* of_u, const Array* of_h, const Array* zeta,
                          REAL* sums, int threads) {
  sensitivities<REAL>(*block, *scalars, *source, *v, *of_u, *of_h, *zeta, sums, threads);
}
}
