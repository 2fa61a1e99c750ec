# The compiled CPU kernel. `pip install .` runs this; CONTRIBUTING.md lists the options.
cmake_minimum_required(VERSION 3.18...4.0)
project(laguerre_gpu LANGUAGES CXX)

option(LAGUERRE_WERROR "Treat warnings as errors" OFF)
option(LAGUERRE_SANITIZE "Build with ASan and UBSan" OFF)
option(LAGUERRE_EMULATE_AVX512 "Build the 512-bit code from narrower instructions, to test it" OFF)

if(MSVC)
  message(FATAL_ERROR "The kernel uses the vector extensions of GCC and Clang")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

set(checks -Wall -Wextra $<$<BOOL:${LAGUERRE_WERROR}>:-Werror>)
if(LAGUERRE_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  list(APPEND checks ${sanitizers} -O1 -g1)
endif()

nanobind_add_module(_kernel NOSTRIP NB_SUPPRESS_WARNINGS kernels/cpu/binding.cpp)
target_compile_options(_kernel PRIVATE ${checks})
target_link_options(_kernel PRIVATE ${sanitizers})

function(add_instruction_set name vector_bytes)
  add_library(${name} OBJECT kernels/cpu/instruction_set.cpp)
  target_compile_definitions(${name} PRIVATE INSTRUCTION_SET=${name} VECTOR_BYTES=${vector_bytes})
  # Scratch memory is read both as reals and as complex numbers.
  target_compile_options(${name} PRIVATE -O3 -ffp-contract=fast -fno-strict-aliasing ${checks} ${ARGN})
  target_link_libraries(_kernel PRIVATE ${name})
endfunction()

add_instruction_set(baseline 16)

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" LAGUERRE_X86)
if(LAGUERRE_X86)
  target_compile_definitions(_kernel PRIVATE LAGUERRE_X86)
  add_instruction_set(avx2 32 -mavx2 -mfma)
  if(LAGUERRE_EMULATE_AVX512)
    target_compile_definitions(_kernel PRIVATE LAGUERRE_EMULATE_AVX512)
    add_instruction_set(avx512 64 -Wno-psabi)
  else()
    add_instruction_set(avx512 64 -mavx512f -mfma)
  endif()
endif()

install(TARGETS _kernel LIBRARY DESTINATION laguerre_gpu)
