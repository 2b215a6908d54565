// y = W^H x, with a filter for each SEGMENT frames. x and y are (item, channel, bin, time), and the
// weights (item * segment, channel, bin, column). A thread makes one bin of one segment of an output.
extern "C" __global__ void __launch_bounds__(THREADS)
segment_filter(View<complex> x, View<complex> weights, View<complex> y, i64 items, i64 channels,
               i64 bins, i64 segments, i64 columns) {
  const i64 bin = thread_index() % bins, column = thread_index() / bins % columns;
  const i64 filter = thread_index() / bins / columns, item = filter / segments;
  const i64 first = filter % segments * SEGMENT;
  if (item >= items) return;
  complex sums[SEGMENT] = {};
  for (int channel = 0; channel < channels; channel++) {
    const complex weight = weights(filter, channel, bin, column).conj();
#pragma unroll
    for (int n = 0; n < SEGMENT; n++) sums[n].add_product(weight, x(item, channel, bin, first + n));
  }
#pragma unroll
  for (int n = 0; n < SEGMENT; n++) y(item, column, bin, first + n) = sums[n];
}
