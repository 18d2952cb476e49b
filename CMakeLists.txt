cmake_minimum_required(VERSION 3.18...4.0)
project(nlident LANGUAGES CXX)

option(NLIDENT_WERROR "Treat compiler warnings as errors" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

add_compile_options(-Wall -Wextra -Wshadow $<$<BOOL:${NLIDENT_WERROR}>:-Werror>)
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
target_include_directories(nlident PUBLIC cpp/include PRIVATE cpp/src)
target_link_libraries(nlident PUBLIC Threads::Threads)

# The inner loops are built once for each vector width; dispatch.cpp picks one at run time.
function(add_vector_width width)
  add_library(simd${width} OBJECT cpp/src/simd/kernels.cpp)
  target_include_directories(simd${width} PRIVATE cpp/include cpp/src)
  target_compile_definitions(simd${width} PRIVATE NLIDENT_WIDTH=${width})
  target_compile_options(simd${width} PRIVATE -ffp-contract=fast -fno-math-errno ${ARGN}
    # GCC would turn loops over two or three vectors into calls of memset and memcpy.
    $<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-distribute-patterns>)
  target_sources(nlident PRIVATE $<TARGET_OBJECTS:simd${width}>)
endfunction()

add_vector_width(2)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_vector_width(4 -mavx2 -mfma)
  add_vector_width(8 -mavx512f -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
  target_compile_definitions(nlident PRIVATE NLIDENT_X86_WIDTHS)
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
  target_link_libraries(_core PRIVATE nlident)
  install(TARGETS _core DESTINATION nlident)
endif()
