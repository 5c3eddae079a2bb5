# Builds the kernels once for each instruction set. Each build is a library of its own, so that the
# linker can't put one set's copy of an inline function into another's code.
cmake_minimum_required(VERSION 3.18)
project(jaxeeg_kernels LANGUAGES CXX)

option(JAXEEG_WERROR "Treat warnings as errors" OFF)

if(NOT XLA_INCLUDE_DIR)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0] + '/include')"
    OUTPUT_VARIABLE XLA_INCLUDE_DIR OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()

# A library's name has a digest of its source. library.py takes the same digest, and so never loads
# a library that was built from other source.
file(GLOB sources CONFIGURE_DEPENDS *.cc *.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
foreach(source IN LISTS sources)
  file(SHA256 "${source}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")
string(SUBSTRING "${digest}" 0 12 digest)

function(add_kernels name lanes)
  add_library(${name} MODULE library.cc)
  set_target_properties(${name} PROPERTIES
    PREFIX "" OUTPUT_NAME "${name}-${digest}" SUFFIX ".so" CXX_STANDARD 17
    CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_include_directories(${name} SYSTEM PRIVATE "${XLA_INCLUDE_DIR}")
  target_compile_definitions(${name} PRIVATE JAXEEG_LANES=${lanes})
  target_compile_options(${name} PRIVATE
    -O2 -ffp-contract=fast -Wall -Wextra $<$<BOOL:${JAXEEG_WERROR}>:-Werror> ${ARGN})
  install(TARGETS ${name} DESTINATION jaxeeg/ops/kernels)
endfunction()

add_kernels(portable 4)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  add_kernels(avx2 8 -mavx2 -mfma)
  add_kernels(avx512 16 -mavx512f -mfma)
endif()
