// Step (a) for a filter bank F with one output, as in convolutional sparse coding. At each frequency
// the system is d·I + w·F*F and its right side t + F*c, so by Sherman and Morrison's formula
//
//   s = t/d + F*·(c − w·Ft/d) / (d + w·‖F‖²).
//
// `transfer` holds F, and the last of the eigenvalues is ‖F‖². If F is the fit's, w is 1 and c is in
// `pull`. If it is a block's, w is that block's penalty and c its target, which then becomes Fs.
#pragma once

#include "system.h"

template <class T>
struct Dictionary : Plane<T> {
  using V = Vector<T>;
  using Z = Complex<T>;
  using Plane<T>::system, Plane<T>::rows;

  // `s` has a strip for each channel, `size` apart. `sum` has room for two more.
  void divide(const Scalars& scalars, Index sample, Index strip, Z* s, Index size, Z* target, Z* sum,
              Z* spare) const {
    const Index channels = system.channels, rows = this->rows, last = system.terms - 1;
    const auto filter = [&](Index channel) {
      return reinterpret_cast<const Z*>(this->part(system.transfer, sample, channel, strip));
    };
    V* gains = reinterpret_cast<V*>(sum + rows);
    std::fill_n(sum, rows, Z{});
    for (Index channel = 0; channel < channels; ++channel) {
      Z* own = s + channel * size;
      const Z* f = filter(channel);
      this->template transform_strip<false>(own, spare);
      for (Index row = 0; row < rows; ++row) sum[row] = sum[row] + own[row].times(f[row].re, f[row].im);
    }
    if (target) this->template transform_strip<false>(target, spare);
    const Diagonal<T> d = this->diagonal(scalars, sample, 0, strip, last);
    const T w = this->penalty(scalars, sample, last), scale = 1 / double(rows * this->width);
    const V* power = reinterpret_cast<const V*>(this->part(system.eigenvalues[last], sample, 0, strip));
    const Z* c = target ? target : reinterpret_cast<const Z*>(this->part(system.pull, sample, 0, strip));
    for (Index row = 0; row < rows; ++row) {
      const V inverse = d.at(row) > 0 ? 1 / d.at(row) : V{}, whole = d.at(row) + w * power[row];
      const V gain = whole > 0 ? scale / whole : V{};
      const Z seen = {sum[row].re * inverse, sum[row].im * inverse};
      const Z miss = (c ? c[row] : Z{}) - seen * w;
      sum[row] = {miss.re * gain, miss.im * gain};
      if (target) target[row] = seen * scale + Z{sum[row].re * power[row], sum[row].im * power[row]};
      gains[row] = inverse * scale;
    }
    if (target) this->template transform_strip<true>(target, spare);
    for (Index channel = channels; channel--;) {  // the last ones are still in the cache
      Z* own = s + channel * size;
      const Z* f = filter(channel);
      for (Index row = 0; row < rows; ++row) {
        const V gain = gains[row];
        own[row] = Z{own[row].re * gain, own[row].im * gain} + sum[row].over(f[row].re, f[row].im);
      }
      this->template transform_strip<true>(own, spare);
    }
  }
};

// Without `memory` this only returns how much of it is needed.
template <class T>
Index solve_dictionary(const System& system, const Scalars& scalars, T* right, T* target,
                       Complex<T>* memory, int threads) {
  const Dictionary<T> plane{{system}};
  const Index channels = system.channels, planes = channels + (target != nullptr);
  const Index size = system.strips * plane.strip_size, values = plane.rows * plane.width;
  const Index for_thread = 2 * plane.line_size + 2 * plane.rows;
  if (planes * values < WORTH_THREADS) threads = 1;
  if (!memory) return planes * size + threads * for_thread;
  Complex<T>* const lines = memory + planes * size;
  for (Index sample = 0; sample < system.samples; ++sample) {
    const auto each_band = [&](bool inverse) {
      share(planes * plane.bands, threads, [&](Index first, Index end, int thread) {
        Complex<T>*line = lines + thread * for_thread, *spare = line + plane.line_size;
        for (Index job = first; job < end; ++job) {
          const Index channel = job / plane.bands, band = job % plane.bands;
          T* picture = channel < channels ? right + (sample * channels + channel) * values
                                          : target + sample * values;
          if (inverse) plane.rows_inverse(picture, memory + channel * size, band, line, spare);
          else plane.rows_forward(picture, memory + channel * size, band, line, spare);
        }
      });
    };
    each_band(false);
    share(system.strips, threads, [&](Index first, Index end, int thread) {
      Complex<T>*spare = lines + thread * for_thread, *sum = spare + 2 * plane.line_size;
      for (Index strip = first; strip < end; ++strip) {
        Complex<T>* s = memory + strip * plane.strip_size;
        plane.divide(scalars, sample, strip, s, size, target ? s + channels * size : nullptr, sum, spare);
      }
    });
    each_band(true);
  }
  return 0;
}
