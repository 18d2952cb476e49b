cmake_minimum_required(VERSION 3.18...4.0)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "The kind of build")
endif()

file(STRINGS python/nlident/__init__.py version REGEX "^__version__")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version}")
project(nlident VERSION ${version} LANGUAGES CXX)

option(NLIDENT_WERROR "Treat compiler warnings as errors" OFF)
option(NLIDENT_TESTS "Build the C++ tests" OFF)
option(NLIDENT_SANITIZE "Stop at any memory error or undefined behaviour" OFF)

include(cpp/cmake/compiler.cmake)
find_package(Threads REQUIRED)

add_library(nlident STATIC
  cpp/src/dynamics/adjoint.cpp
  cpp/src/dynamics/blocks/chain.cpp
  cpp/src/dynamics/blocks/products.cpp
  cpp/src/dynamics/blocks/subproblems.cpp
  cpp/src/dynamics/coloured.cpp
  cpp/src/dynamics/evaluation.cpp
  cpp/src/dynamics/forecast.cpp
  cpp/src/dynamics/mesh.cpp
  cpp/src/dynamics/plain_model.cpp
  cpp/src/dynamics/planner.cpp
  cpp/src/dynamics/problem.cpp
  cpp/src/dynamics/sensitivity.cpp
  cpp/src/dynamics/simulation.cpp
  cpp/src/dynamics/softening.cpp
  cpp/src/dynamics/stepper.cpp
  cpp/src/integrator/online.cpp
  cpp/src/integrator/trajectory.cpp
  cpp/src/linear/matrix_pass.cpp
  cpp/src/linear/mbls.cpp
  cpp/src/linear/qr.cpp
  cpp/src/linear/quadratic.cpp
  cpp/src/linear/singular.cpp
  cpp/src/linear/triangular.cpp
  cpp/src/runtime/buffer.cpp
  cpp/src/runtime/dispatch.cpp
  cpp/src/runtime/parallel.cpp
  cpp/src/search/foraging.cpp
  cpp/src/search/orthogonal_search.cpp
  cpp/src/search/orthogonal_table.cpp
  cpp/src/search/population.cpp
  cpp/src/search/search.cpp
  cpp/src/selection/selection.cpp
  cpp/src/selection/terms.cpp
  cpp/src/statistics/sums.cpp)
add_library(nlident::nlident ALIAS nlident)
target_compile_features(nlident PUBLIC cxx_std_17)
target_include_directories(nlident
  PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>
  PRIVATE cpp/src)
target_link_libraries(nlident PUBLIC Threads::Threads)

# The inner loops are built once for each vector width; see runtime/dispatch.hpp.
function(nlident_add_width width)
  set(target nlident_simd${width})
  set(flags -ffp-contract=fast -fno-math-errno ${ARGN})
  if(MSVC)
    list(TRANSFORM flags PREPEND /clang:)
  endif()
  add_library(${target} OBJECT
    cpp/src/dynamics/simd/kernels.cpp
    cpp/src/integrator/simd/kernels.cpp
    cpp/src/linear/simd/kernels.cpp
    cpp/src/search/simd/kernels.cpp
    cpp/src/selection/simd/kernels.cpp)
  target_include_directories(${target} PRIVATE cpp/include cpp/src)
  target_compile_definitions(${target} PRIVATE NLIDENT_WIDTH=${width})
  target_compile_options(${target} PRIVATE ${flags}
    # GCC would turn loops over two or three vectors into calls of memset and memcpy.
    $<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-distribute-patterns>)
  target_sources(nlident PRIVATE $<TARGET_OBJECTS:${target}>)
endfunction()

nlident_add_width(2)
if(NLIDENT_TARGETS_X86_64)
  nlident_add_width(4 -mavx2 -mfma)
  nlident_add_width(8 -mavx512f -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
  target_compile_definitions(nlident PRIVATE NLIDENT_X86_WIDTHS)
endif()

include(cpp/cmake/install.cmake)

if(NLIDENT_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
endif()

if(SKBUILD)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_core NO_EXTRAS
    cpp/bindings/chain.cpp
    cpp/bindings/compensation.cpp
    cpp/bindings/cosimulation.cpp
    cpp/bindings/integrator.cpp
    cpp/bindings/lstsq.cpp
    cpp/bindings/module.cpp
    cpp/bindings/plain_model.cpp
    cpp/bindings/problem.cpp
    cpp/bindings/quadratic.cpp
    cpp/bindings/search.cpp
    cpp/bindings/selection.cpp
    cpp/bindings/statistics.cpp
    cpp/bindings/stepping.cpp)
  include(cpp/cmake/integrator_text.cmake)
  target_include_directories(_core PRIVATE cpp/src ${PROJECT_BINARY_DIR}/generated)
  target_link_libraries(_core PRIVATE nlident)
  install(TARGETS _core DESTINATION nlident)
endif()
