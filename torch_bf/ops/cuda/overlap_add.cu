// Windows frames (item, channel, time, sample) and adds them up to waveforms (item, channel, sample).
// A block makes one hop, and each of its threads gathers a sample, so no two write to one place.
extern "C" __global__ void __launch_bounds__(THREADS)
overlap_add(View<real> frames, View<real> window, View<real> waveform, i64 channels, i64 samples,
            i64 count, i64 size, i64 hop, i64 hops) {
  const i64 last = blockIdx.x % hops, channel = blockIdx.x / hops % channels;
  const i64 item = blockIdx.x / hops / channels;
  for (i64 offset = threadIdx.x; offset < hop && last * hop + offset < samples; offset += THREADS) {
    real sum = 0;
    for (i64 t = last, n = offset; t >= 0 && n < size; t--, n += hop)
      if (t < count) sum += frames(item, channel, t, n) * window(n);
    waveform(item, channel, last * hop + offset) = sum;
  }
}
