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
  cpp/src/adjoint.cpp
  cpp/src/buffer.cpp
  cpp/src/chain.cpp
  cpp/src/coloured.cpp
  cpp/src/dispatch.cpp
  cpp/src/evaluation.cpp
  cpp/src/foraging.cpp
  cpp/src/forecast.cpp
  cpp/src/matrix_pass.cpp
  cpp/src/mbls.cpp
  cpp/src/mesh.cpp
  cpp/src/orthogonal_search.cpp
  cpp/src/orthogonal_table.cpp
  cpp/src/parallel.cpp
  cpp/src/plain_model.cpp
  cpp/src/planner.cpp
  cpp/src/population.cpp
  cpp/src/problem.cpp
  cpp/src/products.cpp
  cpp/src/qr.cpp
  cpp/src/search.cpp
  cpp/src/selection.cpp
  cpp/src/sensitivity.cpp
  cpp/src/simulation.cpp
  cpp/src/softening.cpp
  cpp/src/stepper.cpp
  cpp/src/subproblems.cpp
  cpp/src/terms.cpp
  cpp/src/triangular.cpp)
add_library(nlident::nlident ALIAS nlident)
target_compile_features(nlident PUBLIC cxx_std_17)
target_include_directories(nlident
  PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>
  PRIVATE cpp/src)
target_link_libraries(nlident PUBLIC Threads::Threads)

# The inner loops are built once for each vector width; dispatch.cpp picks one at run time.
function(nlident_add_width width)
  set(target nlident_simd${width})
  set(flags -ffp-contract=fast -fno-math-errno ${ARGN})
  if(MSVC)
    list(TRANSFORM flags PREPEND /clang:)
  endif()
  add_library(${target} OBJECT cpp/src/simd/kernels.cpp)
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
    cpp/bindings/lstsq.cpp
    cpp/bindings/module.cpp
    cpp/bindings/plain_model.cpp
    cpp/bindings/problem.cpp
    cpp/bindings/search.cpp
    cpp/bindings/selection.cpp
    cpp/bindings/stepping.cpp)
  target_include_directories(_core PRIVATE cpp/src)
  target_link_libraries(_core PRIVATE nlident)
  install(TARGETS _core DESTINATION nlident)
endif()
