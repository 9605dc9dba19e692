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
constexpr Index CACHED_LENGTH = 256;

template <class T>
constexpr int LANES = VECTOR_BYTES / sizeof(T);

template <class T>
struct Lanes {
  typedef T type __attribute__((vector_size(VECTOR_BYTES)));
};
template <class T>
using Vector = typename Lanes<T>::type;

template <class T>
struct Complex {
  Vector<T> re, im;

  Complex operator+(const Complex& z) const { return {re + z.re, im + z.im}; }
  Complex operator-(const Complex& z) const { return {re - z.re, im - z.im}; }
  Complex operator*(T factor) const { return {re * factor, im * factor}; }
  template <class Real>
  Complex times(Real a, Real b) const { return {re * a - im * b, re * b + im * a}; }
  Complex times_i() const { return {-im, re}; }
};

struct Axis {
  Index length, radix[MOST_RADICES];
  const Index* place;
  const void* roots;     // cos and sin of 2πk / length
  const void* quarters;  // those of πk / (2·length)
};

template <int offset, class V, std::size_t... i>
V interleaved(V a, V b, std::index_sequence<i...>) {
  constexpr std::size_t n = sizeof...(i);
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (offset + i / 2 + i % 2 * n)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){(offset + i / 2 + i % 2 * n)...});
#endif
}

template <class T>
inline void transpose(Vector<T>* tile) {
  constexpr int n = LANES<T>;
  constexpr auto lanes = std::make_index_sequence<n>();
#pragma GCC unroll 4
  for (int round = 1; round < n; round *= 2) {
    Vector<T> next[n];
#pragma GCC unroll 16
    for (int i = 0; i < n / 2; ++i) {
      next[2 * i] = interleaved<0>(tile[i], tile[i + n / 2], lanes);
      next[2 * i + 1] = interleaved<n / 2>(tile[i], tile[i + n / 2], lanes);
    }
#pragma GCC unroll 16
    for (int i = 0; i < n; ++i) tile[i] = next[i];
  }
}

// The DFT of `radix` values. `roots[2·j·spacing]` is cos(2πj / radix), and its sine follows.
template <class T, int FIXED, bool inverse>
inline void butterfly(const Complex<T>* a, Complex<T>* b, int radix, const T* roots, Index spacing) {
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
    b[0] = a[0];
#pragma GCC unroll 3
    for (int j = 1; 2 * j < radix; ++j) {
      sum[j] = a[j] + a[radix - j], difference[j] = a[j] - a[radix - j];
      b[0] = b[0] + sum[j];
    }
#pragma GCC unroll 3
    for (int k = 1; 2 * k < radix; ++k) {
      Complex<T> cosines = a[0], sines = {};
#pragma GCC unroll 3
      for (int j = 1, turn = k; 2 * j < radix; ++j, turn += turn + k < radix ? k : k - radix) {
        cosines = cosines + sum[j] * roots[2 * turn * spacing];
        sines = sines + difference[j] * roots[2 * turn * spacing + 1];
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
  Complex<T> a[FIXED ? FIXED : LARGEST_RADIX], b[FIXED ? FIXED : LARGEST_RADIX];
  for (Complex<T>* block = x; block < x + count; block += size) {
    for (Index j = 0; j < apart; ++j) {
#pragma GCC unroll 7
      for (int k = 0; k < radix; ++k) {
        const T* root = roots + 2 * j * k * spacing;
        a[k] = block[j + k * apart];
        if (inverse && k && j) a[k] = a[k].times(root[0], root[1]);
      }
      butterfly<T, FIXED, inverse>(a, b, radix, roots, apart * spacing);
#pragma GCC unroll 7
      for (int k = 0; k < radix; ++k) {
        const T* root = roots + 2 * j * k * spacing;
        block[j + k * apart] = !inverse && k && j ? b[k].times(root[0], -root[1]) : b[k];
      }
    }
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
