// Step (a) for a system that the Fourier or the cosine transform makes diagonal.
//
// The rows of a picture or stack are transformed 2·LANES at a time, as the real and imaginary parts
// of LANES lines. Their spectra go into strips, each a few frequencies wide and as long as there are
// rows. A strip is then transformed along y and z, divided by the eigenvalues and transformed back
// while it is in the cache. A Fourier strip has LANES complex columns, a cosine one 2·LANES real ones.
#pragma once

#include "fft.h"

constexpr int MOST_TERMS = 8;

// The arrays have the axes (sample, channel, strip, row), with strides that count values. A term
// whose rows are 0 apart is one number for the whole spectrum.
struct System {
  Index samples, channels, cosine, strips, terms;
  Axis z, y, x;
  Array eigenvalues[MOST_TERMS], beta[MOST_TERMS], pull, transfer;
};

// A weighted sum of eigenvalues along one strip.
template <class T>
struct Diagonal {
  T constant = 0, weight[MOST_TERMS];
  const Vector<T>* values[MOST_TERMS];
  int varying = 0;

  INLINE Vector<T> at(Index place) const {
    Vector<T> sum = Vector<T>{} + constant;
    for (int term = 0; term < varying; ++term) sum += weight[term] * values[term][place];
    return sum;
  }
};

template <class T>
struct Plane {
  static constexpr int L = LANES<T>;
  using V = Vector<T>;
  using Z = Complex<T>;

  const System& system;
  const Index rows = system.z.length * system.y.length, width = system.x.length;
  const Index bands = (rows + 2 * L - 1) / (2 * L), strip_size = bands * 2 * L;
  const Index columns = system.cosine ? width : width / 2 + 1;
  const Index line_size = std::max({width, system.y.length, system.z.length}) + 2 * L;

  // Copies between a band's rows and one line of vectors.
  template <bool store>
  void move_band(T* picture, Index band, Z* line) const {
    const Index width = this->width;
    for (int half = 0; half < 2; ++half) {
      const Index top = (2 * band + half) * L, height = std::clamp<Index>(rows - top, 0, L);
      const auto move = [](T* corner, Index stride, V* parts) ALWAYS {
        const auto row = [&](int i) { return reinterpret_cast<Unaligned<T>*>(corner + i * stride); };
        if (store) transpose<T>([&](int i) { return parts[2 * i]; }, [&](int i, V x) { row(i)->x = x; });
        else transpose<T>([&](int i) { return row(i)->x; }, [&](int i, V x) { parts[2 * i] = x; });
      };
      V* parts = reinterpret_cast<V*>(line) + half;
      const bool whole = height == L && width >= L;
      for (Index left = 0; left < width; left += L) {
        if (whole) left = std::min(left, width - L);  // the last tile overlaps the one before
        T *corner = picture + top * width + left, cut[L * L];
        const Index count = std::min<Index>(width - left, L);
        if (!whole && !store) {
          std::fill_n(cut, L * L, T(0));
          for (Index i = 0; i < height; ++i) std::copy_n(corner + i * width, count, cut + i * L);
        }
        move(whole ? corner : cut, whole ? width : L, parts + 2 * left);
        for (Index i = 0; !whole && store && i < height; ++i) {
          std::copy_n(cut + i * L, count, corner + i * width);
        }
      }
    }
  }

  // Copies between L columns of a band, and its rows in their strip.
  // Strips are far apart, where the processor does not look ahead by itself.
  template <bool store>
  void move_strip(V* in_strip, V* columns, int by_column, int by_part, int by_half) const {
    for (int i = 0; i < 4 * L; i += 64 / VECTOR_BYTES) {
      __builtin_prefetch(in_strip + 4 * strip_size + i, store);
    }
    for (int tile = 0; tile < 4; ++tile) {
      V *row = in_strip + tile / 2 * 2 * L + tile % 2;
      V* column = columns + tile / 2 * by_half + tile % 2 * by_part;
      if (store) {
        transpose<T>([&](int i) { return column[i * by_column]; }, [&](int i, V x) { row[2 * i] = x; });
      } else {
        transpose<T>([&](int i) { return row[2 * i]; }, [&](int i, V x) { column[i * by_column] = x; });
      }
    }
  }

  void rows_forward(T* picture, Z* spectrum, Index band, Z* line, Z* spare) const {
    move_band<false>(picture, band, line);
    system.cosine ? dct<T, false>(system.x, line, 1, spare) : fft<T, false>(system.x, line);
    const Index *place = system.x.place, width = this->width, columns = this->columns;
    std::fill_n(line + width, 2 * L, Z{});
    for (Index strip = 0; strip < system.strips; ++strip) {
      V* into = reinterpret_cast<V*>(spectrum + strip * strip_size + band * 2 * L);
      if (system.cosine) {
        move_strip<true>(into, reinterpret_cast<V*>(line + 2 * strip * L), 2, 2 * L, 1);
        continue;
      }
      Z halves[L][2];
      for (Index i = 0, k = strip * L; i < L; ++i, ++k) {
        const Z own = line[k < columns ? place[k] : width] * T(0.5);
        const Z mirror = line[k < columns ? place[k ? width - k : 0] : width] * T(0.5);
        halves[i][0] = {own.re + mirror.re, own.im - mirror.im};
        halves[i][1] = {own.im + mirror.im, mirror.re - own.re};
      }
      move_strip<true>(into, &halves[0][0].re, 4, 1, 2);
    }
  }

  void rows_inverse(T* picture, Z* spectrum, Index band, Z* line, Z* spare) const {
    const Index *place = system.x.place, width = this->width, columns = this->columns;
    for (Index strip = 0; strip < system.strips; ++strip) {
      V* from = reinterpret_cast<V*>(spectrum + strip * strip_size + band * 2 * L);
      if (system.cosine) {
        move_strip<false>(from, reinterpret_cast<V*>(line + 2 * strip * L), 2, 2 * L, 1);
        continue;
      }
      Z halves[L][2];
      move_strip<false>(from, &halves[0][0].re, 4, 1, 2);
      for (Index i = 0, k = strip * L; i < L && k < columns; ++i, ++k) {
        const Z a = halves[i][0], b = halves[i][1];
        if (k == 0 || 2 * k == width) {
          line[place[k]] = {a.re, b.re};
        } else {
          line[place[k]] = {a.re - b.im, a.im + b.re};
          line[place[width - k]] = {a.re + b.im, b.re - a.im};
        }
      }
    }
    system.cosine ? dct<T, true>(system.x, line, 1, spare) : fft<T, true>(system.x, line);
    move_band<true>(picture, band, line);
  }

  template <bool inverse>
  void transform_strip(Z* strip, Z* spare) const {
    const Index height = system.y.length, depth = system.z.length;
    for (Z* slice = strip; slice < strip + rows; slice += height) {
      system.cosine ? dct<T, inverse>(system.y, slice, 1, spare) : fft<T, inverse>(system.y, slice);
    }
    for (Z* pillar = strip; depth > 1 && pillar < strip + height; ++pillar) {
      if (system.cosine) {
        dct<T, inverse>(system.z, pillar, height, spare);
        continue;
      }
      for (Index i = 0; i < depth; ++i) spare[i] = pillar[i * height];
      fft<T, inverse>(system.z, spare);
      for (Index i = 0; i < depth; ++i) pillar[i * height] = spare[i];
    }
  }

  const T* part(const Array& array, Index sample, Index channel, Index strip) const {
    const Index* stride = array.stride;
    const Index offset = sample * stride[0] + channel * stride[1] + strip * stride[2];
    return array.data ? static_cast<const T*>(array.data) + offset : nullptr;
  }

  // β₁ of a block's term, and 1 for the fit's.
  T penalty(const Scalars& scalars, Index sample, Index term) const {
    const Coefficients<T> k(scalars, system.beta[term], sample);
    return system.beta[term].data ? k.beta * k.kappa : 1;
  }

  // The sum of the first `terms`.
  Diagonal<T> diagonal(const Scalars& scalars, Index sample, Index channel, Index strip, Index terms) const {
    Diagonal<T> d;
    for (Index term = 0; term < terms; ++term) {
      const T factor = penalty(scalars, sample, term);
      const T* first = part(system.eigenvalues[term], sample, channel, strip);
      if (!system.eigenvalues[term].stride[3]) d.constant += factor * *first;
      else d.weight[d.varying] = factor, d.values[d.varying++] = reinterpret_cast<const V*>(first);
    }
    return d;
  }

  // `s` is the right side and becomes the solution; `t` is a convolution's target, then its image.
  void divide(const Scalars& scalars, Index plane, Index strip, Z* s, Z* t) const {
    const Index sample = plane / system.channels, channel = plane % system.channels;
    const Diagonal<T> d = diagonal(scalars, sample, channel, strip, system.terms);
    const T scale = system.cosine ? 1 : 1 / double(rows * width);
    const auto gain = [&](Index at) {
      const V sum = d.at(at);
      return sum > 0 ? scale / sum : V{};
    };
    const Z* pull = reinterpret_cast<const Z*>(part(system.pull, sample, channel, strip));
    const Z* transfer = reinterpret_cast<const Z*>(part(system.transfer, sample, channel, strip));
    const bool cosine = system.cosine;
    for (Index row = 0, end = rows; row < end; ++row) {
      Z right = pull ? s[row] + pull[row] : s[row];
      if (t) right = right + t[row].over(transfer[row].re, transfer[row].im);
      const V first = gain(cosine ? 2 * row : row);
      s[row] = {right.re * first, right.im * (cosine ? gain(2 * row + 1) : first)};
      if (t) t[row] = s[row].times(transfer[row].re, transfer[row].im);
    }
  }

  // `lines` has room for two lines for each of `threads`.
  void solve(const Scalars& scalars, Index plane, T* right, T* blurred, Z* spectra, Z* lines,
             int threads) const {
    T* const pictures[2] = {right, blurred};
    const Index size = system.strips * strip_size, offset = plane * rows * width;
    const int count = blurred ? 2 : 1;
    const auto each_band = [&](bool inverse) {
      share(bands, threads, [&](Index first, Index end, int thread) {
        Z *line = lines + 2 * thread * line_size, *spare = line + line_size;
        for (int i = 0; i < count; ++i) {
          for (Index band = first; band < end; ++band) {
            if (inverse) rows_inverse(pictures[i] + offset, spectra + i * size, band, line, spare);
            else rows_forward(pictures[i] + offset, spectra + i * size, band, line, spare);
          }
        }
      });
    };
    each_band(false);
    share(system.strips, threads, [&](Index first, Index end, int thread) {
      for (Index strip = first; strip < end; ++strip) {
        Z *s = spectra + strip * strip_size, *spare = lines + 2 * thread * line_size;
        for (int i = 0; i < count; ++i) transform_strip<false>(s + i * size, spare);
        divide(scalars, plane, strip, s, blurred ? s + size : nullptr);
        for (int i = 0; i < count; ++i) transform_strip<true>(s + i * size, spare);
      }
    });
    each_band(true);
  }
};

// Threads take whole planes where there are enough, and else share each. Without `memory` this only
// returns how much of it is needed.
template <class T>
Index solve(const System& system, const Scalars& scalars, T* right, T* blurred, Complex<T>* memory,
            int threads) {
  const Plane<T> plane{system};
  const Index planes = system.samples * system.channels, values = plane.rows * plane.width;
  if (planes * values < WORTH_THREADS) threads = 1;
  const bool whole = planes % threads == 0 || planes >= 4 * threads || values < WORTH_THREADS;
  const int outer = whole ? std::min<Index>(threads, planes) : 1, inner = whole ? 1 : threads;
  const Index spectra = (system.transfer.data ? 2 : 1) * system.strips * plane.strip_size;
  const Index each = spectra + 2 * inner * plane.line_size;
  if (!memory) return outer * each;
  share(planes, outer, [&](Index first, Index end, int thread) {
    Complex<T>* own = memory + thread * each;
    for (Index number = first; number < end; ++number) {
      plane.solve(scalars, number, right, blurred, own, own + spectra, inner);
    }
  });
  return 0;
}
