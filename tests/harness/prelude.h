// Runs a kernel on one host thread. Where it has barriers, each CUDA thread is a fiber.
#include <math.h>
#include <ucontext.h>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include <algorithm>
#include <cassert>
#include <cstring>
#include <memory>
#include <utility>

#include "threads.h"

using std::max;
using std::min;

// Intrinsics that CuPy's headers mention. Threads never run at once, so plain code is atomic.
template <class T> T atomicAdd(T* at, T value) { return std::exchange(*at, *at + value); }
template <class T> T atomicCAS(T* at, T expected, T value) {
  return std::exchange(*at, *at == expected ? value : *at);
}
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }
inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }

namespace harness {

// Only a fiber's start goes through ucontext, whose every switch is a system call.
struct Fiber {
  void* resume[5];
  bool finished;
  char stack[32 << 10];
};

static void* scheduler[5];
static Fiber* current;
static void (*body)(void**);
static void** body_arguments;

__attribute__((noinline)) static void jump(void** place) { __builtin_longjmp(place, 1); }

__attribute__((noinline)) static void pass(void** from, void** to) {
  if (!__builtin_setjmp(from)) jump(to);
}

static void enter_fiber() {
  for (;;) {
    pass(current->resume, scheduler);
    body(body_arguments);
    current->finished = true;
  }
}

__attribute__((noinline)) static void start(Fiber* fiber) {
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack = {fiber->stack, 0, sizeof fiber->stack};
  makecontext(&context, enter_fiber, 0);
  current = fiber;
  if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// Each round takes every thread to its next barrier. False if some end while others wait.
static inline bool run_block(Fiber* fibers, size_t count) {
  for (size_t thread = 0; thread < count; ++thread) fibers[thread].finished = false;
  for (size_t finished = 0; finished < count;) {
    for (size_t thread = 0; thread < count; ++thread) {
      threadIdx = blockDim.at(thread);
      current = fibers + thread;
      pass(scheduler, current->resume);
      finished += current->finished;
    }
    if (finished && finished < count) return false;
  }
  return true;
}

// CuPy compiles with -ftz=true.
struct FlushToZero {
#ifdef __x86_64__
  const unsigned before = _mm_getcsr();
  FlushToZero() { _mm_setcsr(before | 0x8040); }
  ~FlushToZero() { _mm_setcsr(before); }
#endif
};

template <class... Parameters>
int launch(void (*kernel)(Parameters...), bool barriers, const unsigned* shape, void** arguments) {
  static void (*bound)(Parameters...);
  bound = kernel;
  const FlushToZero flushing;
  body = [](void** values) {
    [&]<size_t... I>(std::index_sequence<I...>) {
      bound(*static_cast<Parameters*>(values[I])...);
    }(std::index_sequence_for<Parameters...>{});
  };
  body_arguments = arguments;
  gridDim = {shape[0], shape[1], shape[2]};
  blockDim = {shape[3], shape[4], shape[5]};
  const size_t threads = blockDim.count();
  // Shared memory starts as NaN, and is followed by a guard that must stay so.
  const size_t bytes = shape[6], guard = 4096;
  std::unique_ptr<char[]> shared(new char[bytes + guard]);
  dynamic_shared = shared.get();
  memset(shared.get() + bytes, 0xFF, guard);
  std::unique_ptr<Fiber[]> fibers(barriers ? new Fiber[threads] : nullptr);
  for (size_t thread = 0; barriers && thread < threads; ++thread) start(&fibers[thread]);
  for (size_t block = 0; block < gridDim.count(); ++block) {
    blockIdx = gridDim.at(block);
    memset(shared.get(), 0xFF, bytes);
    if (barriers) {
      if (!run_block(fibers.get(), threads)) return 1;
      continue;
    }
    for (threadIdx.z = 0; threadIdx.z < blockDim.z; ++threadIdx.z)
      for (threadIdx.y = 0; threadIdx.y < blockDim.y; ++threadIdx.y)
        for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) body(arguments);
  }
  return std::count(&shared[bytes], &shared[bytes] + guard, char(0xFF)) == guard ? 0 : 2;
}

template <class... Parameters>
int sizes(void (*)(Parameters...), size_t* out) {
  ((*out++ = sizeof(Parameters)), ...);
  return sizeof...(Parameters);
}

}  // namespace harness

static inline void __syncthreads() { harness::pass(harness::current->resume, harness::scheduler); }
