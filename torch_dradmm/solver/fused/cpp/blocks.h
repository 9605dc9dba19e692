// The passes over a block, before and after step (a).
#pragma once

#include "pieces.h"

constexpr int SUMS = 7;

// Before step (a): the target t = v + w or, for differences, their adjoint applied to it.
template <class T>
struct Gather {
  const Block& block;
  const Scalars& scalars;
  const Array& into;
  bool weighted, added;
  Reader<T> x0[2];

  struct Target {
    const T *v, *u, *x0;
    T pull;

    template <bool anchored>
    T at(Index i) const { return anchored ? v[i] + (u[i] + pull * x0[i]) : v[i] + u[i]; }
  };

  void operator()(const Place& place, Index) {
    block.x0.data ? gather<true>(place) : gather<false>(place);
  }

  template <bool anchored>
  void gather(const Place& place) {
    const Coefficients<T> k(scalars, block.beta, place.at[0]);
    const T weight =
        (weighted ? k.beta * k.kappa : 1) * (block.adjoint ? T(scalars.relaxation) / k.beta : 1);
    const T* zeros = Reader<T>::zeros();
    const auto target = [&](const Place& at, int reader) -> Target {
      const T* u = block.u.data ? address<T>(block.u, at) : zeros;
      return {address<T>(block.v, at), u, x0[reader](block.x0, at), k.mu_over_theta_beta};
    };
    const Target nothing = {zeros, zeros, zeros, 0};
    T* out = address<T>(into, place);
    const T* base = added ? out : zeros;
    if (!block.directions) {
      const Target t = target(place, 0);
      EACH(place) out[i] = base[i] + weight * t.template at<anchored>(i);
    }
    for (Index direction = 0; direction < block.directions; ++direction, base = out) {
      const int axis = RANK - block.directions + direction;
      const Place own = place.with(2, direction);
      const T gain = weight * T(block.gain[direction]);
      const Index at = own.at[axis], last = block.size[axis] - 1;
      Place previous = own.with(axis, at ? at - 1 : last);
      if (axis == X) previous.count = 1;
      const Target before = at || block.periodic ? target(previous, 0) : nothing;
      const Target here = axis != X && !block.periodic && at == last ? nothing : target(own, 1);
      if (axis != X) {
        EACH(own) {
          out[i] = base[i] + gain * (before.template at<anchored>(i) - here.template at<anchored>(i));
        }
        continue;
      }
      const auto t = [here](Index i) { return here.template at<anchored>(i); };
      const bool open = !block.periodic && at + own.count > last;  // its last difference is zero
      Place rest = own;
      rest.count -= 1 + open;
      out[0] = base[0] + gain * (before.template at<anchored>(0) - (rest.count < 0 ? 0 : t(0)));
      EACH(rest) out[i + 1] = base[i + 1] + gain * (t(i) - t(i + 1));
      if (open && rest.count >= 0) out[rest.count + 1] = base[rest.count + 1] + gain * t(rest.count);
    }
  }
};

// Steps (b) and (c) for one piece of each member of a group. With `TESTED` also the certificate.
template <class T, bool TESTED>
struct Update {
  static constexpr int MOST = 6;  // members that one loop keeps in registers
  const Block& block;
  const Scalars& scalars;
  const Array& source;
  double* sums;
  Reader<T> v0[MOST], x0[MOST], term[4];
  Scratch<T> differences[MOST], shrinkage, unused;

  struct Member {
    const T *d, *v0, *x0;
    T *v, *u, *r, *u_tilde, *q, *p;

    T w(const Coefficients<T>& k, Index i) const { return u[i] + k.mu_over_theta_beta * x0[i]; }
    T h(const Coefficients<T>& k, Index i) const {
      return v[i] + k.alpha_kappa * (d[i] - v[i]) - k.kappa * w(k, i);
    }
    T argument(const Coefficients<T>& k, Index i, T h) const { return h + k.mu_share * (v0[i] - h); }
  };

  __attribute__((noinline)) Member member(const Place& place, int slot) {
    const auto own = [&](const Array& array) { return array.data ? address<T>(array, place) : unused.values; };
    return {image(block, source, place, differences[slot].values),
            v0[slot](block.v0, place), x0[slot](block.x0, place),
            own(block.v), own(block.u), own(block.r), own(block.u_tilde), own(block.q), own(block.p)};
  }

  void operator()(const Place& group, Index number) {
    const Coefficients<T> k(scalars, block.beta, group.at[0]);
    const T step = 1 / (k.beta * (1 + k.mu));
    const T *a = term[0](block.term[0], group), *b = term[1](block.term[1], group);
    const T *c = term[2](block.term[2], group), *softness = term[3](block.term[3], group);
    double* own = TESTED ? sums + number * SUMS : nullptr;
    if (block.formula == INTERVAL) {
      apply<1>(group, k, own, [=](T* r, Index i) { *r = clamped(*r - step * c[i], a[i], b[i]); });
    } else if (block.formula == CLAMPED_QUADRATIC) {
      apply<1>(group, k, own, [=](T* r, Index i) {
        *r -= step * clamped((*r - a[i]) / (softness[i] + step), b[i], c[i]);
      });
    } else if (block.formula == LIKELIHOOD) {
      apply<1>(group, k, own, [=](T* r, Index i) {
        const T fitted = Root<T>(*r, a[i], b[i], step).value - b[i];
        *r = c[i] != 0 ? fitted : *r;
      });
    } else {
      const Index members = members_of(block);
      const bool real = block.parts == 1;
      if (real && members == 2) return shrink<2>(group, k, own, a, b, step);
      if (real && members == 3) return shrink<3>(group, k, own, a, b, step);
      if (real && members == 6) return shrink<6>(group, k, own, a, b, step);
      T* share = shrinkage;
      std::fill_n(share, group.count, std::numeric_limits<T>::min());
      for (Index m = 0; m < members; ++m) {
        const Member x = member(member_of(block, group, m), 0);
        EACH(group) {
          const T r = x.argument(k, i, x.h(k, i));
          share[i] += r * r;
        }
      }
      join_parts(block, share, group.count);
      EACH(group) share[i] = shrunk_share(share[i], a[i] * step, b[i]);
      for (Index m = 0; m < members; ++m) {
        apply<1>(member_of(block, group, m), k, own, [=](T* r, Index i) { *r -= *r * share[i]; });
      }
    }
  }

  static T shrunk_share(T power, T bound, T delta) {
    const T norm = std::sqrt(power), least = bound + delta;
    return bound / (norm < least ? least : norm);
  }

  template <int MEMBERS>
  void shrink(const Place& group, const Coefficients<T>& k, double* own, const T* weight,
              const T* delta, T step) {
    apply<MEMBERS>(group, k, own, [=](T* r, Index i) ALWAYS {
      T power = std::numeric_limits<T>::min();
#pragma GCC unroll 6
      for (int m = 0; m < MEMBERS; ++m) power += r[m] * r[m];
      const T share = shrunk_share(power, weight[i] * step, delta[i]);
#pragma GCC unroll 6
      for (int m = 0; m < MEMBERS; ++m) r[m] -= r[m] * share;
    });
  }

  // `prox` turns the arguments of a group into its values.
  template <int MEMBERS, class Prox>
  void apply(const Place& group, const Coefficients<T>& k, double* own, Prox prox) {
    Member members[MEMBERS];
    for (int m = 0; m < MEMBERS; ++m) members[m] = member(member_of(block, group, m), m);
    const bool bare = k.theta == 1 && !block.v0.data && !block.x0.data && !block.r.data;
    if (MEMBERS > 1 && bare) sweep<MEMBERS, (MEMBERS > 1)>(group, k, members, prox);
    else sweep<MEMBERS, false>(group, k, members, prox);
    for (int m = 0; TESTED && m < MEMBERS; ++m) add_up(group, members[m], 1 / k.beta, own);
  }

  // The usual step of TV is `BARE`: it has θ = 1 and no anchor, and keeps nothing for a gradient.
  template <int MEMBERS, bool BARE, class Prox>
  static void sweep(const Place& group, const Coefficients<T> k, const Member* given, Prox prox) {
    Member x[MEMBERS];
#pragma GCC unroll 6
    for (int m = 0; m < MEMBERS; ++m) x[m] = given[m];
    EACH(group) {
      T v[MEMBERS], u[MEMBERS], d[MEMBERS], w[MEMBERS], h[MEMBERS], r[MEMBERS], next[MEMBERS];
#pragma GCC unroll 6
      for (int m = 0; m < MEMBERS; ++m) {
        v[m] = x[m].v[i], u[m] = x[m].u[i], d[m] = x[m].d[i], w[m] = BARE ? u[m] : x[m].w(k, i);
        h[m] = v[m] + k.alpha_kappa * (d[m] - v[m]) - k.kappa * w[m];
        next[m] = r[m] = BARE ? h[m] - k.mu_share * h[m] : x[m].argument(k, i, h[m]);
      }
      prox(next, i);
#pragma GCC unroll 6
      for (int m = 0; m < MEMBERS; ++m) {
        x[m].v[i] = next[m];
        x[m].u[i] = BARE ? next[m] - h[m] : k.theta * (next[m] - h[m]) + (1 - k.theta) * u[m];
        if (!BARE) x[m].r[i] = r[m];
        if (!TESTED) continue;
        const T u_tilde = k.kappa * (v[m] + w[m] - d[m]);
        x[m].u_tilde[i] = u_tilde, x[m].p[i] = d[m] - next[m];
        x[m].q[i] = (1 + k.mu) * (next[m] - r[m]) - u_tilde;
      }
    }
  }

  __attribute__((noinline)) static void add_up(const Place& place, const Member x, T to_u, double* own) {
    T pp = 0, qq = 0, pq = 0, vv = 0, uu = 0, moved_v = 0, moved_u = 0;
#pragma omp simd reduction(+ : pp, qq, pq, vv, uu, moved_v, moved_u)
    for (Index i = 0; i < place.count; ++i) {
      const T p = x.p[i], q = x.q[i], v = x.v[i], u = x.u_tilde[i];
      const T dv = v - x.v0[i], du = u - to_u * x.x0[i];
      pp += p * p, qq += q * q, pq += p * q;
      vv += v * v, uu += u * u, moved_v += dv * dv, moved_u += du * du;
    }
    const T found[SUMS] = {pp, qq, pq, vv, uu, moved_v, moved_u};
    for (int sum = 0; sum < SUMS; ++sum) own[sum] += found[sum];
  }
};

template <class T>
void gather(const Block& block, const Scalars& scalars, const Array& into, int weighted, int added,
            int threads) {
  Index size[RANK];
  std::copy_n(block.size, RANK, size);
  if (block.directions) size[2] = 1;
  Pieces(size).each(threads, [&] { return Gather<T>{block, scalars, into, weighted != 0, added != 0}; });
}

template <class T>
void update(const Block& block, const Scalars& scalars, const Array& source, T* sums, int threads) {
  const Pieces pieces = Pieces::of_groups(block);
  if (!sums) return pieces.each(threads, [&] { return Update<T, false>{block, scalars, source}; });
  pieces.add_up<SUMS>(threads, sums, [&](double* parts) {
    return Update<T, true>{block, scalars, source, parts};
  });
}
