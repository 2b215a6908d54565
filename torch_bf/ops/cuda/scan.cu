// s[t] = keep[t] * s[t - 1] + increment[t] along axis 2, with a thread for each of the other entries.
// `step` is -1 to start from the end. With `shifted`, each s is written before its step, not after.
extern "C" __global__ void __launch_bounds__(THREADS)
scan(View<real> keep, View<real> increment, View<real> start, View<real> sums,
     i64 items, i64 rows, i64 frames, i64 columns, i64 step, i64 shifted) {
  constexpr int RUN = 8;  // Loaded together, so that their waits overlap.
  const i64 column = thread_index() % columns, row = thread_index() / columns % rows;
  const i64 item = thread_index() / columns / rows, first = step > 0 ? 0 : frames - 1;
  if (item >= items) return;
  real sum = start(item, row, 0, column);
  for (i64 done = 0; done < frames; done += RUN) {
    real kept[RUN], added[RUN];
#pragma unroll
    for (int n = 0; n < RUN; n++) {
      const i64 t = first + step * smaller(done + n, frames - 1);
      kept[n] = keep(item, row, t, column), added[n] = increment(item, row, t, column);
    }
#pragma unroll
    for (int n = 0; n < RUN; n++) {
      const real next = kept[n] * sum + added[n];
      if (done + n < frames) sums(item, row, first + step * (done + n), column) = shifted ? sum : next;
      sum = next;
    }
  }
}
