// What all kernels share. step.py has the equations and their names; arrays.py mirrors the structures.
// Every array has the axes (sample, channel, direction, z, y, x).
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <thread>
#include <utility>
#include <vector>

#define ALWAYS __attribute__((always_inline))
#define INLINE inline ALWAYS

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

// The entry to the OpenMP runtime that torch has loaded, if it has one. A second runtime, such as
// the one that Clang would link, fights with it for the cores.
using Team = void (*)(void (*member)(void*), void* job, unsigned threads, unsigned flags);
inline Team torch_team = nullptr;

// Cuts the numbers below `count` into one run for each thread, and gives `work` each run with its
// number. One thread never touches the pool, so it is safe after a fork.
template <class Work>
void share(Index count, int threads, Work work) {
  threads = std::min<Index>(threads, count);
  if (threads < 2) return work(Index(0), count, 0);
  std::atomic<int> next{0};
  auto member = [&] {
    for (int run; (run = next++) < threads;) {
      work(count * run / threads, count * (run + 1) / threads, run);
    }
  };
  if (torch_team) {
    return torch_team([](void* job) { (*static_cast<decltype(member)*>(job))(); }, &member, threads, 0);
  }
  std::vector<std::thread> others;
  for (int thread = 1; thread < threads; ++thread) others.emplace_back(member);
  member();
  for (std::thread& other : others) other.join();
}
