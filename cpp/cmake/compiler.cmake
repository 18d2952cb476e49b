# Which compilers will do, and the flags for all of this project's targets.

# GCC for Windows does not align the stack for AVX vectors.
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM"
   OR (WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU"))
  message(FATAL_ERROR
    "nlident cannot be built by this compiler (${CMAKE_CXX_COMPILER_ID}). Its kernels use the "
    "vector extensions of GCC and Clang, and on Windows they need clang-cl or clang. With Visual "
    "Studio, install its Clang tools and give CMake -TClangCL, or give pip "
    "-Ccmake.args=-TClangCL.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

if(MSVC)
  add_compile_options(/W4) # to clang-cl, -Wall means every warning there is
else()
  add_compile_options(-Wall -Wextra)
endif()
add_compile_options(-Wshadow $<$<BOOL:${NLIDENT_WERROR}>:-Werror>)
if(WIN32)
  add_compile_definitions(_CRT_SECURE_NO_WARNINGS) # for std::getenv
endif()

if(NLIDENT_SANITIZE)
  if(MSVC)
    message(FATAL_ERROR "NLIDENT_SANITIZE needs GCC or clang, not clang-cl.")
  endif()
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  add_compile_options(${sanitizers} -fno-omit-frame-pointer)
  add_compile_definitions(_GLIBCXX_ASSERTIONS)
  add_link_options(${sanitizers})
endif()

# CMAKE_SYSTEM_PROCESSOR names the host when Apple's or Microsoft's tools build for another one.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" NLIDENT_TARGETS_X86_64)
