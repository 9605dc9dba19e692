// The adjoint of steps (b) and (c). reverse.py derives it; a bar there is `of_` here.
#pragma once

#include "pieces.h"

// Arrays without data are zero, or not wanted. The block's `v` is the gradient of h.
struct Gradients {
  Array to_v, to_u, to_h;          // added to the gradients of v⁺, u⁺ and h
  Array carry;                     // (1 − θ) times that of u⁺
  Array of_v0, of_x0, of_term[4];  // sums over the steps
  Array of_v, of_u;                // of the state before the first step, where there is no `r`
};

template <class T>
struct Reverse {
  const Block& block;
  const Scalars& scalars;
  const Array& source;
  const Gradients& gradients;
  std::vector<T> of_values = std::vector<T>(members_of(block) * PIECE);
  Reader<T> to_v, to_u, to_h, term[4];
  // The prox's Jacobian is diag(slope) + along·r·r*, and `along` then takes in r*·of_value.
  Scratch<T> difference, slope, along;
  T unused[4][PIECE] = {};

  T* wanted(const Array& array, const Place& place, int slot = 0) {
    return array.data ? address<T>(array, place) : unused[slot];
  }

  void operator()(const Place& group, Index) {
    const Coefficients<T> k(scalars, block.beta, group.at[0]);
    const Index members = members_of(block);
    for (Index m = 0; m < members; ++m) {
      through_state(member_of(block, group, m), k, of_values.data() + m * PIECE);
    }
    if (!block.r.data) return;
    const T step = 1 / (k.beta * (1 + k.mu));
    block.formula == GROUP_NORM ? of_shrinkage(group, members, step) : of_entries(group, step);
    for (Index m = 0; m < members; ++m) {
      const Place place = member_of(block, group, m);
      const T *r = address<T>(block.r, place), *of_value = of_values.data() + m * PIECE;
      const T *a = slope, *c = block.formula == GROUP_NORM ? along.values : Reader<T>::zeros();
      T *of_h = address<T>(block.v, place), *of_v0 = wanted(gradients.of_v0, place);
      EACH(place) of_h[i] += (1 - k.mu_share) * (a[i] * of_value[i] + c[i] * r[i]);
      if (!gradients.of_v0.data) continue;
      EACH(place) of_v0[i] += k.mu_share * (a[i] * of_value[i] + c[i] * r[i]);
    }
  }

  // From the later step's h and t to this one's v and u.
  void through_state(const Place& place, const Coefficients<T> k, T* of_value) {
    const T* d = source.data ? image(block, source, place, difference.values) : Reader<T>::zeros();
    const T penalty = k.beta * k.kappa;
    T* of_h = address<T>(block.v, place);
    if (gradients.of_x0.data) {
      T* of_x0 = address<T>(gradients.of_x0, place);
      EACH(place) of_x0[i] += k.mu_over_theta_beta * (penalty * d[i] - k.kappa * of_h[i]);
    }
    T* carry = gradients.carry.data ? address<T>(gradients.carry, place) : nullptr;
    const T* carried = carry ? carry : Reader<T>::zeros();
    if (!block.r.data) {
      T *of_v = wanted(gradients.of_v, place, 0), *of_u = wanted(gradients.of_u, place, 1);
      EACH(place) {
        of_v[i] = penalty * d[i] + (1 - k.alpha_kappa) * of_h[i];
        of_u[i] = penalty * d[i] - k.kappa * of_h[i] + carried[i];
      }
      return;
    }
    const T *more_v = to_v(gradients.to_v, place), *more_u = to_u(gradients.to_u, place);
    const T* direct = to_h(gradients.to_h, place);
    T* passed_on = carry ? carry : slope.values;  // which is not yet in use
    EACH(place) {
      const T of_t = penalty * d[i], of_u = of_t - k.kappa * of_h[i] + carried[i] + more_u[i];
      of_value[i] = of_t + (1 - k.alpha_kappa) * of_h[i] + k.theta * of_u + more_v[i];
      of_h[i] = direct[i] - k.theta * of_u;
      passed_on[i] = (1 - k.theta) * of_u;
    }
  }

  void of_shrinkage(const Place& group, Index members, T step) {
    T *power = slope, *inner = along;
    std::fill_n(power, group.count, std::numeric_limits<T>::min());
    std::fill_n(inner, group.count, T(0));
    for (Index m = 0; m < members; ++m) {
      const T* r = address<T>(block.r, member_of(block, group, m));
      const T* of_value = of_values.data() + m * PIECE;
      EACH(group) power[i] += r[i] * r[i], inner[i] += r[i] * of_value[i];
    }
    join_parts(block, power, group.count), join_parts(block, inner, group.count);
    const T own = T(1) / block.parts;  // each part gets its share of a term's gradient
    const T *weight = term[0](block.term[0], group), *delta = term[1](block.term[1], group);
    T *of_weight = wanted(gradients.of_term[0], group, 0);
    T* of_delta = wanted(gradients.of_term[1], group, 1);
    EACH(group) {
      const T norm = std::sqrt(power[i]), bound = weight[i] * step, least = bound + delta[i];
      const bool inside = norm < least;
      const T over = 1 / (inside ? least : norm), share = bound * over, pull = inner[i] * over;
      of_weight[i] -= own * step * pull * (inside ? delta[i] * over : 1);
      of_delta[i] += inside ? own * pull * share : 0;
      power[i] = 1 - (inside && delta[i] == 0 ? 1 : share), inner[i] = inside ? 0 : share * pull * over;
    }
  }

  void of_entries(const Place& place, T step) {
    const T *r = address<T>(block.r, place), *z = of_values.data();
    const T *a = term[0](block.term[0], place), *b = term[1](block.term[1], place);
    const T *c = term[2](block.term[2], place), *softness = term[3](block.term[3], place);
    T *of_a = wanted(gradients.of_term[0], place, 0), *of_b = wanted(gradients.of_term[1], place, 1);
    T *of_c = wanted(gradients.of_term[2], place, 2);
    T *of_softness = wanted(gradients.of_term[3], place, 3), *own = slope;
    if (block.formula == INTERVAL) {
      EACH(place) {
        const T moved = r[i] - step * c[i];
        const bool below = moved < a[i], above = (moved > b[i]) | (!below & (a[i] == b[i]));
        own[i] = (below | above) ? 0 : 1;
        of_a[i] += below ? z[i] : 0, of_b[i] += above ? z[i] : 0, of_c[i] -= step * own[i] * z[i];
      }
    } else if (block.formula == CLAMPED_QUADRATIC) {
      EACH(place) {
        const T over = 1 / (softness[i] + step), pull = (r[i] - a[i]) * over;
        const bool below = pull < b[i], above = (pull > c[i]) | (!below & (b[i] == c[i]));
        const T share = (below | above) ? 0 : step * over;
        own[i] = 1 - share;
        of_a[i] += share * z[i], of_softness[i] += share * z[i] * pull;
        of_b[i] -= below ? step * z[i] : 0, of_c[i] -= above ? step * z[i] : 0;
      }
    } else {
      EACH(place) {
        const Root<T> root(r[i], a[i], b[i], step);
        const T over = 1 / (2 * root.radical);
        own[i] = c[i] != 0 ? root.value * over : 1;
        of_a[i] += c[i] != 0 ? z[i] * step * over : 0, of_b[i] += z[i] * (own[i] - 1);
      }
    }
  }
};

template <class T>
void reverse(const Block& block, const Scalars& scalars, const Array& source,
             const Gradients& gradients, int threads) {
  Pieces::of_groups(block).each(threads, [&] { return Reverse<T>{block, scalars, source, gradients}; });
}
