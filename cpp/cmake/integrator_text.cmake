# The integrator's source as a string, which Python puts into exported C files.

file(STRINGS cpp/src/integrator/simd/all.hpp includes REGEX "integrator/[a-z_]+\\.h\"")
string(REGEX MATCHALL "[a-z_]+\\.h" headers "${includes}")
set(text "")
foreach(header flow.h ${headers})
  set(path ${PROJECT_SOURCE_DIR}/cpp/src/integrator/${header})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${path})
  file(READ ${path} part)
  string(APPEND text "R\"source(${part}\n)source\"\n")
endforeach()
file(WRITE ${PROJECT_BINARY_DIR}/integrator_text.new "${text}")
configure_file(${PROJECT_BINARY_DIR}/integrator_text.new generated/integrator_text.inc COPYONLY)
