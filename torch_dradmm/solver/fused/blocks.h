// The passes over a block, before and after step (a). The work is cut into pieces of a line, short
// enough that the loops over one piece, each simple and vectorised, stay in the cache.
#pragma once

#include "common.h"

constexpr int SUMS = 7;
constexpr Index PIECE = 640;
enum Formula { GROUP_NORM, PULL, LIKELIHOOD, INTERVAL };

struct Block {
  Index size[RANK], grouped[2], directions, periodic;
  double gain[3];
  Index formula;
  Array term[4], beta, v, u, v0, x0, u_tilde, q, p;
};

// `count` entries along x, from `at` on.
struct Place {
  Index at[RANK], count;

  Place with(int axis, Index index) const {
    Place moved = *this;
    moved.at[axis] = index;
    return moved;
  }
};

#define EACH(place) _Pragma("omp simd") for (Index i = 0; i < (place).count; ++i)

template <class T>
T* address(const Array& array, const Place& place) {
  Index offset = 0;
  for (int axis = 0; axis < RANK; ++axis) offset += place.at[axis] * array.stride[axis];
  return static_cast<T*>(array.data) + offset;
}

// A piece of any array as consecutive values, copied only if it has to be.
template <class T>
struct Reader {
  alignas(64) T copy[PIECE];
  const T* filled_from = nullptr;

  const T* operator()(const Array& array, const Place& place) {
    alignas(64) static const T zeros[PIECE] = {};
    if (!array.data) return zeros;
    const T* from = address<T>(array, place);
    const Index stride = array.stride[X];
    if (stride == 1) return from;
    if (stride != 0) {
      for (Index i = 0; i < place.count; ++i) copy[i] = from[i * stride];
      filled_from = nullptr;
    } else if (from != filled_from) {
      std::fill_n(copy, PIECE, *from);
      filled_from = from;
    }
    return copy;
  }
};

// The pieces of an array, numbered sample by sample.
struct Pieces {
  Index size[RANK], length, per_line, count = 1, values = 1;

  explicit Pieces(const Index* sizes) {
    std::copy_n(sizes, RANK, size);
    per_line = (size[X] + PIECE - 1) / PIECE;
    length = ((size[X] + per_line - 1) / per_line + 15) / 16 * 16;
    for (int axis = 0; axis < X; ++axis) count *= size[axis];
    values = count * size[X];
    count *= per_line;
  }

  Place operator[](Index number) const {
    Place place;
    place.at[X] = number % per_line * length;
    place.count = std::min(length, size[X] - place.at[X]);
    number /= per_line;
    for (int axis = X - 1; axis >= 0; --axis) {
      place.at[axis] = size[axis] > 1 ? number % size[axis] : 0;
      if (size[axis] > 1) number /= size[axis];
    }
    return place;
  }

  template <class Work>
  void each(int threads, const Work& original) const {
    share(count, values < WORTH_THREADS ? 1 : threads, [&](Index first, Index end, int) {
      Work work = original;
      for (Index number = first; number < end; ++number) work((*this)[number], number);
    });
  }
};

// Before step (a): the target t = v + w or, for differences, their adjoint applied to it.
template <class T>
struct Gather {
  const Block& block;
  const Scalars& scalars;
  const Array& into;
  bool weighted, added;
  Reader<T> x0;

  void operator()(const Place& place, Index) {
    const Coefficients<T> k(scalars, block.beta, place.at[0]);
    const T weight = weighted ? k.beta * k.kappa : 1;
    T* out = address<T>(into, place);
    if (!added) std::fill_n(out, place.count, T(0));
    if (!block.directions) return add(out, place, weight, k);
    for (Index direction = 0; direction < block.directions; ++direction) {
      const int axis = RANK - block.directions + direction;
      const Place own = place.with(2, direction);
      const T gain = weight * T(block.gain[direction]);
      const Index at = own.at[axis], last = block.size[axis] - 1;
      Place before = own.with(axis, at ? at - 1 : last), here = own;
      if (axis == X) {
        Place rest = own;
        rest.count -= 1;
        add(out + 1, rest, gain, k);
        before.count = 1;
        here.count -= !block.periodic && at + own.count > last;
      } else if (!block.periodic && at == last) {
        here.count = 0;
      }
      if (at || block.periodic) add(out, before, gain, k);
      add(out, here, -gain, k);
    }
  }

  void add(T* out, const Place& place, T factor, const Coefficients<T>& k) {
    const T *v = address<T>(block.v, place), *u = address<T>(block.u, place);
    const T *anchor = x0(block.x0, place), pull = k.mu_over_theta_beta;
    EACH(place) out[i] += factor * (v[i] + (u[i] + pull * anchor[i]));
  }
};

// Steps (b) and (c) for one piece of each member of a group, with the certificate if `sums` is set.
template <class T>
struct Update {
  const Block& block;
  const Scalars& scalars;
  const Array& source;
  double* sums;
  Reader<T> v0, x0, term[4];
  alignas(64) T own_difference[PIECE], h[PIECE], r[PIECE], next[PIECE], shrinkage[PIECE];
  const T* d;

  void operator()(const Place& group, Index number) {
    const Coefficients<T> k(scalars, block.beta, group.at[0]);
    const T step = 1 / (k.beta * (1 + k.mu));
    if (!sums && k.theta == 1 && !block.v0.data && !block.x0.data && block.formula == GROUP_NORM) {
      const Index channels = block.grouped[0] ? block.size[1] : 1;
      const Index members = channels * (block.grouped[1] ? block.size[2] : 1);
      if (members == 1) return shrink_at_once<1>(group, k, step);
      if (members == 2) return shrink_at_once<2>(group, k, step);
      if (members == 3) return shrink_at_once<3>(group, k, step);
      if (members == 6) return shrink_at_once<6>(group, k, step);
    }
    if (block.formula == GROUP_NORM) find_shrinkage(group, k, step);
    each_member(group, [&](const Place& place) {
      find_argument(place, k);
      prox(place, step);
      if (sums) certify(place, k, sums + number * SUMS);
      T *v = address<T>(block.v, place), *u = address<T>(block.u, place);
      const T theta = k.theta, rest = 1 - k.theta;
      EACH(place) {
        u[i] = theta * (next[i] - h[i]) + rest * u[i];
        v[i] = next[i];
      }
    });
  }

  // The usual step of TV in one loop, which keeps a whole group in registers.
  template <int MEMBERS>
  void shrink_at_once(const Place& group, const Coefficients<T> k, T step) {
    alignas(64) T differences[MEMBERS][PIECE];
    const T* ds[MEMBERS];
    T *v[MEMBERS], *u[MEMBERS];
    int count = 0;
    each_member(group, [&](const Place& place) {
      ds[count] = image(place, differences[count]);
      v[count] = address<T>(block.v, place), u[count++] = address<T>(block.u, place);
    });
    const T *weight = term[0](block.term[0], group), *delta = term[1](block.term[1], group);
#pragma GCC ivdep
    for (Index i = 0, length = group.count; i < length; ++i) {
      T hs[MEMBERS], rs[MEMBERS], power = std::numeric_limits<T>::min();
#pragma GCC unroll 6
      for (int m = 0; m < MEMBERS; ++m) {
        hs[m] = v[m][i] + k.alpha_kappa * (ds[m][i] - v[m][i]) - k.kappa * u[m][i];
        rs[m] = hs[m] - k.mu_share * hs[m];
        power += rs[m] * rs[m];
      }
      const T share = shrunk_share(power, weight[i] * step, delta[i]);
#pragma GCC unroll 6
      for (int m = 0; m < MEMBERS; ++m) {
        const T shrunk = rs[m] - rs[m] * share;
        v[m][i] = shrunk, u[m][i] = shrunk - hs[m];
      }
    }
  }

  static T shrunk_share(T power, T bound, T delta) {
    const T norm = std::sqrt(power), least = bound + delta;
    return bound / (norm < least ? least : norm);
  }

  template <class Work>
  void each_member(const Place& group, Work work) {
    Place place = group;
    for (Index c = 0; c < (block.grouped[0] ? block.size[1] : 1); ++c) {
      for (Index k = 0; k < (block.grouped[1] ? block.size[2] : 1); ++k) {
        place.at[1] = group.at[1] + c, place.at[2] = group.at[2] + k;
        work(place);
      }
    }
  }

  const T* image(const Place& place, T* difference) {
    if (!block.directions) return address<T>(source, place);
    const int axis = RANK - block.directions + place.at[2];
    const T gain = block.gain[place.at[2]], *s = address<T>(source, place);
    const Index last = block.size[axis] - 1, stride = source.stride[axis];
    const Index wrapped = block.periodic ? -last * stride : 0;
    Place inner = place;
    const bool ends = axis == X && place.at[X] + place.count > last;
    inner.count -= ends;
    const T* ahead = s + (axis != X && place.at[axis] == last ? wrapped : stride);
    EACH(inner) difference[i] = (ahead[i] - s[i]) * gain;
    if (ends) difference[inner.count] = (s[inner.count + wrapped] - s[inner.count]) * gain;
    return difference;
  }

  void find_argument(const Place& place, const Coefficients<T> k) {
    const T *v = address<T>(block.v, place), *u = address<T>(block.u, place);
    const T *of_v = v0(block.v0, place), *of_x = x0(block.x0, place);
    const T* ds = d = image(place, own_difference);
    EACH(place) {
      const T w = u[i] + k.mu_over_theta_beta * of_x[i];
      h[i] = v[i] + k.alpha_kappa * (ds[i] - v[i]) - k.kappa * w;
      r[i] = h[i] + k.mu_share * (of_v[i] - h[i]);
    }
  }

  void find_shrinkage(const Place& group, const Coefficients<T>& k, T step) {
    std::fill_n(shrinkage, group.count, std::numeric_limits<T>::min());
    each_member(group, [&](const Place& place) {
      find_argument(place, k);
      EACH(place) shrinkage[i] += r[i] * r[i];
    });
    const T *weight = term[0](block.term[0], group), *delta = term[1](block.term[1], group);
    EACH(group) shrinkage[i] = shrunk_share(shrinkage[i], weight[i] * step, delta[i]);
  }

  static T clamped(T x, T low, T high) { return x < low ? low : x > high ? high : x; }

  void prox(const Place& place, T step) {
    if (block.formula == GROUP_NORM) {
      EACH(place) next[i] = r[i] - r[i] * shrinkage[i];
      return;
    }
    const T *a = term[0](block.term[0], place), *b = term[1](block.term[1], place);
    const T* c = term[2](block.term[2], place);
    if (block.formula == INTERVAL) {
      EACH(place) next[i] = clamped(r[i] - step * c[i], a[i], b[i]);
    } else if (block.formula == PULL) {
      const T* softness = term[3](block.term[3], place);
      EACH(place) next[i] = r[i] - step * clamped((r[i] - a[i]) / (softness[i] + step), b[i], c[i]);
    } else {
      // The positive root of m² − 2·half·m − step·counts, in a form that never cancels.
      EACH(place) {
        const T half = (r[i] + (b[i] - step)) / 2, product = step * a[i];
        const T large =
            std::sqrt(product + std::numeric_limits<T>::min() + half * half) + std::abs(half);
        const T root = half > 0 ? large : product / large;
        next[i] = c[i] != 0 ? root - b[i] : r[i];
      }
    }
  }

  void certify(const Place& place, const Coefficients<T> k, double* own) {
    const T *v = address<T>(block.v, place), *u = address<T>(block.u, place), *ds = d;
    const T *of_v = v0(block.v0, place), *of_x = x0(block.x0, place), to_u = 1 / k.beta;
    T *u_tilde = address<T>(block.u_tilde, place), *q = address<T>(block.q, place);
    T* p = address<T>(block.p, place);
    T pp = 0, qq = 0, pq = 0, vv = 0, uu = 0, moved_v = 0, moved_u = 0;
#pragma omp simd reduction(+ : pp, qq, pq, vv, uu, moved_v, moved_u)
    for (Index i = 0; i < place.count; ++i) {
      const T ut = k.kappa * (v[i] + (u[i] + k.mu_over_theta_beta * of_x[i]) - ds[i]);
      const T qi = (1 + k.mu) * (next[i] - r[i]) - ut, pi = ds[i] - next[i];
      const T dv = next[i] - of_v[i], du = ut - to_u * of_x[i];
      u_tilde[i] = ut, q[i] = qi, p[i] = pi;
      pp += pi * pi, qq += qi * qi, pq += pi * qi;
      vv += next[i] * next[i], uu += ut * ut, moved_v += dv * dv, moved_u += du * du;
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
  Pieces(size).each(threads, Gather<T>{block, scalars, into, weighted != 0, added != 0});
}

// The sums are added up in one order, so that the number of threads changes no digit.
template <class T>
void update(const Block& block, const Scalars& scalars, const Array& source, T* sums, int threads) {
  Index size[RANK];
  std::copy_n(block.size, RANK, size);
  for (int axis : {1, 2}) {
    if (block.grouped[axis - 1]) size[axis] = 1;
  }
  const Pieces pieces(size);
  std::vector<double> parts(sums ? pieces.count * SUMS : 0);
  pieces.each(threads, Update<T>{block, scalars, source, sums ? parts.data() : nullptr});
  const Index samples = size[0], each = pieces.count / samples;
  for (Index sample = 0; sums && sample < samples; ++sample) {
    double total[SUMS] = {};
    for (Index number = sample * each; number < (sample + 1) * each; ++number) {
      for (int sum = 0; sum < SUMS; ++sum) total[sum] += parts[number * SUMS + sum];
    }
    for (int sum = 0; sum < SUMS; ++sum) sums[sum * samples + sample] = T(total[sum]);
  }
}
