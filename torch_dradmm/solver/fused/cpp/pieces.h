// A block of the constraint, cut into pieces of a line that are short enough to stay in the cache.
#pragma once

#include "common.h"

constexpr Index PIECE = 640;
enum Formula { GROUP_NORM, CLAMPED_QUADRATIC, LIKELIHOOD, INTERVAL };

// With two `parts`, x holds complex pairs. Such a block has no `directions`.
struct Block {
  Index size[RANK], grouped[2], parts, directions, periodic;
  double gain[3];
  Index formula, adjoint;
  Array term[4], beta, v, u, v0, x0, u_tilde, q, p, r;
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

#if defined(__clang__)
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety) interleave_count(1)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif
#define EACH(place) INDEPENDENT for (Index i = 0, length = (place).count; i < length; ++i)

template <class T>
T* address(const Array& array, const Place& place) {
  Index offset = 0;
  for (int axis = 0; axis < RANK; ++axis) offset += place.at[axis] * array.stride[axis];
  return static_cast<T*>(array.data) + offset;
}

// Room for a piece, which nothing spends time on clearing.
template <class T>
struct Scratch {
  alignas(64) T values[PIECE];

  Scratch() {}
  operator T*() { return values; }
};

// A piece of any array as consecutive values, copied only if it has to be.
template <class T>
struct Reader {
  Scratch<T> copy;
  const T* filled_from;

  Reader() : filled_from(nullptr) {}

  static const T* zeros() {
    alignas(64) static const T values[PIECE] = {};
    return values;
  }

  const T* operator()(const Array& array, const Place& place) {
    if (!array.data) return zeros();
    const T* from = address<T>(array, place);
    const Index stride = array.stride[X];
    if (stride == 1) return from;
    if (stride != 0) {
      for (Index i = 0; i < place.count; ++i) copy[i] = from[i * stride];
      filled_from = nullptr;
    } else if (from != filled_from) {
      std::fill_n(copy.values, PIECE, *from);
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

  // The pieces of an array with one entry for each group of a block.
  static Pieces of_groups(const Block& block) {
    Index size[RANK];
    std::copy_n(block.size, RANK, size);
    for (int axis : {1, 2}) {
      if (block.grouped[axis - 1]) size[axis] = 1;
    }
    return Pieces(size);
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

  void advance(Place& place) const {
    int axis = X;
    for (place.at[X] += length; axis && place.at[axis] >= size[axis]; ++place.at[--axis]) {
      place.at[axis] = 0;
    }
    place.count = std::min(length, size[X] - place.at[X]);
  }

  // Each thread makes its own `work(place, number)`.
  template <class Make>
  void each(int threads, Make make) const {
    share(count, values < WORTH_THREADS ? 1 : threads, [&](Index first, Index end, int) {
      auto work = make();
      Place place = (*this)[first];
      for (Index number = first; number < end; ++number, advance(place)) work(place, number);
    });
  }

  // The same loop, where `make(parts)` gives COUNT sums for each piece. `sums` gets them as (COUNT,
  // samples). They are added up in one order, so that the number of threads changes no digit.
  template <int COUNT, class T, class Make>
  void add_up(int threads, T* sums, Make make) const {
    std::vector<double> parts(count * COUNT);
    each(threads, [&] { return make(parts.data()); });
    const Index samples = size[0], own = count / samples;
    for (Index sample = 0; sample < samples; ++sample) {
      double total[COUNT] = {};
      for (Index number = sample * own; number < (sample + 1) * own; ++number) {
        for (int sum = 0; sum < COUNT; ++sum) total[sum] += parts[number * COUNT + sum];
      }
      for (int sum = 0; sum < COUNT; ++sum) sums[sum * samples + sample] = T(total[sum]);
    }
  }
};

inline Index members_of(const Block& block) {
  return (block.grouped[0] ? block.size[1] : 1) * (block.grouped[1] ? block.size[2] : 1);
}

inline Place member_of(const Block& block, Place group, Index member) {
  const Index directions = block.grouped[1] ? block.size[2] : 1;
  for (; member >= directions; member -= directions) ++group.at[1];
  group.at[2] += member;
  return group;
}

// The block's map of `source`: its differences, in `difference`, or else itself.
template <class T>
const T* image(const Block& block, const Array& source, const Place& place, T* difference) {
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

// Gives both parts of each complex number their sum.
template <class T>
void join_parts(const Block& block, T* values, Index count) {
  if (block.parts == 1) return;
  for (Index i = 0; i < count; i += 2) values[i] = values[i + 1] = values[i] + values[i + 1];
}

template <class T>
INLINE T clamped(T x, T low, T high) {
  const T raised = x < low ? low : x;
  return raised > high ? high : raised;
}

// For Poisson's prox: the positive root of m² − 2·half·m − step·counts, in a form that never cancels.
template <class T>
struct Root {
  T radical, value;

  INLINE Root(T r, T counts, T background, T step) {
    const T half = (r + (background - step)) / 2, product = step * counts;
    radical = std::sqrt(product + std::numeric_limits<T>::min() + half * half);
    const T large = radical + std::abs(half), small = product / large;
    value = half > 0 ? large : small;
  }
};
