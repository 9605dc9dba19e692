// What all kernels share. step.py has the equations and their names; arrays.py mirrors the structures.
// Every array has the axes (sample, channel, direction, z, y, x).
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>
#include <vector>

using Index = std::int64_t;
constexpr int RANK = 6, X = 5;
constexpr Index WORTH_THREADS = 1 << 14;  // values

struct Array {
  void* data;
  Index stride[RANK];
};

struct Scalars {
  Array mu, theta;
  double relaxation;
};

template <class T>
T of_sample(const Array& array, Index sample, T otherwise) {
  return array.data ? static_cast<const T*>(array.data)[sample * array.stride[0]] : otherwise;
}

template <class T>
struct Coefficients {
  T mu, theta, beta, kappa, alpha_kappa, mu_share, mu_over_theta_beta;

  Coefficients(const Scalars& scalars, const Array& penalty, Index sample)
      : mu(of_sample<T>(scalars.mu, sample, 0)),
        theta(of_sample<T>(scalars.theta, sample, 1)),
        beta(of_sample<T>(penalty, sample, 1)),
        kappa(theta / (theta + mu)),
        alpha_kappa(T(scalars.relaxation) * kappa),
        mu_share(mu / (1 + mu)),
        mu_over_theta_beta(mu / theta / beta) {}
};

// Each thread gets a run of the numbers below `count`, and its own number. One thread never touches
// the pool, so it is safe after a fork.
template <class Work>
void share(Index count, int threads, Work work) {
  threads = std::min<Index>(threads, count);
  if (threads < 2) return work(Index(0), count, 0);
#pragma omp parallel for num_threads(threads) schedule(static, 1)
  for (int thread = 0; thread < threads; ++thread) {
    work(count * thread / threads, count * (thread + 1) / threads, thread);
  }
}
