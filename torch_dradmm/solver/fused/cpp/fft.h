// Fourier and cosine transforms of one line in each lane of a vector.
//
// A library's FFT would have to sort its output and hand it back through memory. Between a forward
// and an inverse transform neither is needed: the forward one here decimates in frequency and leaves
// frequency k at `place[k]`, from where the inverse one takes it.
#pragma once

#include "common.h"

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif
constexpr int LARGEST_RADIX = 127, MOST_RADICES = 32;
constexpr Index CACHED_LENGTH = (16 << 10) / (2 * VECTOR_BYTES);  // half of a first-level cache

template <class T>
constexpr int LANES = VECTOR_BYTES / sizeof(T);

template <class T>
struct Lanes {
  typedef T type __attribute__((vector_size(VECTOR_BYTES)));
};
template <class T>
using Vector = typename Lanes<T>::type;

template <class T>
struct __attribute__((packed, may_alias)) Unaligned {
  Vector<T> x;
};

template <class T>
struct Complex {
  Vector<T> re, im;

  Complex operator+(const Complex& z) const { return {re + z.re, im + z.im}; }
  Complex operator-(const Complex& z) const { return {re - z.re, im - z.im}; }
  Complex operator*(T factor) const { return {re * factor, im * factor}; }
  template <class Real>
  Complex times(Real a, Real b) const { return {re * a - im * b, re * b + im * a}; }
  // Multiplies by the conjugate.
  template <class Real>
  Complex over(Real a, Real b) const { return {re * a + im * b, im * a - re * b}; }
  Complex times_i() const { return {-im, re}; }
};

struct Axis {
  Index length, radix[MOST_RADICES];
  const Index* place;
  const void* roots;     // cos and sin of 2πk / length
  const void* quarters;  // cos and sin of πk / (2·length)
};

// In each `span` of lanes, the lower or upper halves of a and b, alternating by `run` lanes.
template <std::size_t span, std::size_t run, bool upper, class V, std::size_t... i>
V interleaved(V a, V b, std::index_sequence<i...>) {
#define LANE (i / span * span + upper * span / 2 + i % span / (2 * run) * run + i % run + \
              i / run % 2 * sizeof...(i))
#if defined(__clang__)
  return __builtin_shufflevector(a, b, LANE...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){LANE...});
#endif
#undef LANE
}

// Transposes the square of `span / run` runs in each span, among the rows that are `run` apart.
template <class T, int span, int run>
INLINE void transpose_runs(Vector<T>* tile) {
  constexpr int n = LANES<T>, side = span / run;
  constexpr auto lanes = std::make_index_sequence<n>();
#pragma GCC unroll 4
  for (int round = 1; round < side; round *= 2) {
    Vector<T> next[n];
#pragma GCC unroll 16
    for (int pair = 0; pair < n / 2; ++pair) {
      const int i = pair / run % (side / 2), first = pair / (span / 2) * span + pair % run;
      const Vector<T> a = tile[first + i * run], b = tile[first + i * run + span / 2];
      next[first + 2 * i * run] = interleaved<span, run, false>(a, b, lanes);
      next[first + (2 * i + 1) * run] = interleaved<span, run, true>(a, b, lanes);
    }
#pragma GCC unroll 16
    for (int i = 0; i < n; ++i) tile[i] = next[i];
  }
}

// From `read(i)` to `write(i, row)`. AVX2 is quick only within 16 bytes, or with whole such parts.
template <class T, class Read, class Write>
INLINE void transpose(Read read, Write write) {
  constexpr int n = LANES<T>, part = 16 / sizeof(T);
  Vector<T> tile[n];
#pragma GCC unroll 16
  for (int i = 0; i < n; ++i) tile[i] = read(i);
  transpose_runs<T, part, 1>(tile);
  if constexpr (n > part) transpose_runs<T, n, part>(tile);
#pragma GCC unroll 16
  for (int i = 0; i < n; ++i) write(i, tile[i]);
}

// The DFT of `radix` values. `roots[2·j]` is cos(2πj / radix), and its sine follows. Radices 6 and 8
// run out of AVX2's registers, and gain nothing.
template <class T, int FIXED, bool inverse>
INLINE void butterfly(const Complex<T>* a, Complex<T>* b, int radix, const T* roots) {
  if constexpr (FIXED == 2) {
    b[0] = a[0] + a[1], b[1] = a[0] - a[1];
  } else if constexpr (FIXED == 4) {
    const Complex<T> even = a[0] + a[2], odd = a[1] + a[3];
    const Complex<T> across = a[0] - a[2], turned = (a[1] - a[3]).times_i();
    b[0] = even + odd, b[2] = even - odd;
    b[inverse ? 1 : 3] = across + turned, b[inverse ? 3 : 1] = across - turned;
  } else {
    constexpr int MOST = (FIXED ? FIXED : LARGEST_RADIX) / 2 + 1;
    Complex<T> sum[MOST], difference[MOST];
    const int pairs = FIXED ? FIXED / 2 : radix / 2;
    b[0] = a[0];
#pragma GCC unroll 3
    for (int j = 1; j <= pairs; ++j) {
      sum[j] = a[j] + a[radix - j], difference[j] = a[j] - a[radix - j];
      b[0] = b[0] + sum[j];
    }
#pragma GCC unroll 3
    for (int k = 1; k <= pairs; ++k) {
      Complex<T> cosines = a[0] + sum[1] * roots[2 * k], sines = difference[1] * roots[2 * k + 1];
#pragma GCC unroll 2
      for (int j = 2; j <= pairs; ++j) {
        const T* root = roots + 2 * (j * k % radix);
        cosines = cosines + sum[j] * root[0], sines = sines + difference[j] * root[1];
      }
      b[inverse ? k : radix - k] = cosines + sines.times_i();
      b[inverse ? radix - k : k] = cosines - sines.times_i();
    }
  }
}

// One stage, on all the blocks of `size` values among `count`.
template <class T, int FIXED, bool inverse>
void stage(const Axis& axis, Complex<T>* x, Index count, Index size, int any_radix) {
  const int radix = FIXED ? FIXED : any_radix;
  const T* roots = static_cast<const T*>(axis.roots);
  const Index apart = size / radix, spacing = axis.length / size;
  constexpr int MOST = FIXED ? FIXED : LARGEST_RADIX;
  T own[2 * MOST];  // a copy, which the compiler knows that no store changes
  for (int k = 0; k < 2 * radix; ++k) own[k] = roots[k / 2 * 2 * apart * spacing + k % 2];
  const auto one = [&](Complex<T>* at, Index turn, auto twiddled) ALWAYS {
    Complex<T> a[MOST], b[MOST];
#pragma GCC unroll 7
    for (int k = 0; k < radix; ++k) {
      a[k] = at[k * apart];
      if (inverse && k && twiddled) a[k] = a[k].times(roots[k * turn], roots[k * turn + 1]);
    }
    butterfly<T, FIXED, inverse>(a, b, radix, own);
#pragma GCC unroll 7
    for (int k = 0; k < radix; ++k) {
      const bool plain = inverse || !k || !twiddled;
      at[k * apart] = plain ? b[k] : b[k].over(roots[k * turn], roots[k * turn + 1]);
    }
  };
  for (Complex<T>* block = x; block < x + count; block += size) {
    one(block, 0, std::false_type());
    for (Index j = 1; j < apart; ++j) one(block + j, 2 * j * spacing, std::true_type());
  }
}

// Not normalised. Long lines go depth first, so that the later stages find their values cached.
template <class T, bool inverse>
void fft(const Axis& axis, Complex<T>* x, Index count, Index size, int level) {
  if (size == 1) return;
  const int radix = axis.radix[level];
  const auto own = radix == 4   ? stage<T, 4, inverse>
                   : radix == 2 ? stage<T, 2, inverse>
                   : radix == 3 ? stage<T, 3, inverse>
                   : radix == 5 ? stage<T, 5, inverse>
                   : radix == 7 ? stage<T, 7, inverse>
                                : stage<T, 0, inverse>;
  if (!inverse) own(axis, x, count, size, radix);
  const Index part = count > CACHED_LENGTH ? size / radix : count;
  for (Index at = 0; at < count; at += part) {
    fft<T, inverse>(axis, x + at, part, size / radix, level + 1);
  }
  if (inverse) own(axis, x, count, size, radix);
}

template <class T, bool inverse>
void fft(const Axis& axis, Complex<T>* x) {
  fft<T, inverse>(axis, x, axis.length, axis.length, 0);
}

// The orthonormal DCT-II of `x`, whose values are `stride` apart, by Makhoul's method: an FFT of
// the even samples followed by the odd ones in reverse. Both parts of a value are lines of their own.
template <class T, bool inverse>
void dct(const Axis& axis, Complex<T>* x, Index stride, Complex<T>* spare) {
  const Index n = axis.length, *place = axis.place;
  const T *w = static_cast<const T*>(axis.quarters), first = 1 / std::sqrt(double(n));
  const T others = std::sqrt(0.5 / n);
  const auto folded = [n](Index i) { return i % 2 ? n - 1 - i / 2 : i / 2; };
  if (inverse) {
    spare[0] = x[0] * first;
    for (Index k = 1; k < n; ++k) {
      const Complex<T> both = x[k * stride] - x[(n - k) * stride].times_i();
      spare[place[k]] = both.times(others * w[2 * k], others * w[2 * k + 1]);
    }
    fft<T, true>(axis, spare);
    for (Index i = 0; i < n; ++i) x[i * stride] = spare[folded(i)];
    return;
  }
  for (Index i = 0; i < n; ++i) spare[folded(i)] = x[i * stride];
  fft<T, false>(axis, spare);
  x[0] = spare[0] * first;
  for (Index k = 1; k < n; ++k) {
    const Complex<T> own = spare[place[k]], mirror = spare[place[n - k]];
    x[k * stride] = (own + mirror) * (others * w[2 * k]) +
                    (mirror - own).times_i() * (others * w[2 * k + 1]);
  }
}
