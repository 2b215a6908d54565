// Runs a CUDA kernel on the CPU. Each thread of a block is a fibre, and a barrier switches to the
// next. Run in both orders, a missing barrier shows as a wrong result, as does shared memory that
// is read before it is written: it starts as NaN.
#include <setjmp.h>
#include <ucontext.h>

#include <cstring>
#include <utility>

// Parsing math.h would take longer than compiling most kernels.
#define OVERLOADED(name)                                            \
  static inline float name(float x) { return __builtin_##name##f(x); } \
  static inline double name(double x) { return __builtin_##name(x); }
OVERLOADED(sqrt) OVERLOADED(exp) OVERLOADED(log)
#define sqrtf __builtin_sqrtf

#define __device__
#define __global__
#define __launch_bounds__(...)

constexpr int MOST_THREADS = 256, STACK_BYTES = 1 << 16, GUARD_BYTES = 1 << 10;
enum Progress { RUNNING, FINISHED };
enum Outcome { FINE, SOME_THREADS_MISSED_A_BARRIER, WROTE_PAST_SHARED_MEMORY };

alignas(16) static char shared_memory[1 << 18];
static struct { unsigned x; } threadIdx, blockIdx, gridDim;
static jmp_buf scheduler, fibres[MOST_THREADS];
static Progress progress;
static void (*run_thread)();

static void pause_thread(Progress reached) {
  progress = reached;
  if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1);
}
inline void __syncthreads() { pause_thread(RUNNING); }

static void fibre() {
  for (;;) pause_thread(FINISHED), run_thread();
}

// Contexts only give each fibre its stack: switching them would take a system call.
static void start_fibres(int threads) {
  static char stacks[MOST_THREADS][STACK_BYTES];
  for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[threadIdx.x], 0, STACK_BYTES};
    makecontext(&context, fibre, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
  }
}

static void resume_thread() {
  if (!_setjmp(scheduler)) _longjmp(fibres[threadIdx.x], 1);
}

template <class... Parameters, std::size_t... I>
void call(void (*kernel)(Parameters...), void** values, std::index_sequence<I...>) {
  kernel(*static_cast<Parameters*>(values[I])...);
}

template <class... Parameters>
Outcome run_grid(void (*kernel)(Parameters...), void** values, int blocks, int threads,
                 int shared_bytes, bool has_barriers, bool backwards) {
  static auto entry = kernel;
  static void** arguments;
  arguments = values, gridDim.x = blocks;
  run_thread = [] { call(entry, arguments, std::index_sequence_for<Parameters...>()); };
  if (has_barriers) start_fibres(threads);
  for (int block = 0; block < blocks; block++) {
    blockIdx.x = backwards ? blocks - 1 - block : block;
    memset(shared_memory, 0xff, shared_bytes + GUARD_BYTES);
    for (int finished = 0; finished < threads;) {
      for (int thread = 0; thread < threads; thread++) {
        threadIdx.x = backwards ? threads - 1 - thread : thread, progress = FINISHED;
        has_barriers ? resume_thread() : run_thread();
        finished += progress == FINISHED;
      }
      if (finished % threads) return SOME_THREADS_MISSED_A_BARRIER;
    }
    for (int i = 0; i < GUARD_BYTES; i++)
      if (shared_memory[shared_bytes + i] != char(0xff)) return WROTE_PAST_SHARED_MEMORY;
  }
  return FINE;
}
