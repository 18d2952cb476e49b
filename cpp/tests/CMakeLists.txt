set(subjects chain compensation execution linear noise plain_model population search selection
  sensitivity simulation stepping)

# Each public header must compile with nothing included before it.
file(GLOB headers RELATIVE ${PROJECT_SOURCE_DIR}/cpp/include CONFIGURE_DEPENDS
  ${PROJECT_SOURCE_DIR}/cpp/include/nlident/*)
foreach(header IN LISTS headers)
  file(CONFIGURE OUTPUT ${header}.cpp CONTENT "#include <${header}>\n")
  list(APPEND sources ${CMAKE_CURRENT_BINARY_DIR}/${header}.cpp)
endforeach()

foreach(subject IN LISTS subjects)
  list(APPEND sources test_${subject}.cpp)
  foreach(width 2 4 8)
    add_test(NAME ${subject}.width${width} COMMAND nlident_tests ${subject})
    set_tests_properties(${subject}.width${width} PROPERTIES
      ENVIRONMENT NLIDENT_VECTOR_WIDTH=${width} SKIP_RETURN_CODE 77 TIMEOUT 600)
  endforeach()
endforeach()

add_test(NAME execution.widest COMMAND nlident_tests execution)

add_executable(nlident_tests check.cpp dense.cpp models.cpp ${sources})
target_include_directories(nlident_tests PRIVATE ${PROJECT_SOURCE_DIR}/cpp/src)
target_link_libraries(nlident_tests PRIVATE nlident::nlident)
# Optimising the tests would take longer than running them.
target_compile_options(nlident_tests PRIVATE $<IF:$<BOOL:${MSVC}>,/Od,-O0>)
