# The library, its headers and its CMake package. All paths are relative, so the tree can be moved.

if(SKBUILD)
  # nlident/locations.py knows these.
  set(include_dir nlident/include)
  set(library_dir nlident/lib)
else()
  include(GNUInstallDirs)
  set(include_dir ${CMAKE_INSTALL_INCLUDEDIR})
  set(library_dir ${CMAKE_INSTALL_LIBDIR})
endif()
set(package_dir ${library_dir}/cmake/nlident)

include(CMakePackageConfigHelpers)
write_basic_package_version_file(nlident-config-version.cmake COMPATIBILITY SameMajorVersion)

install(DIRECTORY cpp/include/nlident DESTINATION ${include_dir})
install(TARGETS nlident EXPORT nlident-targets
  ARCHIVE DESTINATION ${library_dir}
  INCLUDES DESTINATION ${include_dir})
install(EXPORT nlident-targets NAMESPACE nlident:: DESTINATION ${package_dir})
install(FILES cpp/cmake/nlident-config.cmake ${PROJECT_BINARY_DIR}/nlident-config-version.cmake
  DESTINATION ${package_dir})
