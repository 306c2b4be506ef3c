# Builds the C library with Cargo, and installs it with its header and its files for CMake and pkg-config:
#
#   cmake -S c -B target/cmake && cmake --build target/cmake && cmake --install target/cmake --prefix PREFIX

cmake_minimum_required(VERSION 3.16)
project(nmpc_mads VERSION 0.1.0 LANGUAGES NONE)

set(NMPC_MADS_BUILT "" CACHE PATH "A folder in which Cargo has built the libraries already, as for another platform")

set(built "${NMPC_MADS_BUILT}")
if(NOT built)
  set(built "${CMAKE_CURRENT_BINARY_DIR}/cargo/release")
  add_custom_target(libraries ALL
    COMMAND cargo build --release --locked --package nmpc-mads-c --target-dir "${CMAKE_CURRENT_BINARY_DIR}/cargo"
    WORKING_DIRECTORY "${CMAKE_CURRENT_SOURCE_DIR}" USES_TERMINAL VERBATIM)
endif()

# The names depend on the platform that Cargo built for, which need not be this one.
install(CODE "
  file(GLOB libraries \"${built}/*nmpc_mads_c.so\" \"${built}/*nmpc_mads_c.dylib\" \"${built}/*nmpc_mads_c*.a\" \"${built}/nmpc_mads_c*.lib\")
  file(GLOB dlls \"${built}/nmpc_mads_c.dll\")
  if(NOT libraries)
    message(FATAL_ERROR \"There is no library in ${built}. Build it first.\")
  endif()
  file(INSTALL \${libraries} DESTINATION \"\${CMAKE_INSTALL_PREFIX}/lib\")
  if(dlls)
    file(INSTALL \${dlls} DESTINATION \"\${CMAKE_INSTALL_PREFIX}/bin\")
  endif()
")

configure_file(packaging/nmpc_mads.pc.in nmpc_mads.pc @ONLY)
include(CMakePackageConfigHelpers)
write_basic_package_version_file(nmpc_mads-config-version.cmake COMPATIBILITY AnyNewerVersion ARCH_INDEPENDENT)

install(FILES include/nmpc_mads.h DESTINATION include)
install(FILES "${CMAKE_CURRENT_BINARY_DIR}/nmpc_mads.pc" DESTINATION lib/pkgconfig)
install(FILES packaging/nmpc_mads-config.cmake "${CMAKE_CURRENT_BINARY_DIR}/nmpc_mads-config-version.cmake"
  DESTINATION lib/cmake/nmpc_mads)
