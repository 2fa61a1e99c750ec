// Replays recorded launches in a program of their own, for the sanitizers. Every buffer has its
// exact size, and every CUDA thread of a block is an OS thread, so TSan sees true races.
#include <barrier>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <tuple>
#include <vector>

#define PER_THREAD thread_local
#include "threads.h"

static std::barrier<>* block_barrier;
inline void __syncthreads() { block_barrier->arrive_and_wait(); }

namespace harness {

static std::vector<void*> buffers;

// Standard input holds each number as 8 bytes, and each array as its size and then its bytes.
template <class T>
T read() {
  long long number;
  if (fread(&number, sizeof number, 1, stdin) != 1) abort();
  if constexpr (std::is_pointer_v<T>) {
    buffers.push_back(malloc(number));
    if (fread(buffers.back(), 1, number, stdin) != size_t(number)) abort();
    return static_cast<T>(buffers.back());
  } else if constexpr (std::is_floating_point_v<T>) {
    return __builtin_bit_cast(double, number);
  } else {
    return number;
  }
}

template <class... Parameters>
void replay(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, bool barriers,
            size_t shared_bytes) {
  const std::tuple<Parameters...> arguments{read<Parameters>()...};
  buffers.push_back(dynamic_shared = malloc(shared_bytes));
  gridDim = {blocks, 1, 1};
  blockDim = {threads, 1, 1};
  // Without barriers, a few OS threads that take neighbouring CUDA threads show any shared write.
  const unsigned team = barriers ? threads : 3;
  std::barrier<> barrier(team);
  block_barrier = &barrier;
  std::vector<std::thread> members;
  for (unsigned member = 0; member < team; ++member)
    members.emplace_back([&, member] {
      for (unsigned block = 0; block < blocks; ++block) {
        for (unsigned thread = member; thread < threads; thread += team) {
          blockIdx = {block, 0, 0};
          threadIdx = {thread, 0, 0};
          std::apply(kernel, arguments);
        }
        if (barriers) barrier.arrive_and_wait();  // the next block reuses the shared memory
      }
    });
  for (std::thread& member : members) member.join();
  for (void* buffer : buffers) free(buffer);
  buffers.clear();
}

}  // namespace harness
