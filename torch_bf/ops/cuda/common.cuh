// What every kernel starts with. `real` is defined before it, as float or double.
typedef long long i64;

template <class T> struct alignas(2 * sizeof(T)) Complex {
  T re, im;
  template <class U> __device__ Complex<U> as() const { return {U(re), U(im)}; }
  __device__ Complex conj() const { return {re, -im}; }
  __device__ T power() const { return re * re + im * im; }
  __device__ Complex operator*(T factor) const { return {re * factor, im * factor}; }
  __device__ void operator+=(Complex other) { re += other.re, im += other.im; }
  // In this order, each product fuses with its addition.
  __device__ void add_product(Complex a, Complex b) {
    re = re + a.re * b.re - a.im * b.im;
    im = im + a.re * b.im + a.im * b.re;
  }
  __device__ void subtract_product(Complex a, Complex b) { add_product({-a.re, -a.im}, b); }
};
typedef Complex<real> complex;
typedef Complex<double> wide;

// A tensor of up to four axes. Those of size one broadcast, and `data` is null for None.
template <class T> struct View {
  T* data;
  i64 stride[4];
  __device__ T& operator()(i64 a, i64 b = 0, i64 c = 0, i64 d = 0) const {
    return data[a * stride[0] + b * stride[1] + c * stride[2] + d * stride[3]];
  }
};

template <class T> __device__ inline T larger(T a, T b) { return a > b ? a : b; }
template <class T> __device__ inline T smaller(T a, T b) { return a < b ? a : b; }
__device__ inline i64 thread_index() { return i64(blockIdx.x) * THREADS + threadIdx.x; }

// A lower triangle, row after row.
__device__ constexpr int packed(int row, int column) { return row * (row + 1) / 2 + column; }
__device__ inline int packed_row(int index) {
  int row = int((sqrtf(8.0f * index + 1) - 1) / 2);
  return row + (packed(row + 1, 0) <= index) - (packed(row, 0) > index);
}

#ifdef __CUDACC_RTC__
extern __shared__ __align__(16) char shared_memory[];
#endif
template <class T> __device__ inline T& shared() {
  static_assert(sizeof(T) <= SHARED_BYTES, "the launch reserves too little shared memory");
  return *reinterpret_cast<T*>(shared_memory);
}
