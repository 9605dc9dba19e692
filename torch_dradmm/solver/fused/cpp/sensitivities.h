// The inner products behind a step's gradients for β, μ and θ. backend.py lists them.
#pragma once

#include "pieces.h"

constexpr int SENSITIVITIES = 6;

// The block holds the state before the step.
template <class T>
struct Sensitivities {
  const Block& block;
  const Scalars& scalars;
  const Array &source, &new_v, &of_new_u, &gradient_of_h, &zeta;
  double* sums;
  Reader<T> anchor_v, anchor_x, given_u;
  Scratch<T> differences[2];

  void operator()(const Place& place, Index number) {
    const Coefficients<T> k(scalars, block.beta, place.at[0]);
    const T *v = address<T>(block.v, place), *u = address<T>(block.u, place);
    const T *v0 = anchor_v(block.v0, place), *x0 = anchor_x(block.x0, place);
    const T *next = address<T>(new_v, place), *of_h = address<T>(gradient_of_h, place);
    const T *of_u = given_u(of_new_u, place), *d = image(block, source, place, differences[0].values);
    const T* back = zeta.data ? image(block, zeta, place, differences[1].values) : Reader<T>::zeros();
    T shrinkage = 0, share = 0, dual = 0, relaxation = 0, penalty = 0, anchor = 0;
#pragma omp simd reduction(+ : shrinkage, share, dual, relaxation, penalty, anchor)
    for (Index i = 0; i < place.count; ++i) {
      const T w = u[i] + k.mu_over_theta_beta * x0[i];
      const T move = k.alpha_kappa * (d[i] - v[i]) - k.kappa * w, h = v[i] + move;
      const T r = h + k.mu_share * (v0[i] - h);
      const T of_r = (1 + k.mu) * (of_h[i] + k.theta * of_u[i]), of_t = k.beta * k.kappa * back[i];
      shrinkage += of_r * (r - next[i]), share += of_r * (v0[i] - h);
      dual += of_u[i] * (next[i] - h - u[i]), relaxation += of_h[i] * move;
      penalty += of_t * (v[i] + w - d[i]), anchor += (of_t - k.kappa * of_h[i]) * x0[i];
    }
    const T found[SENSITIVITIES] = {shrinkage, share, dual, relaxation, penalty, anchor};
    std::copy_n(found, SENSITIVITIES, sums + number * SENSITIVITIES);
  }
};

template <class T>
void sensitivities(const Block& block, const Scalars& scalars, const Array& source, const Array& v,
                   const Array& of_u, const Array& of_h, const Array& zeta, T* sums, int threads) {
  Pieces(block.size).add_up<SENSITIVITIES>(threads, sums, [&](double* parts) {
    return Sensitivities<T>{block, scalars, source, v, of_u, of_h, zeta, parts};
  });
}
