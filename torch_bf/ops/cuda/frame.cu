// Pads, cuts and windows waveforms (item, channel, sample) into frames (item, time, channel, sample).
extern "C" __global__ void __launch_bounds__(THREADS)
frame(View<real> waveform, View<real> window, View<real> frames, i64 channels, i64 samples,
      i64 count, i64 size, i64 hop) {
  const i64 channel = blockIdx.x % channels, t = blockIdx.x / channels % count;
  const i64 item = blockIdx.x / channels / count, first = (t + 1) * hop - size;
  for (int n = threadIdx.x; n < size; n += THREADS) {
    const bool inside = first + n >= 0 && first + n < samples;
    frames(item, t, channel, n) = inside ? waveform(item, channel, first + n) * window(n) : 0;
  }
}
